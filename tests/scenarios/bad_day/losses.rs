//! `cluster.copies`: nodes are lost, and their copies are not.

use serde_json::json;

use super::{PAGES, pages, read_all};
use crate::support::cluster::Cluster;
use crate::support::eventually;

const AS_KEEPER: &str = r#"treering_copies_total{at="root"}"#;

#[tokio::test]
async fn two_nodes_of_four_die_in_turn_and_nothing_is_fetched_again() {
    let origin = pages().await;
    // No other copies are made, which might hide a loss.
    let settings = ["cluster.copies=2", "routing.threshold=1000"];
    let mut cluster = Cluster::start(&origin, 4, &settings).await;
    read_all(&cluster, "page", 0).await;

    for _ in 0..2 {
        eventually("each page is on two nodes", async || {
            cluster
                .total(r#"treering_store_objects{tier="memory"}"#)
                .await
                == 2 * PAGES
        })
        .await;
        cluster.nodes.pop();
        read_all(&cluster, "page", 0).await;
        cluster.settle().await;
    }

    assert_eq!(origin.fetches(), PAGES);
    assert_eq!(cluster.purge(0, json!({"all": true})).await.status, 202);
    cluster.nodes.pop();
    read_all(&cluster, "page", 0).await;
    assert_eq!(origin.fetches(), 2 * PAGES);
}

#[tokio::test]
async fn the_second_copy_is_in_another_zone_and_is_made_once() {
    let origin = pages().await;
    let settings = [
        "cluster.copies=2",
        "routing.strategy=ring",
        "routing.threshold=1000",
    ];
    let mut cluster = Cluster::start(&origin, 0, &settings).await;
    for zone in ["east", "east", "east", "west"] {
        cluster.grow(&[&format!("node.zone={zone}")]).await;
    }

    read_all(&cluster, "page", 0).await;

    eventually("each keeper has told the other", async || {
        cluster.total("treering_replicated_total").await == 2 * PAGES
    })
    .await;
    assert_eq!(cluster.each(AS_KEEPER).await[3], PAGES);
    assert_eq!(cluster.total(AS_KEEPER).await, 2 * PAGES);

    cluster.nodes.remove(0);
    read_all(&cluster, "page", 0).await;
    assert_eq!(origin.fetches(), PAGES);
}
