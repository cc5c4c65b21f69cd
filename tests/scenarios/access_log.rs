//! What the access log says of a request.

use std::time::Duration;

use serde_json::Value;
use tempfile::NamedTempFile;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpSocket;

use crate::support::client::{call, get};
use crate::support::cluster::Cluster;
use crate::support::origin::{Latch, Origin, cacheable};
use crate::support::{eventually, pattern};

/// One JSON log, which all nodes append to.
struct Log(NamedTempFile);

impl Log {
    async fn of_cluster(origin: &Origin, size: usize, settings: &[&str]) -> (Self, Cluster) {
        let file = NamedTempFile::new().unwrap();
        let path = format!("access_log.path={}", file.path().display());
        let settings = [&[&*path, "access_log.format=json"], settings].concat();
        (Self(file), Cluster::start(origin, size, &settings).await)
    }

    /// Waits until there are exactly `number` lines, and gives the last.
    async fn line(&self, number: usize) -> Value {
        let text = || std::fs::read_to_string(self.0.path()).unwrap();
        let is_written = async || text().matches('\n').count() == number;
        eventually("the line is written", is_written).await;
        serde_json::from_str(text().lines().last().unwrap()).unwrap()
    }
}

#[tokio::test]
async fn each_client_request_gets_one_line_with_what_was_sent() {
    let origin = Origin::start(async |_| cacheable(pattern("a", 200_000))).await;
    let (log, cluster) = Log::of_cluster(&origin, 3, &[]).await;
    let root = cluster.root("/a").await;
    let (root, edge) = (cluster.at(root), cluster.at(root + 1));
    let cases = [
        (get(edge, "/a"), 200, 200_000, "miss"),
        (get(root, "/a"), 200, 200_000, "hit"),
        (get(root, "/a").with("range: bytes=0-9"), 206, 10, "hit"),
        (call("HEAD", root, "/a"), 200, 0, "hit"),
        (call("POST", edge, "/b"), 200, 200_000, "pass"),
        (call("HEAD", edge, "/a").with("host: a b"), 400, 0, "error"),
    ];

    for (index, (request, status, bytes, outcome)) in cases.into_iter().enumerate() {
        assert_eq!(request.await.body, pattern("a", bytes));
        let line = log.line(index + 1).await;
        assert!(
            line["status"] == status && line["bytes"] == bytes && line["outcome"] == outcome,
            "{line}"
        );
    }
    assert_eq!(cluster.total("treering_access_log_dropped_total").await, 0);
}

#[tokio::test]
async fn only_a_trusted_proxy_may_name_the_visitor() {
    let origin = Origin::start(async |_| cacheable("hello")).await;
    let (log, mut cluster) = Log::of_cluster(&origin, 1, &[]).await;
    let trusting = cluster.grow(&["trusted_proxies=127.0.0.1"]).await;
    let forwarded = "x-forwarded-for: 192.0.2.1, 192.0.2.2";

    get(cluster.at(0), "/a").with(forwarded).await;
    assert_eq!(log.line(1).await["client"], "127.0.0.1");
    get(trusting, "/a").with(forwarded).await;
    assert_eq!(log.line(2).await["client"], "192.0.2.2");
}

#[tokio::test]
async fn a_client_that_leaves_before_the_head_is_logged_as_499() {
    let never = Latch::default();
    let origin = Origin::start(move |_| {
        let opened = never.opened();
        async {
            opened.await;
            cacheable("late")
        }
    })
    .await;
    let (log, cluster) = Log::of_cluster(&origin, 1, &[]).await;

    let client = get(cluster.at(0), "/a").spawn();
    eventually("the origin is asked", async || origin.fetches() == 1).await;
    client.abort();

    let line = log.line(1).await;
    assert!(
        line["status"] == 499 && line["outcome"] == "abandoned",
        "{line}"
    );
}

#[tokio::test]
async fn a_stalled_download_of_a_copy_is_logged_with_its_real_size_and_time() {
    const SIZE: usize = 15 << 20;
    const STALL: Duration = Duration::from_millis(200);
    let origin = Origin::start(async |_| cacheable(vec![0; SIZE])).await;
    let (log, cluster) = Log::of_cluster(&origin, 1, &[]).await;
    get(cluster.at(0), "/a").await;
    eventually("it is stored", async || {
        cluster.holders("/a").await.len() == 1
    })
    .await;

    let socket = TcpSocket::new_v4().unwrap();
    socket.set_recv_buffer_size(4096).unwrap();
    let mut client = socket.connect(cluster.at(0)).await.unwrap();
    client.write_all(b"GET /a HTTP/1.0\r\n\r\n").await.unwrap();
    client.peek(&mut [0]).await.unwrap();
    tokio::time::sleep(STALL).await;
    drop(client);

    let line = log.line(2).await;
    assert_eq!(line["outcome"], "hit");
    assert!(
        (1..SIZE as u64).contains(&line["bytes"].as_u64().unwrap()),
        "{line}"
    );
    assert!(
        line["duration"].as_f64().unwrap() >= STALL.as_secs_f64(),
        "{line}"
    );
}
