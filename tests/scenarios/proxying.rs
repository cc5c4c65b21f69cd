//! Being a faithful proxy: what the origin is told, and what passes through untouched.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use http_body_util::BodyExt;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpSocket, TcpStream};
use tokio::time::timeout;

use crate::support::client::{call, get};
use crate::support::cluster::{Cluster, SHAPES, Shape};
use crate::support::origin::{Desk, Latch, Origin, cacheable, reply, streamed};
use crate::support::{TIMEOUT, eventually, pattern};

async fn send(node: SocketAddr, text: &str) -> TcpStream {
    let mut stream = TcpStream::connect(node).await.unwrap();
    stream.write_all(text.as_bytes()).await.unwrap();
    stream
}

/// Reads through `end`, or else to the end of the stream.
async fn read_until(stream: &mut TcpStream, end: &str) -> String {
    let mut text = String::new();
    while !text.ends_with(end)
        && let Ok(byte) = timeout(TIMEOUT, stream.read_u8()).await.expect(&text)
    {
        text.push(byte.into());
    }
    text
}

async fn read_head(stream: &mut TcpStream) -> String {
    read_until(stream, "\r\n\r\n").await
}

#[tokio::test]
async fn only_what_is_safe_is_repeated_when_a_kept_connection_closes() {
    let posts = Arc::new(AtomicUsize::new(0));
    let counted = Arc::clone(&posts);
    // Answers one request a connection, and hangs up on the second.
    let origin = Origin::raw(move |mut stream| {
        let posts = Arc::clone(&counted);
        async move {
            for answer in ["HTTP/1.1 200 OK\r\ncontent-length: 0\r\n\r\n", ""] {
                let is_post = read_head(&mut stream).await.starts_with("POST");
                posts.fetch_add(is_post.into(), Ordering::SeqCst);
                let _ = stream.write_all(answer.as_bytes()).await;
            }
        }
    })
    .await;
    let cluster = Shape::Flat.start(&origin, &[]).await;

    for call in cluster.crowd(12, "/") {
        assert_eq!(call.await.status, 200);
    }
    assert!(cluster.total("treering_origin_requests_total").await > 12);

    let mut statuses = Vec::new();
    while !statuses.contains(&502) {
        assert!(statuses.len() < 20, "{statuses:?}");
        statuses.push(call("POST", cluster.at(0), "/").await.status);
    }
    assert_eq!(posts.load(Ordering::SeqCst), statuses.len());
}

#[tokio::test]
async fn targets_reach_the_origin_as_written_and_each_has_its_own_key() {
    let origin = Origin::start(async |seen| cacheable(seen.target)).await;
    let cluster = Shape::Deep.start(&origin, &[]).await;
    let targets = [
        "/a/../b",
        "/b",
        "/%2e%2e/x%2Fy",
        "/%2E%2E/x%2Fy",
        "//c?q='1'&a=%zz",
        "/b?",
    ];
    for target in targets {
        for call in cluster.crowd(7, target) {
            assert_eq!(call.await.text(), target);
        }
        assert_eq!(call("POST", cluster.at(0), target).await.text(), target);
    }
    assert_eq!(origin.fetches(), 2 * targets.len());
}

#[tokio::test]
async fn each_event_arrives_as_it_is_sent_and_a_stream_ends_with_its_client() {
    for shape in SHAPES {
        let (origin, mut desk) = Desk::open().await;
        let cluster = shape.start(&origin, &[]).await;
        let edge = cluster.edge("/").await;
        let mut streams = Vec::new();
        for _ in 0..2 {
            let lines = [
                "content-type: text/event-stream",
                "cache-control: max-age=600",
            ];
            streams.push(tokio::join!(get(edge, "/").open(), async {
                desk.next().await.stream(&lines)
            }));
        }

        for (mut client, feed) in streams {
            for event in ["data: 1\n\n", "data: 2\n\n"] {
                feed.send(event).await;
                assert_eq!(client.read(event.len()).await, event);
            }
            drop(client);
            eventually("the origin is let go", async || !feed.send(":\n").await).await;
        }
    }
}

#[tokio::test]
async fn a_websocket_is_a_tunnel_until_either_side_closes() {
    let origin = Origin::raw(async |mut stream| {
        assert!(read_head(&mut stream).await.contains("upgrade: websocket"));
        let switch = "HTTP/1.1 101 Switching Protocols\r\nconnection: upgrade\r\nupgrade: websocket\r\n\r\nhello.";
        stream.write_all(switch.as_bytes()).await.unwrap();
        let message = read_until(&mut stream, ".").await;
        let _ = stream.write_all(message.as_bytes()).await;
    })
    .await;
    let cluster = Shape::Flat.start(&origin, &[]).await;

    for client_closes in [false, true] {
        let upgrade =
            "GET / HTTP/1.1\r\nhost: site\r\nconnection: Upgrade\r\nupgrade: websocket\r\n\r\n";
        let mut stream = send(cluster.at(0), upgrade).await;
        let head = read_head(&mut stream).await;
        assert!(
            head.starts_with("HTTP/1.1 101") && head.contains("upgrade: websocket"),
            "{head}"
        );
        assert_eq!(read_until(&mut stream, ".").await, "hello.");
        if !client_closes {
            stream.write_all(b"echo.").await.unwrap();
            assert_eq!(read_until(&mut stream, "the end").await, "echo.");
        }
        drop(stream);
        eventually("the tunnel closes", async || {
            cluster.total("treering_tunnels").await == 0
        })
        .await;
    }
}

#[tokio::test]
async fn a_large_upload_is_invited_and_streamed() {
    const SIZE: usize = 8 << 20;
    let begun = Latch::default();
    let latch = begun.clone();
    let origin = Origin::with_requests(move |_, request| {
        let latch = latch.clone();
        async move {
            let body = request.into_body().inspect_frame(|_| latch.open());
            let intact = body.collect().await.unwrap().to_bytes() == pattern("upload", SIZE);
            reply(if intact { 201 } else { 400 }, &[], "")
        }
    })
    .await;
    let cluster = Shape::Flat.start(&origin, &["memory.limit=1MiB"]).await;
    let head = format!(
        "PUT / HTTP/1.1\r\nhost: site\r\nexpect: 100-continue\r\ncontent-length: {SIZE}\r\n\r\n"
    );
    let (mut stream, body) = (send(cluster.at(0), &head).await, pattern("upload", SIZE));

    assert!(read_head(&mut stream).await.starts_with("HTTP/1.1 100"));
    stream.write_all(&body[..100]).await.unwrap();
    timeout(TIMEOUT, begun.opened()).await.unwrap();
    stream.write_all(&body[100..]).await.unwrap();

    assert!(read_head(&mut stream).await.starts_with("HTTP/1.1 201"));
}

#[tokio::test]
async fn an_early_refusal_reaches_a_client_that_has_not_sent_its_body() {
    let origin = Origin::start(async |_| reply(413, &[], "")).await;
    let cluster = Shape::Flat.start(&origin, &[]).await;
    let head =
        "PUT / HTTP/1.1\r\nhost: site\r\nexpect: 100-continue\r\ncontent-length: 9999999\r\n\r\n";
    let mut stream = send(cluster.at(0), head).await;

    let mut answer = read_head(&mut stream).await;
    if answer.starts_with("HTTP/1.1 100") {
        answer = read_head(&mut stream).await;
    }

    assert!(answer.starts_with("HTTP/1.1 413"), "{answer}");
}

#[tokio::test]
async fn trailers_pass_unless_the_response_is_shared() {
    let origin = Origin::raw(async |mut stream| {
        let shared = read_head(&mut stream).await.contains("/shared");
        let terms = if shared { "max-age=600" } else { "private" };
        let answer = format!(
            "HTTP/1.1 103 Early Hints\r\nlink: </style>\r\n\r\n\
             HTTP/1.1 200 OK\r\ncache-control: {terms}\r\nconnection: close\r\ntrailer: sum\r\n\
             transfer-encoding: chunked\r\n\r\n4\r\nbody\r\n0\r\nsum: 7\r\n\r\n"
        );
        stream.write_all(answer.as_bytes()).await.unwrap();
    })
    .await;
    let cluster = Shape::Deep.start(&origin, &[]).await;

    for (method, path, passes) in [
        ("GET", "/shared", false),
        ("GET", "/own", true),
        ("POST", "/own", true),
    ] {
        for node in 0..7 {
            let answer = call(method, cluster.at(node), path)
                .with("te: trailers")
                .open()
                .await;
            assert_eq!(
                (answer.status, answer.header("trailer").is_some()),
                (200, passes)
            );
            let body = answer.body.collect().await.unwrap();
            assert_eq!(
                body.trailers().is_some_and(|it| it["sum"] == "7"),
                passes,
                "{method} {path}"
            );
            assert_eq!(body.to_bytes(), "body");
        }
    }
}

#[tokio::test]
async fn a_chunked_upload_keeps_its_trailer() {
    let origin = Origin::with_requests(async |_, request| {
        let body = request.into_body().collect().await.unwrap();
        let trailers = body.trailers().cloned().unwrap_or_default();
        reply(200, &[], format!("{:?} {trailers:?}.", body.to_bytes()))
    })
    .await;
    let cluster = Shape::Flat.start(&origin, &[]).await;
    let upload = "POST / HTTP/1.1\r\nhost: site\r\ntrailer: sum\r\ntransfer-encoding: chunked\r\n\r\n4\r\nbody\r\n0\r\nsum: 7\r\n\r\n";
    let mut stream = send(cluster.at(0), upload).await;

    read_head(&mut stream).await;
    assert_eq!(
        read_until(&mut stream, ".").await,
        r#"b"body" {"sum": "7"}."#
    );
}

#[tokio::test]
async fn http_10_clients_need_no_host_get_no_chunks_and_may_keep_alive() {
    let origin = Origin::start(async |_| {
        let (reply, feed) = streamed(200, &["cache-control: max-age=600"]);
        feed.send("body").await;
        reply
    })
    .await;
    let cluster = Shape::Flat.start(&origin, &["routing.threshold=1"]).await;
    let edge = cluster.edge("/").await;

    let mut stream = send(edge, "GET / HTTP/1.0\r\n\r\n").await;
    assert!(read_head(&mut stream).await.starts_with("HTTP/1.0 200"));
    assert_eq!(read_until(&mut stream, "the end").await, "body");
    assert_eq!(origin.seen()[0].header("via"), Some("1.0 treering"));

    let mut stream = TcpStream::connect(edge).await.unwrap();
    for _ in 0..2 {
        stream
            .write_all(b"GET / HTTP/1.0\r\nConnection: Keep-Alive\r\n\r\n")
            .await
            .unwrap();
        let head = read_head(&mut stream).await;
        assert!(
            head.contains("keep-alive") && head.contains("content-length: 4"),
            "{head}"
        );
        assert_eq!(read_until(&mut stream, "body").await, "body");
    }
}

#[tokio::test]
async fn the_origin_hears_of_the_client_and_believes_only_trusted_proxies() {
    for (trusted, chain, visitor, scheme) in [
        ("10.0.0.0/8", "127.0.0.1", "127.0.0.1", "http"),
        (
            "127.0.0.1",
            "192.0.2.1, 192.0.2.2, 127.0.0.1",
            "192.0.2.2",
            "https",
        ),
    ] {
        let (origin, mut desk) = Desk::open().await;
        let cluster = Shape::Deep
            .start(&origin, &[&format!("trusted_proxies={trusted}")])
            .await;
        for (node, method) in (0..7).zip(["GET", "POST"].into_iter().cycle()) {
            let request = call(method, cluster.at(node), &format!("/{node}"))
                .with("host: site.example")
                .with("x-forwarded-for: 192.0.2.1, 192.0.2.2")
                .with("x-forwarded-proto: https")
                .with("x-forwarded-host: other.example")
                .with("forwarded: host=other.example")
                .with("connection: hop")
                .with("hop: 1");

            let (seen, answer) = desk.serve(request, cacheable("")).await;

            let forwarded = format!("for={visitor};host=\"site.example\";proto={scheme}");
            for (name, value) in [
                ("host", "site.example"),
                ("x-forwarded-host", "site.example"),
                ("x-forwarded-for", chain),
                ("x-forwarded-proto", scheme),
                ("x-real-ip", visitor),
                ("forwarded", &forwarded),
                ("via", "1.1 treering"),
            ] {
                assert_eq!(
                    seen.headers.get_all(name).iter().collect::<Vec<_>>(),
                    [value]
                );
            }
            assert_eq!(
                (seen.header("hop"), seen.header("treering-peer")),
                (None, None)
            );
            assert_eq!(answer.header("via"), Some("1.1 treering"));
        }
    }
}

#[tokio::test]
async fn a_stored_redirect_leads_back_to_the_node_that_was_asked() {
    let origin = Origin::start(async |seen| {
        let location = format!("location: http://{}/new", seen.header("host").unwrap());
        reply(301, &["cache-control: max-age=600", &location], "")
    })
    .await;
    let cluster = Shape::Flat.start(&origin, &[]).await;

    for method in ["GET", "POST"] {
        for node in (0..9).map(|index| cluster.at(index)) {
            let answer = call(method, node, "/old").await;
            assert_eq!(
                answer.header("location").unwrap(),
                format!("http://{node}/new")
            );
        }
    }
    assert_eq!(origin.fetches(), 1 + 9);
}

#[tokio::test]
async fn a_request_that_comes_back_from_the_origin_gets_508() {
    let (target, cache) = tokio::sync::watch::channel(None);
    let origin = Origin::raw(move |mut stream| {
        let cache: SocketAddr = cache.borrow().unwrap();
        async move {
            let mut back = TcpStream::connect(cache).await.unwrap();
            let _ = tokio::io::copy_bidirectional(&mut stream, &mut back).await;
        }
    })
    .await;
    let cluster = Shape::Flat.start(&origin, &[]).await;
    target.send_replace(Some(cluster.at(0)));

    for (node, method) in [(0, "GET"), (1, "GET"), (2, "GET"), (1, "POST")] {
        assert_eq!(call(method, cluster.at(node), "/").await.status, 508);
    }
    assert_eq!(cluster.total("treering_origin_requests_total").await, 4);
}

#[tokio::test]
async fn a_dead_or_garbled_origin_gives_502_and_a_silent_one_504() {
    let silent = Origin::start(|_| std::future::pending()).await;
    let garbled = Origin::raw(async |mut stream| {
        read_head(&mut stream).await;
        let _ = stream.write_all(b"220 mail ready\r\n").await;
    })
    .await;
    // Bound, so that no other test takes the port, but not listening.
    let dead = TcpSocket::new_v4().unwrap();
    dead.bind(([127, 0, 0, 1], 0).into()).unwrap();

    for (address, first_byte, status, detail) in [
        (
            dead.local_addr().unwrap(),
            "30s",
            502,
            "detail=origin-unreachable",
        ),
        (garbled.address, "30s", 502, "detail=origin-error"),
        (silent.address, "200ms", 504, "detail=origin-timeout"),
    ] {
        let settings = [
            &*format!("origin=http://{address}"),
            &format!("timeouts.first_byte={first_byte}"),
        ];
        let cluster = Cluster::start(&silent, 3, &settings).await;
        for (node, method) in [(0, "GET"), (1, "GET"), (2, "GET"), (0, "POST")] {
            let answer = call(method, cluster.at(node), "/").await;
            assert_eq!(answer.status, status);
            assert!(answer.cache_status().contains(detail), "{answer:?}");
        }
    }
}
