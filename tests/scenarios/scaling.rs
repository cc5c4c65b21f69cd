//! Adding and draining nodes without troubling the origin.

use serde_json::json;

use crate::support::client::{at_once, get};
use crate::support::cluster::Cluster;
use crate::support::eventually;
use crate::support::origin::{Origin, Seen, reply};

const PAGES: usize = 60;
/// A copy at an edge would hide the loss of the root's.
const ROOT_COPIES_ONLY: &str = "routing.threshold=1000";

async fn origin() -> Origin {
    Origin::start(|seen: Seen| async move {
        let headers = ["cache-control: max-age=600", "age: 100", "vary: x-shade"];
        let shade = seen.header("x-shade").unwrap_or_default();
        reply(200, &headers, format!("{} {shade}", seen.target))
    })
    .await
}

/// Asks for two variants of every page, and returns how many fetches that took.
async fn visit(cluster: &Cluster, origin: &Origin) -> usize {
    let before = origin.fetches();
    for shade in ["light", "dark"] {
        let visit =
            |page| get(cluster.at(page), &format!("/{page}")).with(&format!("x-shade: {shade}"));
        for (page, answer) in at_once((0..PAGES).map(visit)).await.iter().enumerate() {
            assert_eq!(answer.text(), format!("/{page} {shade}"));
            assert!(answer.header("age").unwrap().parse::<u32>().unwrap() >= 100);
        }
    }
    origin.fetches() - before
}

#[tokio::test]
async fn a_cluster_that_starts_cold_sends_no_probes() {
    let origin = origin().await;
    let cluster = Cluster::start(&origin, 4, &[]).await;
    for page in 0..20 {
        let path = format!("/{page}");
        get(cluster.at(cluster.root(&path).await), &path).await;
    }
    assert_eq!(cluster.total("treering_peer_requests_total").await, 0);
}

#[tokio::test]
async fn new_roots_take_their_copies_from_the_old_ones() {
    let origin = origin().await;
    let mut cluster = Cluster::start(&origin, 2, &[ROOT_COPIES_ONLY]).await;
    visit(&cluster, &origin).await;
    for _ in 0..3 {
        cluster.grow(&[]).await;
    }
    assert_eq!(visit(&cluster, &origin).await, 0);
}

#[tokio::test]
async fn probes_end_when_their_time_is_up() {
    let origin = origin().await;
    let mut cluster = Cluster::start(&origin, 2, &[ROOT_COPIES_ONLY]).await;
    visit(&cluster, &origin).await;
    cluster.grow(&["cluster.warm_for=0s"]).await;

    let refetched = visit(&cluster, &origin).await;

    assert!(refetched > 0);
    assert_eq!(
        cluster.each("treering_origin_requests_total").await[2],
        refetched
    );
}

#[tokio::test]
async fn nodes_that_drain_together_hand_every_copy_to_one_that_stays() {
    let origin = origin().await;
    let mut cluster = Cluster::start(&origin, 4, &[ROOT_COPIES_ONLY]).await;
    visit(&cluster, &origin).await;

    let leaving = cluster.nodes.drain(2..).map(treering::Node::drain);
    futures_util::future::join_all(leaving).await;

    assert_eq!(visit(&cluster, &origin).await, 0);
    assert_eq!(cluster.purge(0, json!({"all": true})).await.status, 200);
}

#[tokio::test]
async fn a_purged_copy_is_neither_probed_nor_handed_over() {
    let origin = origin().await;
    let mut cluster = Cluster::start(&origin, 3, &[ROOT_COPIES_ONLY]).await;
    visit(&cluster, &origin).await;
    cluster.grow(&[]).await;

    cluster.purge(0, json!({"all": true, "soft": true})).await;
    cluster.nodes.remove(0).drain().await;

    assert_eq!(visit(&cluster, &origin).await, 2 * PAGES);
}

#[tokio::test]
async fn a_draining_node_is_unready_and_finishes_the_requests_of_clients_and_peers() {
    let (origin, latch) = Origin::held_up("late").await;
    let mut cluster = Cluster::start(&origin, 3, &[]).await;
    let root = cluster.root("/slow").await;
    let answers = at_once((0..3).map(|node| get(cluster.at(node), "/slow")));
    cluster.until_waiting(3).await;

    let (admin, leaver) = (cluster.admin(root), cluster.nodes.remove(root));
    let drained = tokio::spawn(leaver.drain());
    eventually("its peers know", async || {
        let view = get(cluster.admin(0), "/v1/cluster").await.json();
        view["members"][root]["state"] == "draining"
    })
    .await;
    assert_eq!(get(admin, "/readyz").await.status, 503);
    assert_eq!(get(admin, "/healthz").await.status, 200);
    latch.open();

    assert!(answers.await.iter().all(|answer| answer.text() == "late"));
    drained.await.unwrap();
    assert_eq!(origin.fetches(), 1);
}
