//! The other placements, the overlay, and replication by multiple hash functions.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use serde_json::json;
use treering::placement::{Member, Placement, Scheme, Seed};

use crate::support::client::{at_once, get, metric};
use crate::support::cluster::Cluster;
use crate::support::origin::{Latch, Origin, cacheable, streamed};
use crate::support::{eventually, pattern};

const SIZE: usize = 20_000;
const NODES: usize = 12;
const RELAYED: &str = r#"treering_requests_total{outcome="relayed"}"#;
/// Y0 gives such a node no ids. Every other placement gives it a small share.
const WEAK: &str = "node.weight=0.25";
/// Any steady stream of requests counts as hot, and a second of silence as idle.
const EAGER: [&str; 4] = [
    "routing.strategy=multihash",
    "multihash.push_above=2",
    "multihash.interval=250ms",
    "multihash.max_replicas=4",
];

async fn origin() -> Origin {
    Origin::start(async |seen| cacheable(pattern(&seen.target, SIZE))).await
}

/// What every scheme must do. The last node also has the settings `last`. Returns the cluster, its
/// copies purged, so that the caller can show which scheme was at work.
async fn serves_and_purges(settings: &[&str], last: &[&str]) -> (Cluster, Origin) {
    let version = Arc::new(AtomicUsize::new(1));
    let current = Arc::clone(&version);
    let origin = Origin::start(move |seen| {
        let seed = format!("{} {current:?}", seen.target);
        async move { cacheable(pattern(&seed, SIZE)) }
    })
    .await;
    let mut cluster = Cluster::start(&origin, NODES - 1, settings).await;
    cluster.grow(last).await;
    cluster.agree().await;
    let visits = || (0..8).flat_map(|page| (0..NODES).map(move |node| (node, format!("/{page}"))));

    for round in 1..=2 {
        let answers = at_once(visits().map(|(node, path)| get(cluster.at(node), &path))).await;
        for (answer, (_, path)) in answers.iter().zip(visits()) {
            assert!(
                answer.body == pattern(&format!("{path} {round}"), SIZE),
                "{:?}",
                answer.headers
            );
        }
        assert_eq!(origin.fetches(), 8 * round);
        version.fetch_add(1, Ordering::Relaxed);
        assert_eq!(cluster.purge(round, json!({"all": true})).await.status, 200);
    }
    (cluster, origin)
}

async fn shares(cluster: &Cluster) -> Vec<f64> {
    let view = get(cluster.admin(0), "/v1/cluster").await.json();
    let members = view["members"].as_array().unwrap();
    let share = |name: &str| {
        let member = members.iter().find(|member| member["name"] == name);
        member.unwrap()["share"].as_f64().unwrap()
    };
    cluster
        .nodes
        .iter()
        .map(|node| share(node.name()))
        .collect()
}

async fn assert_the_weak_node_is_no_root(cluster: &Cluster) {
    assert_eq!(shares(cluster).await[NODES - 1], 0.0);
    assert_eq!(
        cluster.each("treering_origin_requests_total").await[NODES - 1],
        0
    );
}

/// Asks for new URLs until one has a root that is no neighbour of some edge.
async fn until_relayed(cluster: &Cluster) {
    for page in 0..50 {
        if cluster.total(RELAYED).await > 0 {
            return;
        }
        at_once(cluster.crowd(NODES, &format!("/far/{page}"))).await;
    }
    panic!("no request is relayed");
}

/// A tree would leave copies at the edges, and a ring would meter nothing.
async fn assert_one_metered_replica(cluster: &Cluster) {
    // Too few requests to pass `multihash.push_above`, however fast they come.
    for call in cluster.crowd(3 * NODES, "/cool") {
        call.await;
    }
    let root = cluster.root("/cool").await;
    assert_eq!(cluster.holders("/cool").await, [format!("n{root}")]);
    eventually("the root meters the URL", async || {
        get(cluster.at(root), "/cool").await;
        cluster.each("treering_replicas").await[root] > 0
    })
    .await;
}

#[tokio::test]
async fn rendezvous_serves_and_purges_from_the_roots_that_it_names() {
    let settings = ["routing.placement=rendezvous", "cluster.seed=known"];
    let (cluster, _origin) = serves_and_purges(&settings, &[]).await;

    let seed = Seed::new("known");
    let members: Vec<_> = (cluster.nodes.iter())
        .map(|node| Member::new(node.name(), 1.0))
        .collect();
    let placement = Placement::new(Scheme::Rendezvous, seed, &members);
    for page in 0..8 {
        let path = format!("/{page}");
        let key = cluster.explain(&path).await["key"].take();
        let root = placement.place(seed.hash(key.as_str().unwrap().as_bytes()), 0);
        let answer = get(cluster.at(page), &path).await;
        let fetched = format!("\"n{}\"; fwd=", root.unwrap());
        assert!(
            answer.trail()[0].starts_with(&fetched),
            "{:?}",
            answer.trail()
        );
    }
}

#[tokio::test]
async fn y0_serves_and_purges_without_its_weak_node() {
    let (cluster, _origin) = serves_and_purges(&["routing.placement=y0"], &[WEAK]).await;

    assert_the_weak_node_is_no_root(&cluster).await;
}

#[tokio::test]
async fn the_overlay_serves_and_purges_through_relays() {
    let (cluster, _origin) = serves_and_purges(&["routing.links=overlay"], &[]).await;

    until_relayed(&cluster).await;
}

#[tokio::test]
async fn multihash_serves_and_purges_from_metered_replicas() {
    let (cluster, _origin) = serves_and_purges(&["routing.strategy=multihash"], &[]).await;

    assert_one_metered_replica(&cluster).await;
}

#[tokio::test]
async fn all_schemes_together_serve_and_purge() {
    let settings = [
        "routing.strategy=multihash",
        "routing.placement=y0",
        "routing.links=overlay",
        "multihash.choices=2",
        "multihash.probes=2",
    ];
    let (cluster, _origin) = serves_and_purges(&settings, &[WEAK]).await;

    assert_one_metered_replica(&cluster).await;
    until_relayed(&cluster).await;
    assert_the_weak_node_is_no_root(&cluster).await;
}

#[tokio::test]
async fn a_search_costs_the_messages_that_its_choices_and_probes_call_for() {
    // Of two places only the first has a replica. A plain search sends the request itself to one
    // or both. The others probe first: two choices always at both places, two probes mostly.
    for (setting, costs) in [
        ("multihash.probes=1", &[1, 2][..]),
        ("multihash.probes=2", &[2, 3]),
        ("multihash.choices=2", &[3]),
    ] {
        let origin = origin().await;
        let settings = [
            "routing.strategy=multihash",
            "multihash.max_replicas=2",
            setting,
        ];
        let mut cluster = Cluster::start(&origin, 2, &settings).await;
        let edge = cluster.grow(&["node.role=edge"]).await;
        let sent = async || metric(cluster.admin(2), "treering_peer_requests_total").await as usize;

        let (mut seen, mut before) = (BTreeSet::new(), sent().await);
        for page in 0..80 {
            get(edge, &format!("/{page}")).await;
            let after = sent().await;
            seen.insert(after - before);
            before = after;
        }

        assert_eq!(Vec::from_iter(seen), costs, "{setting}");
    }
}

#[tokio::test]
async fn y0_gives_a_weak_node_no_keys_and_a_strong_one_more() {
    let origin = origin().await;
    let mut cluster = Cluster::start(&origin, 4, &["routing.placement=y0"]).await;
    cluster.grow(&["node.weight=0.1"]).await;
    cluster.grow(&["node.weight=4"]).await;
    cluster.agree().await;

    let shares = shares(&cluster).await;

    assert_eq!(shares[4], 0.0);
    assert!((0..4).all(|node| shares[5] > shares[node]), "{shares:?}");
}

/// A path that the overlay must relay on its way from node 0, and the relay's index.
async fn relayed_path(cluster: &Cluster) -> (String, usize) {
    for page in 0..200 {
        let before = cluster.each(RELAYED).await;
        let path = format!("/{page}");
        get(cluster.at(0), &path).await;
        let after = cluster.each(RELAYED).await;
        if let Some(relay) = before
            .iter()
            .zip(&after)
            .position(|(before, after)| after > before)
        {
            return (path, relay);
        }
    }
    panic!("every root is a neighbour");
}

#[tokio::test]
async fn a_body_survives_the_death_of_its_relay() {
    let latch = Latch::default();
    let held = latch.clone();
    let origin = Origin::start(move |seen| {
        let opened = held.opened();
        async move {
            let (reply, feed) = streamed(200, &["cache-control: max-age=600"]);
            let slow = seen.header("x-slow").is_some();
            tokio::spawn(async move {
                feed.send("first ").await;
                if slow {
                    opened.await;
                }
                feed.send("second").await;
            });
            reply
        }
    })
    .await;
    let settings = ["routing.links=overlay", "routing.strategy=ring"];
    let mut cluster = Cluster::start(&origin, 20, &settings).await;
    let (path, relay) = relayed_path(&cluster).await;
    cluster.purge(0, json!({"all": true})).await;
    let fetches = origin.fetches();

    let mut answer = get(cluster.at(0), &path).with("x-slow: yes").open().await;
    assert_eq!(answer.read(6).await, "first ");
    drop(cluster.nodes.remove(relay));
    eventually("the edge goes around", async || {
        cluster.total("treering_failovers_total").await > 0
    })
    .await;
    latch.open();

    assert_eq!(answer.rest().await.unwrap().text(), "second");
    assert_eq!(origin.fetches(), fetches + 1);
}

/// Asks every node for `/hot` until its holders are exactly the first `count` of its replicas.
async fn heat(cluster: &Cluster, count: usize) {
    eventually("the replicas form a prefix", async || {
        let answers =
            at_once((0..cluster.nodes.len()).map(|node| get(cluster.at(node), "/hot"))).await;
        assert!(
            answers
                .iter()
                .all(|answer| answer.body == pattern("/hot", SIZE))
        );
        let layout = cluster.explain("/hot").await;
        let mut prefix: Vec<_> = (0..count)
            .filter_map(|index| layout["tree"][index]["node"].as_str())
            .collect();
        prefix.sort_unstable();
        cluster.holders("/hot").await == prefix
    })
    .await;
}

#[tokio::test]
async fn replicas_grow_mend_a_gap_and_retire_from_one_fetch() {
    for choices in ["multihash.choices=1", "multihash.choices=2"] {
        let origin = origin().await;
        let mut cluster = Cluster::start(&origin, 7, &[&EAGER[..], &[choices]].concat()).await;
        heat(&cluster, 4).await;

        let middle = cluster.explain("/hot").await["tree"][1]["node"].clone();
        cluster.nodes.retain(|node| middle != node.name());
        heat(&cluster, 4).await;

        let root = cluster.nodes[cluster.root("/hot").await].name();
        eventually("the root alone is left", async || {
            cluster.holders("/hot").await == [root]
        })
        .await;
        assert_eq!(origin.fetches(), 1, "{choices}");
    }
}

#[tokio::test]
async fn a_cool_url_has_one_copy_and_edges_keep_none() {
    let origin = origin().await;
    let settings = ["routing.strategy=multihash", "multihash.push_above=100000"];
    let cluster = Cluster::start(&origin, 5, &settings).await;

    for visit in 0..40 {
        get(cluster.at(visit), "/cool").await;
    }

    assert_eq!(cluster.holders("/cool").await.len(), 1);
}

#[tokio::test]
async fn only_requests_from_peers_add_a_replica() {
    let origin = origin().await;
    let cluster = Cluster::start(&origin, 4, &EAGER).await;
    let root = cluster.root("/hot").await;

    at_once((0..100).map(|_| get(cluster.at(root), "/hot"))).await;
    at_once((0..100).map(|_| get(cluster.at(root), "/hot"))).await;

    assert_eq!(cluster.total("treering_replicas").await, 0);
    heat(&cluster, 4).await;
}
