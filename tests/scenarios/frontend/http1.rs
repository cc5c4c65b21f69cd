//! What HTTP/1.1 clients may do: odd targets, bodies that look like heads, and half-closes.

use super::*;
use crate::support::origin::Desk;

const POST: &str = "POST / HTTP/1.1\r\nhost: site\r\n";
const LAST: &str = "host: site\r\nconnection: close\r\n\r\n";

#[tokio::test]
async fn lines_of_a_body_say_nothing_about_the_next_head() {
    let origin = origin().await;
    let cluster = Cluster::start(&origin, 1, &[]).await;
    let chunked = format!("{POST}transfer-encoding: chunked\r\n\r\n2\r\nok\r\n0\r\n\r\n");

    for body in ["Content-Length: 5", "a\r\ncontent-length: 5\r\n", "GET /<"] {
        let length = body.len();
        let first = format!("{POST}content-length: {length}\r\n\r\n{body}");
        let requests = format!("{first}{chunked}GET / HTTP/1.1\r\n{LAST}");
        let answers = rest(send(cluster.at(0), requests).await).await;

        assert_eq!(answers.matches("HTTP/1.1 200").count(), 3, "{answers}");
        assert!(answers.contains(body), "{answers}");
    }
}

#[tokio::test]
async fn odd_bytes_in_a_target_reach_the_origin() {
    let origin = Origin::start(async |seen| cacheable(seen.target)).await;
    let cluster = Cluster::start(&origin, 3, &[]).await;
    // The declined upgrade must not end the scanning.
    let before = "GET / HTTP/1.1\r\nhost: site\r\nconnection: upgrade\r\nupgrade: x\r\n\r\n";

    for (sent, seen) in [
        (&b"/?q={\"a\":1}"[..], "/?q={%22a%22:1}"),
        (b"/<a>?q=a<b>c", "/%3Ca%3E?q=a%3Cb%3Ec"),
        (b"/`\"?`", "/%60\"?`"),
        (b"/caf\xe9?caf\xc3\xa9\xc3", "/caf%E9?caf\u{e9}%C3"),
        (b"http://site/^|\\[]?<", "/^|\\[]?%3C"),
    ] {
        for (node, start) in ["GET ", "POST ", &format!("{before}GET ")]
            .iter()
            .enumerate()
        {
            let request = [start.as_bytes(), sent, b" HTTP/1.1\r\n", LAST.as_bytes()].concat();
            let answer = rest(send(cluster.at(node), request).await).await;
            assert!(answer.ends_with(&format!("\r\n\r\n{seen}")), "{answer}");
        }
    }
}

#[tokio::test]
async fn a_purge_may_name_an_odd_target_as_its_client_wrote_it() {
    let origin = origin().await;
    let cluster = Cluster::start(&origin, 3, &[]).await;
    let target = "/`\"<?q={\"a\":`>`}";
    let ask =
        async || rest(send(cluster.at(0), format!("GET {target} HTTP/1.1\r\n{LAST}")).await).await;
    ask().await;
    ask().await;
    assert_eq!(origin.fetches(), 1);

    let url = format!("http://site{target}");
    cluster.purge(1, serde_json::json!({"url": url})).await;

    ask().await;
    assert_eq!(origin.fetches(), 2);
}

#[tokio::test]
async fn a_tunnel_is_not_scanned_even_for_what_was_sent_before_it_opened() {
    let origin = Origin::raw(async |mut stream| {
        read_through(&mut stream, "\r\n\r\n").await;
        let switch =
            "HTTP/1.1 101 Switching Protocols\r\nconnection: upgrade\r\nupgrade: x\r\n\r\n";
        stream.write_all(switch.as_bytes()).await.unwrap();
        let (mut from, mut to) = stream.split();
        tokio::io::copy(&mut from, &mut to).await.unwrap();
    })
    .await;
    let cluster = Cluster::start(&origin, 1, &[]).await;
    let upgrade = "GET / HTTP/1.1\r\nhost: site\r\nconnection: upgrade\r\nupgrade: x\r\n\r\n";

    let mut stream = send(cluster.at(0), format!("{upgrade}GET /<early")).await;
    read_through(&mut stream, "\r\n\r\n").await;
    stream.write_all(b"<late>").await.unwrap();
    stream.shutdown().await.unwrap();

    assert_eq!(rest(stream).await, "GET /<early<late>");
}

#[tokio::test]
async fn a_client_that_shuts_its_sending_side_gets_its_answers() {
    let origin = origin().await;
    let cluster = Cluster::start(&origin, 3, &["timeouts.keep_alive=10m"]).await;
    let get = |path| format!("GET {path} HTTP/1.1\r\nhost: site\r\n\r\n");
    let post = format!("{POST}content-length: 4\r\n\r\nsent");

    for (requests, end) in [
        (get("/a"), "hello"),
        (get("/a"), "hello"),
        ("GET /b HTTP/1.0\r\n\r\n".into(), "hello"),
        (post.clone(), "sent"),
        (get("/c") + &post, "sent"),
    ] {
        let mut stream = send(cluster.at(0), &requests).await;
        stream.shutdown().await.unwrap();
        let answers = rest(stream).await;
        assert!(answers.ends_with(end), "{requests:?}: {answers}");
    }

    let mut stream = send(cluster.at(0), get("/large")).await;
    stream.shutdown().await.unwrap();
    let mut answer = Vec::new();
    stream.read_to_end(&mut answer).await.unwrap();
    assert!(answer.ends_with(&pattern("large", LARGE)));
}

#[tokio::test]
async fn a_late_answer_reaches_a_half_closed_client_and_one_that_left_is_let_go() {
    let (origin, mut desk) = Desk::open().await;
    let cluster = Cluster::start(&origin, 1, &["timeouts.first_byte=10m"]).await;
    let request = "GET / HTTP/1.1\r\nhost: site\r\nif-match: *\r\n\r\n";
    let mut staying = send(cluster.at(0), request).await;
    staying.shutdown().await.unwrap();
    let late = desk.next().await;
    let waiting = send(cluster.at(0), request).await;
    let _never_answered = desk.next().await;
    let mut listening = send(cluster.at(0), request).await;
    let silent = desk
        .next()
        .await
        .stream(&["content-type: text/event-stream"]);
    silent.send(":\n").await;
    read_through(&mut listening, ":\n\r\n").await;

    drop((waiting, listening));
    eventually("only the half-closed client is left", async || {
        cluster.total("treering_client_connections").await == 1
    })
    .await;
    assert_eq!(cluster.total("treering_origin_fetches").await, 1);
    late.answer(cacheable("late"));

    let answer = rest(staying).await;
    assert!(answer.starts_with("HTTP/1.1 200 OK\r\n"), "{answer}");
    assert!(answer.ends_with("late"), "{answer}");
}

#[tokio::test]
async fn a_connection_outlives_an_upload_that_was_answered_early() {
    let origin = Origin::start(async |_| reply(200, &[], "early")).await;
    let cluster = Cluster::start(&origin, 1, &[]).await;
    let (length, half) = (400_000, vec![b'x'; 200_000]);
    let head = format!("{POST}content-length: {length}\r\n\r\nx");
    let mut stream = send(cluster.at(0), head).await;
    read_through(&mut stream, "early").await;

    for piece in [
        &half[1..],
        &half,
        format!("GET / HTTP/1.1\r\n{LAST}").as_bytes(),
    ] {
        stream.write_all(piece).await.unwrap();
    }

    assert!(rest(stream).await.starts_with("HTTP/1.1 200"));
}
