//! Latency classes among nodes that are all neighbours. tests/cli/cluster/regions.rs adds distance.

use std::time::Duration;

use serde_json::json;

use crate::support::client::{at_once, get};
use crate::support::cluster::Cluster;
use crate::support::origin::{Origin, cacheable, reply};
use crate::support::{eventually, pattern};

const CLASS: &str = "[[latency_class]]\nname = 'fast'\nprefix = '/fast/'\nwithin = '20s'";
const PINNED: &str = r#"treering_latency_pinned_objects{class="fast"}"#;
/// So that a node which is no holder keeps no copy.
const NO_EXTRAS: &str = "routing.threshold=1000000";

/// Settings are lines of TOML.
pub async fn with_a_class(origin: &Origin, size: usize, settings: &[&str]) -> Cluster {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, format!("{}\n{CLASS}", settings.join("\n"))).unwrap();
    Cluster::from_file(Some(origin), size, file.path()).await
}

/// Waits until the plan has one holder for each of so many objects, and every node follows it.
async fn until_pinned(cluster: &Cluster, objects: usize) {
    eventually("each object is pinned once", async || {
        let planned = cluster.each("treering_latency_objects").await;
        planned.iter().all(|&planned| planned == objects) && cluster.total(PINNED).await == objects
    })
    .await;
}

async fn unplaced(cluster: &Cluster, reason: &str) -> usize {
    let series = format!(r#"treering_latency_unplaced_objects{{reason="{reason}"}}"#);
    cluster.total(&series).await
}

#[tokio::test]
async fn each_node_measures_its_distance_to_each_member() {
    let origin = Origin::start(async |_| cacheable("")).await;
    let cluster = Cluster::start(&origin, 3, &[]).await;

    eventually("the round trips are known", async || {
        let view = get(cluster.admin(1), "/v1/cluster").await.json();
        let far = |node: usize| view["members"][node]["round_trip_ms"].as_f64();
        far(1) == Some(0.0) && far(0) > Some(0.0) && far(2) > Some(0.0)
    })
    .await;
}

#[tokio::test]
async fn a_holder_refetches_after_a_purge_and_again_before_its_copy_expires() {
    let origin = Origin::start(async |seen| {
        let age = if seen.number == 1 {
            "age: 3588"
        } else {
            "age: 0"
        };
        let fields = ["cache-control: max-age=3600", "vary: accept-encoding", age];
        reply(200, &fields, seen.number.to_string())
    })
    .await;
    let cluster = with_a_class(&origin, 3, &[NO_EXTRAS]).await;
    let ask = |node| {
        let call = get(cluster.at(node), "/fast/a").with("host: shop.example");
        call.with("accept-encoding: br").with("cookie: mine")
    };
    ask(0).await;
    until_pinned(&cluster, 1).await;
    assert_eq!(origin.fetches(), 1);

    cluster.purge(0, json!({"all": true})).await;
    eventually("it is fetched again", async || origin.fetches() > 1).await;

    // That copy expires in 12 s, and is due for renewal in 2 s. The nodes run on this thread, so
    // counting short sleeps leaves out any time in which they could not run.
    let mut sleeps = 0;
    while origin.fetches() < 3 {
        assert!(sleeps < 90, "the copy is left to expire");
        tokio::time::sleep(Duration::from_millis(100)).await;
        sleeps += 1;
    }
    for seen in &origin.seen()[1..] {
        assert_eq!(seen.header("x-forwarded-host"), Some("shop.example"));
        assert_eq!(seen.header("accept-encoding"), Some("br"));
        assert_eq!(seen.header("cookie"), None);
    }
    let holder = cluster
        .each(PINNED)
        .await
        .iter()
        .position(|&pins| pins == 1);
    let holder = holder.unwrap();
    eventually("it has the newest", async || {
        ask(holder).await.text() == "2"
    })
    .await;
    let root = cluster.root("http://shop.example/fast/a").await;
    let neither = (0..3).find(|node| ![holder, root].contains(node));
    let answer = ask(neither.unwrap()).await;
    let served = format!("\"n{holder}\"; hit");
    assert!(answer.trail()[0].starts_with(&served), "{answer:?}");
    assert_eq!(origin.fetches(), 3);
}

#[tokio::test]
async fn pins_outlast_a_flood_within_their_share_of_memory_and_the_rest_is_still_served() {
    const SIZE: usize = 100_000;
    let origin = Origin::start(async |seen| cacheable(pattern(&seen.target, SIZE))).await;
    let cluster = with_a_class(&origin, 1, &["memory.limit='2MiB'"]).await;
    let paths: Vec<_> = (0..7).map(|page| format!("/fast/{page}")).collect();
    at_once(paths.iter().map(|path| get(cluster.at(0), path))).await;
    eventually("five fit", async || {
        cluster.total("treering_latency_objects").await == 7
            && (
                cluster.total(PINNED).await,
                unplaced(&cluster, "memory").await,
            ) == (5, 2)
    })
    .await;

    for cold in 0..150 {
        get(cluster.at(0), &format!("/cold/{}", cold / 2)).await;
    }

    assert!(cluster.total("treering_store_bytes").await <= 2 << 20);
    assert!(cluster.total("treering_latency_pinned_bytes").await <= 512 << 10);
    for path in &paths {
        assert!(get(cluster.at(0), path).await.body == pattern(path, SIZE));
    }
    let seen = origin.seen();
    let fetches = |path: &&String| seen.iter().filter(|seen| seen.target == **path).count();
    assert!(paths.iter().filter(|path| fetches(path) == 1).count() >= 5);
}

#[tokio::test]
async fn what_cannot_be_kept_is_reported_or_never_planned() {
    let origin = Origin::start(async |seen| match (&*seen.target, seen.number) {
        (_, 0 | 1) => cacheable("at first"),
        ("/fast/gone", _) => reply(404, &["cache-control: max-age=60"], ""),
        _ => reply(200, &["cache-control: no-store"], "private"),
    })
    .await;
    let cluster = with_a_class(&origin, 1, &[]).await;
    for path in ["/fast/gone", "/fast/turns", "/fast/private", "/other"] {
        get(cluster.at(0), path).await;
    }
    until_pinned(&cluster, 2).await;

    cluster.purge(0, json!({"all": true})).await;

    eventually("both are reported", async || {
        unplaced(&cluster, "failing").await == 1 && unplaced(&cluster, "uncacheable").await == 1
    })
    .await;
    assert_eq!(cluster.total(PINNED).await, 0);
    assert_eq!(cluster.total("treering_latency_requests_total").await, 3);
    assert_eq!(cluster.total("treering_latency_misses_total").await, 0);
    assert_eq!(get(cluster.at(0), "/fast/turns").await.text(), "private");
}

#[tokio::test]
async fn demand_beyond_a_holders_capacity_spreads_its_object_and_is_reported() {
    let origin = Origin::start(async |_| cacheable("hot")).await;
    let cluster = with_a_class(&origin, 3, &[NO_EXTRAS, "node.capacity=1"]).await;
    get(cluster.at(0), "/fast/hot").await;
    until_pinned(&cluster, 1).await;

    eventually("each node serves its own clients", async || {
        at_once((0..30).map(|node| get(cluster.at(node), "/fast/hot"))).await;
        let loads = cluster.each("treering_latency_load_ratio").await;
        cluster.each(PINNED).await == [1, 1, 1] && loads.iter().all(|&load| load >= 1)
    })
    .await;
    assert_eq!(origin.fetches(), 1);
}
