//! Zones: a body enters each one once.

use crate::support::client::{at_once, get};
use crate::support::cluster::Cluster;
use crate::support::files::file;
use crate::support::origin::{Origin, cacheable};
use crate::support::{eventually, pattern};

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

/// Two regions of two cities of two racks. Every other rack has two nodes.
async fn racks(origin: &Origin, settings: &[&str]) -> Cluster {
    let mut cluster = Cluster::start(origin, 0, settings).await;
    for node in 0..12 {
        let zone = format!("r{}/c{}/k{}", node / 6, node / 3 % 2, node % 3 / 2);
        cluster.grow(&[&format!("node.zone={zone}")]).await;
    }
    cluster.agree().await;
    cluster
}

/// The bodies a URL that went between regions, between cities, and between racks.
async fn crossings(cluster: &Cluster) -> Vec<f64> {
    let mut bodies = Vec::new();
    for depth in 1..=3 {
        let series = format!(r#"treering_zone_crossing_bytes_total{{depth="{depth}"}}"#);
        bodies.push(cluster.total(&series).await as f64 / (URLS * SIZE) as f64);
    }
    bodies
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
        &["routing.links=overlay"],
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

#[tokio::test]
async fn a_body_enters_each_region_each_city_and_each_rack_once() {
    for settings in [&[][..], &["routing.entry=leaf", "routing.links=overlay"]] {
        let origin = origin().await;
        let cluster = racks(&origin, settings).await;

        ask_everything_everywhere(&cluster).await;
        ask_everything_everywhere(&cluster).await;

        assert_eq!(crossings(&cluster).await, [1.0, 2.0, 4.0], "{settings:?}");
        assert_eq!(origin.fetches(), URLS, "{settings:?}");
    }
}

#[tokio::test]
async fn a_lost_city_is_replaced_within_its_region() {
    let origin = origin().await;
    let mut cluster = racks(&origin, &[]).await;

    cluster.nodes.truncate(9);
    ask_everything_everywhere(&cluster).await;

    assert_eq!(crossings(&cluster).await, [1.0, 1.0, 3.0]);
    assert_eq!(origin.fetches(), URLS);
}

#[tokio::test]
async fn a_node_that_drains_leaves_its_copy_in_the_widest_zone_that_it_was_the_root_of() {
    let origin = origin().await;
    let mut cluster = racks(&origin, &[]).await;
    let mut pages = (0..).map(|page| format!("/{page}"));
    // A URL whose root is in the other region, and whose root in this one is node 2. That is alone
    // in its rack.
    let path = loop {
        let path = pages.next().unwrap();
        let explained = cluster.explain(&path).await;
        if explained["wider_zones"][1]["root"] == "n2" && cluster.root(&path).await >= 6 {
            break path;
        }
    };
    get(cluster.at(2), &path).await;

    cluster.nodes.remove(2).drain().await;
    cluster.settle().await;
    at_once((0..5).map(|node| get(cluster.at(node), &path))).await;

    let series = r#"treering_zone_crossing_bytes_total{depth="1"}"#;
    assert_eq!(cluster.total(series).await, SIZE);
}

#[tokio::test]
async fn explain_shows_the_root_of_each_wider_zone() {
    let origin = origin().await;
    let cluster = racks(&origin, &[]).await;

    let explained = cluster.explain("/page").await;

    assert_eq!(explained["zone"], "r0/c0/k0");
    let wider = explained["wider_zones"].as_array().unwrap();
    assert_eq!(
        Vec::from_iter(wider.iter().map(|it| &it["zone"])),
        ["r0/c0", "r0"]
    );
    get(cluster.at(0), "/page").await;
    let holders = cluster.holders("/page").await;
    assert!((wider.iter()).all(|it| holders.iter().any(|holder| it["root"] == **holder)));
}

#[tokio::test]
async fn the_slices_of_a_large_file_enter_each_zone_once() {
    let film = pattern("film", 20 << 20);
    let served = film.clone();
    let origin = Origin::start(move |seen| {
        let fields = ["cache-control: max-age=600", "etag: \"1\""];
        std::future::ready(file(&seen, &fields, &served))
    })
    .await;
    let cluster = racks(&origin, &[]).await;

    for answer in at_once([0, 2, 3, 5, 6, 8, 9, 11].map(|node| get(cluster.at(node), "/"))).await {
        assert!(answer.body == film);
    }

    let scale = (URLS * SIZE) as f64 / film.len() as f64;
    let crossings = crossings(&cluster).await.into_iter();
    let hundredths = Vec::from_iter(crossings.map(|it| (it * scale * 100.0).round()));
    assert_eq!(hundredths, [100.0, 200.0, 400.0]);
    assert_eq!(origin.fetches(), 1);
}

#[tokio::test]
async fn a_second_copy_goes_to_another_region_rather_than_another_rack() {
    let origin = origin().await;
    let cluster = racks(&origin, &["cluster.copies=2"]).await;

    for path in (0..URLS).map(|page| format!("/{page}")) {
        let root = cluster.root(&path).await;
        get(cluster.at(root), &path).await;
    }

    eventually("each URL has crossed", async || {
        crossings(&cluster).await == [1.0, 0.0, 0.0]
    })
    .await;
}
