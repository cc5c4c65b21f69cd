//! Zones: a body enters each one once.

use crate::support::client::{at_once, get};
use crate::support::cluster::Cluster;
use crate::support::origin::{Origin, cacheable};
use crate::support::pattern;

const SIZE: usize = 20_000;
const URLS: usize = 10;
const CROSSING: &str = r#"treering_sent_bytes_total{zone="other"}"#;

async fn origin() -> Origin {
    Origin::start(async |seen| cacheable(pattern(&seen.target, SIZE))).await
}

/// Three zones of four nodes, in order: node i is in zone i / 4.
async fn three_zones(origin: &Origin, settings: &[&str]) -> Cluster {
    let mut cluster = Cluster::start(origin, 0, settings).await;
    for node in 0..12 {
        cluster.grow(&[&format!("node.zone=z{}", node / 4)]).await;
    }
    cluster.agree().await;
    cluster
}

async fn ask_everything_everywhere(cluster: &Cluster) {
    let visits = || {
        (0..URLS)
            .flat_map(|page| (0..cluster.nodes.len()).map(move |node| (node, format!("/{page}"))))
    };
    let answers = at_once(visits().map(|(node, path)| get(cluster.at(node), &path))).await;
    for (answer, (_, path)) in answers.iter().zip(visits()) {
        assert!(answer.body == pattern(&path, SIZE), "{:?}", answer.headers);
    }
}

#[tokio::test]
async fn two_bodies_a_url_cross_three_zones_and_the_origin_is_asked_once() {
    let hot = ["routing.degree=2", "routing.threshold=1"];
    for settings in [
        &[][..],
        &hot,
        &["routing.entry=leaf"],
        &["routing.placement=y0"],
    ] {
        let origin = origin().await;
        let cluster = three_zones(&origin, settings).await;

        ask_everything_everywhere(&cluster).await;
        ask_everything_everywhere(&cluster).await;

        assert_eq!(
            cluster.total(CROSSING).await,
            2 * URLS * SIZE,
            "{settings:?}"
        );
        assert_eq!(origin.fetches(), URLS, "{settings:?}");
    }
}

#[tokio::test]
async fn losing_a_whole_zone_costs_the_others_no_error_and_no_stampede() {
    let origin = origin().await;
    let mut cluster = three_zones(&origin, &[]).await;

    cluster.nodes.truncate(8);
    ask_everything_everywhere(&cluster).await;

    assert_eq!(origin.fetches(), URLS);
}

#[tokio::test]
async fn a_lost_zone_root_is_replaced_within_its_zone() {
    let origin = origin().await;
    let mut cluster = three_zones(&origin, &[]).await;

    drop(cluster.nodes.remove(5));
    ask_everything_everywhere(&cluster).await;

    assert_eq!(origin.fetches(), URLS);
    assert_eq!(cluster.total(CROSSING).await, 2 * URLS * SIZE);
}

#[tokio::test]
async fn explain_shows_the_tree_of_the_zone_that_is_asked() {
    let origin = origin().await;
    let cluster = three_zones(&origin, &[]).await;

    let explained = cluster.explain("/page").await;

    assert_eq!(explained["zone"], "z0");
    let tree = explained["tree"].as_array().unwrap();
    assert_eq!(tree.len(), 4);
    assert!(
        tree.iter()
            .all(|seat| ["n0", "n1", "n2", "n3"].contains(&seat["node"].as_str().unwrap()))
    );
}
