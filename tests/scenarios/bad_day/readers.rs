//! Readers that stall, when memory is short.

use bytes::Bytes;
use tokio::net::TcpStream;

use crate::support::client::{get, metric};
use crate::support::cluster::Cluster;
use crate::support::origin::{Origin, cacheable, reply};
use crate::support::{eventually, pattern};

const LIMIT: &str = "memory.limit=16MiB";
const CUT: &str = "treering_slow_readers_cut_total";

/// `/SIZE/NAME` has that many bytes.
async fn files() -> Origin {
    Origin::start(|seen| async move { cacheable(body_of(&seen.target)) }).await
}

fn body_of(path: &str) -> Bytes {
    pattern("file", path.split('/').nth(1).unwrap().parse().unwrap())
}

/// The bytes that responses hold outside the store.
async fn held(cluster: &Cluster, node: usize) -> f64 {
    let read = |series| metric(cluster.admin(node), series);
    read("treering_flight_bytes").await
        + read("treering_pinned_bytes").await
        + read(r#"treering_buffer_bytes{kind="responses"}"#).await
}

/// Asks for each path over one HTTP/2 connection, and never opens a window.
async fn stall(
    cluster: &Cluster,
    node: usize,
    paths: impl IntoIterator<Item = String>,
) -> Vec<h2::client::ResponseFuture> {
    let socket = TcpStream::connect(cluster.at(node)).await.unwrap();
    let mut builder = h2::client::Builder::new();
    let handshake = builder.initial_window_size(0).handshake::<_, Bytes>(socket);
    let (mut client, connection) = handshake.await.unwrap();
    tokio::spawn(connection);
    let mut responses = Vec::new();
    for path in paths {
        let request = http::Request::get(format!("http://site.test{path}")).body(());
        client = client.ready().await.unwrap();
        responses.push(client.send_request(request.unwrap(), true).unwrap().0);
    }
    responses
}

#[tokio::test]
async fn stalled_streams_are_cut_and_a_popular_file_is_still_stored() {
    for size in [1, 3] {
        let origin = files().await;
        let cluster = Cluster::start(&origin, size, &[LIMIT]).await;
        let mut stalled = Vec::new();
        for client in 0..12 {
            let paths = (0..30).map(|image| format!("/300000/{client}-{image}"));
            stalled.push(stall(&cluster, 0, paths).await);
        }

        eventually("enough are cut", async || {
            let waiting = cluster.total("treering_origin_fetches").await;
            waiting == 0 && cluster.total(CUT).await > 0 && held(&cluster, 0).await < 11e6
        })
        .await;

        let popular = "/400000/popular";
        eventually("it is stored", async || {
            let answer = get(cluster.at(0), popular).await;
            assert!(answer.body == body_of(popular));
            answer.is_hit()
        })
        .await;
        drop(stalled);
        for node in 0..size {
            eventually("all is freed", async || held(&cluster, node).await == 0.0).await;
        }
    }
}

#[tokio::test]
async fn slow_readers_of_one_stored_file_hold_nothing_and_are_not_cut() {
    let (origin, path) = (files().await, "/2000000/film");
    let cluster = Cluster::start(&origin, 1, &[LIMIT]).await;
    get(cluster.at(0), path).await;

    let mut readers = Vec::new();
    for _ in 0..40 {
        readers.push(get(cluster.at(0), path).open().await);
    }

    assert_eq!(held(&cluster, 0).await, 0.0);
    for reader in readers {
        assert!(reader.rest().await.unwrap().body == body_of(path));
    }
    assert_eq!(cluster.total(CUT).await, 0);
}

#[tokio::test]
async fn a_root_cuts_a_paused_peer_whose_client_still_gets_every_byte() {
    let origin = Origin::start(|seen| async move {
        let headers = ["cache-control: max-age=600", "etag: \"1\""];
        reply(200, &headers, body_of(&seen.target))
    })
    .await;
    let mut cluster = Cluster::start(&origin, 1, &[LIMIT]).await;
    // It keeps no body of this size whole, so it reads only as fast as its clients.
    let edge = cluster.grow(&["node.role=edge", "memory.limit=8MiB"]).await;
    let mut paused = Vec::new();
    for path in ["/4500000/a", "/4500000/b", "/4500000/c"] {
        get(cluster.at(0), path).await;
        paused.push(get(edge, path).open().await);
    }

    // The three leave the store, and the peer's streams still hold them.
    cluster.purge(0, serde_json::json!({"all": true})).await;
    eventually("the root cuts one", async || cluster.each(CUT).await[0] > 0).await;

    for reader in paused {
        assert!(reader.rest().await.unwrap().body == body_of("/4500000"));
    }
}
