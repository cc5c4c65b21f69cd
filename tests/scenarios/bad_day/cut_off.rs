//! A node that its peers can reach, and that cannot reach the origin.

use std::net::SocketAddr;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpSocket;

use super::{PAGES, pages, read_all};
use crate::support::client::{call, get, metric};
use crate::support::cluster::Cluster;
use crate::support::origin::{Desk, Origin, reply};
use crate::support::wire::{PROTOCOLS, all_of, echo, request, whole};
use crate::support::{eventually, pattern};

/// A port that refuses connections while the socket lives, and the setting that leads there.
fn dead_end() -> (TcpSocket, String) {
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let setting = format!("origin_addresses={}", socket.local_addr().unwrap());
    (socket, setting)
}

async fn ejected(cluster: &Cluster, node: usize) -> Vec<String> {
    let view = get(cluster.admin(node), "/v1/cluster").await.json();
    let ejected = view["ejected"].as_array().unwrap().iter();
    ejected
        .map(|it| format!("{} {}", it["name"], it["reason"]).replace('"', ""))
        .collect()
}

#[tokio::test]
async fn no_url_fails_and_all_nodes_turn_to_the_same_next_owner() {
    for scheme in ["routing.entry=leaf", "routing.entry=adaptive"]
        .into_iter()
        .chain(["routing.strategy=ring", "routing.strategy=multihash"])
    {
        let (origin, (_socket, nowhere)) = (pages().await, dead_end());
        let mut cluster = Cluster::start(&origin, 3, &[scheme]).await;
        cluster.grow(&[&nowhere]).await;

        for first in 0..4 {
            read_all(&cluster, "page", first).await;
        }

        assert_eq!(origin.fetches(), PAGES, "{scheme}");
    }
}

#[tokio::test]
async fn it_is_ejected_and_shown_and_then_not_asked() {
    let (origin, (_socket, nowhere)) = (pages().await, dead_end());
    let mut cluster = Cluster::start(&origin, 3, &[]).await;
    cluster.grow(&[&nowhere]).await;

    for node in 0..4 {
        let mut page = 1000 * node;
        let mut visit = async || {
            page += 1;
            assert_eq!(get(cluster.at(node), &format!("/{page}")).await.status, 200);
        };
        eventually("it is ejected", async || {
            visit().await;
            ejected(&cluster, node).await == ["n3 origin-unreachable"]
        })
        .await;
        let shown = r#"treering_ejected{member="n3",reason="origin-unreachable"}"#;
        assert_eq!(metric(cluster.admin(node), shown).await, 1.0);
        let asked = cluster.each("treering_origin_requests_total").await[3];
        for _ in 0..PAGES {
            visit().await;
        }
        assert_eq!(
            cluster.each("treering_origin_requests_total").await[3],
            asked
        );
    }
}

#[tokio::test]
async fn an_origin_that_is_down_for_all_ejects_nobody_and_is_tried_at_most_twice() {
    let (origin, (_socket, nowhere)) = (pages().await, dead_end());
    let cluster = Cluster::start(&origin, 4, &[&nowhere]).await;

    for page in 0..PAGES {
        assert_eq!(get(cluster.at(page), &format!("/{page}")).await.status, 502);
    }

    assert!(cluster.total("treering_origin_errors_total").await <= 2 * PAGES);
    for node in 0..4 {
        assert_eq!(ejected(&cluster, node).await, [""; 0]);
    }
}

#[tokio::test]
async fn its_own_clients_can_write_over_any_protocol() {
    let upload = pattern("upload", 1_000_000);
    for wire in PROTOCOLS {
        let origin =
            wire.origin(|request| async { http::Response::new(echo(request.into_body())) });
        let ((_socket, nowhere), origin) = (dead_end(), origin.await);
        let mut cluster = Cluster::start(&origin, 2, &[wire.setting()]).await;
        let mut client = wire.connect(cluster.grow(&[&nowhere]).await).await;

        for _ in 0..3 {
            let response = client.send(request("POST", "/", &[], whole(upload.clone())));
            assert!(all_of(response.await.into_body()).await.unwrap() == upload);
        }
    }
}

#[tokio::test]
async fn a_body_that_ends_with_its_connection_is_whole_only_if_that_ends_cleanly() {
    let origin = Origin::raw(|mut socket| async move {
        let mut head = [0; 4096];
        let _ = socket.read(&mut head).await;
        socket
            .write_all(b"HTTP/1.1 200 OK\r\n\r\nall")
            .await
            .unwrap();
        if head.starts_with(b"POST /reset") {
            socket2::SockRef::from(&socket)
                .set_linger(Some(Duration::ZERO))
                .unwrap();
        }
    });
    let ((_socket, nowhere), origin) = (dead_end(), origin.await);
    let mut cluster = Cluster::start(&origin, 1, &[]).await;
    let node = cluster.grow(&[&nowhere]).await;

    assert_eq!(call("POST", node, "/close").await.text(), "all");
    let reset = call("POST", node, "/reset").attempt().await;
    assert!(!reset.is_ok_and(|answer| answer.status == 200));
}

#[tokio::test]
async fn its_stale_copies_are_renewed_and_it_connects_directly_once_it_can() {
    let origin = Origin::start(|_| async {
        reply(
            200,
            &["cache-control: max-age=0, stale-if-error=600"],
            "page",
        )
    });
    let ((socket, nowhere), origin) = (dead_end(), origin.await);
    let mut cluster = Cluster::start(&origin, 2, &[]).await;
    let node = cluster.grow(&[&nowhere]).await;
    for _ in 0..2 {
        read_each(node).await;
    }
    assert_eq!(origin.fetches(), 2 * PAGES);

    let listener = socket.listen(16).unwrap();
    tokio::spawn(async move {
        while let Ok((mut socket, _)) = listener.accept().await {
            let _ = socket.read(&mut [0; 4096]).await;
            let response = b"HTTP/1.1 200 OK\r\nConnection: close\r\n\r\ndirect";
            let _ = socket.write_all(response).await;
        }
    });
    eventually("it does", async || {
        call("POST", node, "/").await.text() == "direct"
    })
    .await;
}

async fn read_each(node: SocketAddr) {
    for page in 0..PAGES {
        assert_eq!(get(node, &format!("/{page}")).await.text(), "page");
    }
}

#[tokio::test]
async fn a_whole_zone_that_is_cut_off_is_served_by_way_of_another() {
    for near_origin in ["routing.near_origin=false", "routing.near_origin=true"] {
        let (origin, (_socket, nowhere)) = (pages().await, dead_end());
        let mut cluster = Cluster::start(&origin, 2, &["node.zone=east", near_origin]).await;
        for _ in 0..3 {
            cluster.grow(&["node.zone=west", &nowhere]).await;
        }

        for first in 0..5 {
            read_all(&cluster, "page", first).await;
        }
    }
}

#[tokio::test]
async fn a_download_goes_on_when_the_node_that_lent_its_connection_dies() {
    let ((origin, mut desk), (_socket, nowhere)) = (Desk::open().await, dead_end());
    // Neither lender is a cache, so the cut-off node is every URL's root.
    let mut cluster = Cluster::start(&origin, 1, &["node.role=edge"]).await;
    let node = cluster.grow(&["node.role=both", &nowhere]).await;
    let headers = ["cache-control: max-age=600", "etag: \"1\""];
    let download = tokio::spawn(get(node, "/file").open());
    let feed = desk.next().await.stream(&headers);
    feed.send("first, ").await;
    let mut download = download.await.unwrap();
    download.read(7).await;

    cluster.grow(&[]).await;
    drop(cluster.nodes.remove(0));
    desk.next()
        .await
        .answer(reply(200, &headers, "first, second"));

    assert_eq!(download.rest().await.unwrap().text(), "second");
}
