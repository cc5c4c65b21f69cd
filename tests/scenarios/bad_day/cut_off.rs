//! A node that its peers can reach, and that cannot reach the origin.

use tokio::net::TcpSocket;

use super::{PAGES, pages, read_all};
use crate::support::client::{get, metric};
use crate::support::cluster::Cluster;
use crate::support::eventually;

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
        let failed = cluster.total("treering_origin_errors_total").await;
        for _ in 0..PAGES {
            visit().await;
        }
        assert_eq!(cluster.total("treering_origin_errors_total").await, failed);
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
