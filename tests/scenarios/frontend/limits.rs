//! Limits and framing, over HTTP/1.1.

use std::time::Duration;

use tokio::net::TcpSocket;

use super::*;
use crate::support::client::get;

const GET: &str = "GET / HTTP/1.1\r\nhost: site\r\n\r\n";
const POST: &str = "POST / HTTP/1.1\r\nhost: site\r\n";

#[tokio::test]
async fn the_largest_head_crosses_the_cluster_and_larger_ones_are_refused() {
    let origin = origin().await;
    let settings = ["limits.request_head=128KiB", "limits.url=32KiB"];
    let cluster = Cluster::start(&origin, 3, &settings).await;
    let ask = async |node, url: usize, cookie: usize| {
        // Each quote takes two bytes in a peer's JSON.
        let (url, cookie) = ("\"".repeat(url - 1), "x".repeat(cookie));
        let fields = format!("host: site\r\nconnection: close\r\ncookie: {cookie}");
        let request = format!("GET /{url} HTTP/1.1\r\n{fields}\r\n\r\n");
        rest(send(cluster.at(node), request).await).await[9..12].to_owned()
    };

    assert_eq!(ask(0, 32 * 1024 + 1, 1).await, "414");
    assert_eq!(ask(0, 100_000, 1).await, "414");
    assert_eq!(ask(0, 1, 128 * 1024).await, "431");
    assert_eq!(ask(0, 1, 1 << 20).await, "431");
    assert_eq!(origin.fetches(), 0);
    until_refused(&cluster, "url-size", 1).await;
    until_refused(&cluster, "head-size", 3).await;

    for node in 0..3 {
        assert_eq!(ask(node, 32 * 1024, 96 * 1024 - 50).await, "200");
    }
    assert_eq!(origin.fetches(), 1);
}

#[tokio::test]
async fn ambiguous_framing_never_reaches_the_origin() {
    let origin = origin().await;
    let cluster = Cluster::start(&origin, 3, &[]).await;
    get(cluster.at(0), "/").with("host: site").await;

    for fields in [
        "content-length: 5\r\ntransfer-encoding: chunked",
        "Transfer-Encoding: chunked\r\nContent-Length: 5",
        "transfer-encoding: chunked\ncontent-length: x",
        "transfer-encoding: gzip, chunked",
        "transfer-encoding: chunked\r\ntransfer-encoding: chunked",
        "transfer-encoding: chunked, gzip",
        "transfer-encoding : chunked",
        "content-length: 5\r\ncontent-length: 6",
        "content-length: +5",
        "host: other\r\nconnection: close",
    ] {
        for before in ["", GET] {
            let requests = format!("{before}{POST}{fields}\r\n\r\n0\r\n\r\n{GET}");
            let answers = rest(send(cluster.at(0), requests).await).await;
            let last = answers.rsplit("HTTP/1.1 ").next().unwrap();
            assert!(last.starts_with("400"), "{fields:?}: {answers}");
        }
    }
    assert_eq!(origin.fetches(), 1);
}

#[tokio::test]
async fn a_body_that_looks_like_an_ambiguous_head_is_only_a_body() {
    let origin = origin().await;
    let cluster = Cluster::start(&origin, 1, &[]).await;
    let body = "\r\ncontent-length: 5\r\ntransfer-encoding: chunked\r\n\r\n".repeat(3);
    let length = body.len();
    let sized = format!("{POST}content-length: {length}\r\n\r\n{body}");
    let chunked =
        format!("{POST}transfer-encoding: chunked\r\n\r\n{length:x}\r\n{body}\r\n0\r\n\r\n");

    let requests = format!("{sized}{chunked}{chunked}{POST}connection: close\r\n\r\n");
    let answers = rest(send(cluster.at(0), requests).await).await;

    assert_eq!(answers.matches("HTTP/1.1 200").count(), 4, "{answers}");
    assert_eq!(answers.matches(&body).count(), 3, "{answers}");
}

#[tokio::test]
async fn a_head_has_less_time_than_the_pause_before_it() {
    let origin = origin().await;
    let cluster = Cluster::start(&origin, 1, &["timeouts.request_head=1s"]).await;
    let mut idle = send(cluster.at(0), GET).await;
    read_through(&mut idle, "hello").await;
    // This one rests with half a head, and only then has its time for the other half.
    let half = send(cluster.at(0), format!("{GET}GET / HT")).await;
    let silent = send(cluster.at(0), "").await;

    let mut trickling = send(cluster.at(0), "GET /").await;
    eventually("the trickle is cut", async || {
        trickling.write_all(b"x").await.is_err()
    })
    .await;
    assert_eq!(rest(silent).await, "");
    assert!(rest(half).await.ends_with("hello"));
    until_refused(&cluster, "head-timeout", 3).await;

    idle.write_all(GET.as_bytes()).await.unwrap();
    read_through(&mut idle, "hello").await;
}

#[tokio::test]
async fn an_idle_connection_is_closed() {
    let origin = origin().await;
    let settings = ["timeouts.keep_alive=100ms", "timeouts.request_head=10m"];
    let cluster = Cluster::start(&origin, 1, &settings).await;

    let answer = rest(send(cluster.at(0), GET).await).await;

    assert!(answer.ends_with("hello"), "{answer}");
}

#[tokio::test]
async fn an_upload_that_trickles_is_cut_off() {
    let origin = origin().await;
    let cluster = Cluster::start(&origin, 1, &["timeouts.request_body=200ms"]).await;
    let stream = send(
        cluster.at(0),
        format!("{POST}content-length: 99999\r\n\r\n"),
    )
    .await;
    let (answer, mut upload) = stream.into_split();
    tokio::spawn(async move {
        while upload.write_all(b"x").await.is_ok() {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    });

    let answer = rest(answer).await;

    assert!(answer.starts_with("HTTP/1.1 408"), "{answer}");
    until_refused(&cluster, "body-timeout", 1).await;
}

#[tokio::test]
async fn a_reader_that_stalls_is_cut_off() {
    let origin = origin().await;
    let cluster = Cluster::start(&origin, 1, &["timeouts.send=200ms"]).await;
    let socket = TcpSocket::new_v4().unwrap();
    socket.set_recv_buffer_size(4096).unwrap();
    let mut stream = socket.connect(cluster.at(0)).await.unwrap();

    let request = "GET /large HTTP/1.1\r\nhost: site\r\n\r\n".repeat(4);
    stream.write_all(request.as_bytes()).await.unwrap();

    until_refused(&cluster, "send-timeout", 1).await;
    assert!(rest(stream).await.len() < LARGE);
}

#[tokio::test]
async fn connections_over_the_limit_are_closed_until_one_ends() {
    let origin = origin().await;
    let cluster = Cluster::start(&origin, 1, &["limits.connections=1"]).await;
    let mut first = send(cluster.at(0), GET).await;
    read_through(&mut first, "hello").await;

    assert_eq!(rest(send(cluster.at(0), "").await).await, "");
    until_refused(&cluster, "connections", 1).await;

    drop(first);
    eventually("there is room", async || {
        get(cluster.at(0), "/").attempt().await.is_ok()
    })
    .await;
}
