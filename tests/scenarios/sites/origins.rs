use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use hyper::server::conn::{http1, http2};
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use rustls::ServerConfig;
use tempfile::NamedTempFile;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio_rustls::TlsAcceptor;

use super::{saying, start};
use crate::support::client::{call, get};
use crate::support::eventually;
use crate::support::origin::{Origin, Reply, reply, streamed};

async fn describe<B>(request: http::Request<B>) -> Result<Reply, Infallible> {
    Ok(reply(
        200,
        &[],
        format!("{:?} {}", request.version(), request.uri()),
    ))
}

/// An HTTPS origin for `secure.test`, and the file of its certificate.
async fn secure() -> (Origin, NamedTempFile) {
    let made = rcgen::generate_simple_self_signed(["secure.test".into()]).unwrap();
    let file = NamedTempFile::new().unwrap();
    std::fs::write(&file, made.cert.pem()).unwrap();
    let key = made.signing_key.serialize_der().try_into().unwrap();
    #[expect(deprecated, reason = "it takes the provider that nodes use")]
    let mut config = ServerConfig::builder()
        .with_no_client_auth()
        .with_single_cert(vec![made.cert.der().clone()], key)
        .unwrap();
    config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
    let acceptor = TlsAcceptor::from(Arc::new(config));
    let origin = Origin::raw(move |stream| {
        let handshake = acceptor.accept(stream);
        async move {
            let Ok(stream) = handshake.await else { return };
            let is_h2 = stream.get_ref().1.alpn_protocol() == Some(b"h2");
            let (io, service) = (TokioIo::new(stream), service_fn(describe));
            let _ = if is_h2 {
                http2::Builder::new(TokioExecutor::new())
                    .serve_connection(io, service)
                    .await
            } else {
                http1::Builder::new().serve_connection(io, service).await
            };
        }
    });
    (origin.await, file)
}

#[tokio::test]
async fn an_https_origin_is_verified_and_spoken_to_in_the_protocol_agreed() {
    let (origin, ca) = secure().await;
    let trust = format!("origin_ca = '{}'", ca.path().display());
    let site = |prefix: &str, name: &str, more: &str| {
        let address = origin.address;
        format!(
            "[[site]]\nprefix = '/{prefix}'\norigin = 'https://{name}'\norigin_addresses = '{address}'\n{more}\n"
        )
    };
    let settings = [
        site("", "secure.test", &trust),
        site(
            "old",
            "secure.test",
            &format!("{trust}\norigin_protocol = 'http1'"),
        ),
        site("misnamed", "other.test", &trust),
        site("untrusted", "secure.test", ""),
    ];
    let (cluster, _file) = start(None, &settings.concat()).await;
    assert_eq!(
        get(cluster.at(0), "/a/../b?c").await.text(),
        "HTTP/2.0 https://secure.test/a/../b?c"
    );
    assert_eq!(
        call("PUT", cluster.at(0), "/a").body("x").await.text(),
        "HTTP/2.0 https://secure.test/a"
    );
    assert_eq!(get(cluster.at(0), "/old").await.text(), "HTTP/1.1 /old");
    assert_eq!(get(cluster.at(1), "/misnamed").await.status, 502);
    assert_eq!(get(cluster.at(2), "/untrusted").await.status, 502);
}

#[tokio::test]
async fn http2_fills_a_connection_to_its_stream_limit_and_a_reload_keeps_it() {
    let connections = Arc::new(AtomicUsize::new(0));
    let count = Arc::clone(&connections);
    let origin = Origin::raw(move |stream| {
        count.fetch_add(1, SeqCst);
        let endless = service_fn(|_| async {
            let (reply, feed) = streamed(200, &[]);
            tokio::spawn(async move { while feed.send(vec![0; 16384]).await {} });
            Ok::<_, Infallible>(reply)
        });
        async move {
            let mut server = http2::Builder::new(TokioExecutor::new());
            let _ = server
                .max_concurrent_streams(2)
                .serve_connection(TokioIo::new(stream), endless)
                .await;
        }
    })
    .await;
    let (cluster, _file) = start(
        Some(&origin),
        "origin_protocol = 'http2'\n[[rule]]\nbypass = true",
    )
    .await;
    let mut open = Vec::new();
    for _ in 0..4 {
        open.push(get(cluster.at(0), "/").open().await);
        cluster.nodes[0].reload().await.unwrap();
    }
    assert!(open.iter().all(|answer| answer.status == 200));
    assert_eq!(connections.load(SeqCst), 2);
}

#[tokio::test]
async fn an_address_that_refuses_is_passed_over() {
    // Bound and never listening, so nobody else can take the port.
    let dead = tokio::net::TcpSocket::new_v4().unwrap();
    dead.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let live = saying("live").await;
    let settings = format!(
        "origin_addresses = ['{}', '{}']",
        dead.local_addr().unwrap(),
        live.address
    );
    let (cluster, _file) = start(Some(&live), &settings).await;
    for node in 0..6 {
        let write = call("POST", cluster.at(node), "/").body("x");
        assert_eq!(write.await.text(), "live");
    }
}

#[tokio::test]
async fn a_read_that_one_address_drops_goes_to_another_and_a_write_does_not() {
    let dying = Origin::raw(async |stream| drop(stream.readable().await)).await;
    let live = Origin::start(async |_| reply(200, &["connection: close"], "")).await;
    let settings = format!(
        "origin_addresses = ['{}', '{}']\n[[rule]]\nbypass = true",
        dying.address, live.address
    );
    // Each node's first two connections go to different addresses.
    for (method, failures) in [("GET", 0), ("POST", 1)] {
        let (cluster, _file) = start(Some(&live), &settings).await;
        let mut failed = 0;
        for _ in 0..2 {
            let request = call(method, cluster.at(0), "/");
            failed += usize::from(request.await.status == 502);
        }
        assert_eq!(failed, failures, "{method}");
    }
}

#[tokio::test]
async fn a_request_that_was_answered_with_nonsense_is_not_repeated_elsewhere() {
    let asked = Arc::new(AtomicUsize::new(0));
    let babbling = || {
        let asked = Arc::clone(&asked);
        Origin::raw(move |mut stream| {
            asked.fetch_add(1, SeqCst);
            async move {
                let _ = stream.read(&mut [0; 4096]).await;
                let _ = stream.write_all(b"nonsense\r\n\r\n").await;
            }
        })
    };
    let (a, b) = (babbling().await, babbling().await);
    let settings = format!("origin_addresses = ['{}', '{}']", a.address, b.address);
    let (cluster, _file) = start(Some(&a), &settings).await;

    assert_eq!(call("DELETE", cluster.at(0), "/").await.status, 502);
    assert_eq!(asked.load(SeqCst), 1);
}

#[tokio::test]
async fn health_checks_move_requests_and_the_last_address_is_always_tried() {
    let server = async |name: &'static str| {
        let healthy = Arc::new(AtomicBool::new(true));
        let flag = Arc::clone(&healthy);
        let origin = Origin::start(move |seen| {
            let fails = seen.target == "/up" && !flag.load(SeqCst);
            async move { reply(if fails { 503 } else { 200 }, &[], name) }
        });
        (origin.await, healthy)
    };
    let ((a, a_is_up), (b, b_is_up)) = (server("a").await, server("b").await);
    let settings = format!(
        "origin_addresses = ['{}', '{}']\nhealth.path = '/up'\nhealth.interval = '50ms'",
        a.address, b.address
    );
    let (cluster, _file) = start(Some(&a), &settings).await;
    let ask = || call("POST", cluster.at(0), "/");
    for (up, down, name) in [
        (&a_is_up, &b_is_up, "a"),
        (&b_is_up, &a_is_up, "b"),
        (&a_is_up, &b_is_up, "a"),
    ] {
        up.store(true, SeqCst);
        down.store(false, SeqCst);
        eventually("the healthy address answers", async || {
            ask().await.text() == name
        })
        .await;
    }
    a_is_up.store(false, SeqCst);
    eventually("each node counts both", async || {
        cluster.each("treering_origin_unhealthy_addresses").await == [2, 2, 2]
    })
    .await;
    let checked = a.fetches();
    eventually("the checks go on", async || a.fetches() > checked + 12).await;
    assert_eq!(ask().await.status, 200);
}

#[tokio::test]
async fn a_node_starts_though_a_name_does_not_resolve() {
    // A label this long fails in the resolver's library, before any query is sent.
    let name = format!("{}.invalid", "a".repeat(64));
    let live = saying("live").await;
    let settings = format!(
        "origin = 'http://{name}'\n[[site]]\nprefix = '/spare'\norigin = 'http://{name}'\n\
         origin_addresses = ['{name}:80', 'localhost:{}']",
        live.address.port()
    );
    let (cluster, _file) = start(None, &settings).await;
    assert_eq!(get(cluster.at(0), "/").await.status, 502);
    assert_eq!(get(cluster.at(0), "/spare").await.text(), "live");
}
