//! Random trees: one fetch a URL, copies at the threshold, and no swamped node.

use crate::support::client::{at_once, get};
use crate::support::cluster::Cluster;
use crate::support::origin::{Latch, Origin, cacheable};
use crate::support::{eventually, pattern};

const LARGE: usize = 64 * 1024;

async fn origin_of(size: usize) -> Origin {
    Origin::start(move |seen| async move { cacheable(pattern(&seen.target, size)) }).await
}

#[tokio::test]
async fn every_node_serves_every_url_from_one_fetch() {
    for routing in [
        "routing.entry=adaptive",
        "routing.entry=leaf",
        "routing.strategy=ring",
    ] {
        let origin = origin_of(LARGE).await;
        let cluster = Cluster::start(&origin, 6, &[routing, "routing.degree=2"]).await;
        let paths: Vec<_> = (0..10).map(|page| format!("/page/{page}")).collect();
        let visits = || {
            paths
                .iter()
                .flat_map(|path| (0..12).map(move |node| (node, path)))
        };

        let answers = at_once(visits().map(|(node, path)| get(cluster.at(node), path))).await;

        for (answer, (_, path)) in answers.iter().zip(visits()) {
            assert!(
                answer.body == pattern(path, LARGE),
                "{routing}: {:?}",
                answer.headers
            );
        }
        assert_eq!(origin.fetches(), paths.len(), "{routing}");
    }
}

#[tokio::test]
async fn a_cold_url_costs_one_hop_and_only_its_root_keeps_it() {
    let origin = origin_of(100).await;
    let cluster = Cluster::start(&origin, 6, &[]).await;
    let root = cluster.root("/cold").await;
    let edge = (root + 1) % 6;

    let answer = get(cluster.at(edge), "/cold").await;

    let [at_root, at_edge] = answer.trail()[..] else {
        panic!("{:?}", answer.trail())
    };
    assert_eq!(
        at_root,
        format!("\"n{root}\"; fwd=uri-miss; fwd-status=200; stored")
    );
    assert!(
        at_edge.starts_with(&format!("\"n{edge}\"; fwd=uri-miss; ttl=")),
        "{at_edge}"
    );
    assert_eq!(cluster.total("treering_peer_requests_total").await, 1);
    assert_eq!(cluster.holders("/cold").await, [format!("n{root}")]);
}

#[tokio::test]
async fn a_cold_url_climbs_a_tree_of_the_given_degree_only_when_it_enters_at_a_leaf() {
    // Five positions make three levels at degree 2, and two at degree 4.
    for (settings, levels) in [
        (
            ["routing.entry=adaptive", "routing.degree=2"],
            [true, false, false],
        ),
        (
            ["routing.entry=leaf", "routing.degree=4"],
            [true, true, false],
        ),
        (
            ["routing.entry=leaf", "routing.degree=2"],
            [true, true, true],
        ),
    ] {
        let origin = origin_of(100).await;
        let cluster = Cluster::start(&origin, 5, &settings).await;

        at_once((0..100).map(|page| get(cluster.at(page), &format!("/{page}")))).await;

        for (level, is_used) in levels.into_iter().enumerate() {
            let series = format!(r#"treering_tree_requests_total{{level="{level}"}}"#);
            let requests = cluster.total(&series).await;
            assert_eq!(requests > 0, is_used, "{settings:?} at level {level}");
        }
    }
}

#[tokio::test]
async fn an_edge_keeps_a_copy_at_its_qth_request() {
    let origin = origin_of(100).await;
    let cluster = Cluster::start(&origin, 3, &["routing.threshold=3", "routing.window=1h"]).await;
    let edge = cluster.at(cluster.root("/page").await + 1);

    let mut seen = Vec::new();
    for _ in 0..4 {
        let answer = get(edge, "/page").await;
        seen.push((answer.cache_status().contains("stored"), answer.is_hit()));
    }

    assert_eq!(
        seen,
        [(false, false), (false, false), (true, false), (false, true)]
    );
}

#[tokio::test]
async fn the_plain_ring_keeps_one_copy_however_hot_a_url_gets() {
    let origin = origin_of(100).await;
    let cluster = Cluster::start(&origin, 4, &["routing.strategy=ring"]).await;

    for visit in 0..40 {
        get(cluster.at(visit), "/hot").await;
    }

    assert_eq!(cluster.holders("/hot").await.len(), 1);
    assert_eq!(cluster.total("treering_peer_requests_total").await, 30);
}

#[tokio::test]
async fn a_root_sends_edges_away_after_d_times_q_direct_requests() {
    let origin = origin_of(LARGE).await;
    let settings = [
        "routing.degree=2",
        "routing.threshold=1",
        "routing.window=1h",
    ];
    let cluster = Cluster::start(&origin, 5, &settings).await;
    let root = cluster.root("/hot").await;
    let told_hot = async || {
        cluster
            .total(r#"treering_requests_total{outcome="declined"}"#)
            .await
    };

    get(cluster.at(root + 1), "/hot").await;
    get(cluster.at(root + 2), "/hot").await;
    assert_eq!(told_hot().await, 0);
    let third = get(cluster.at(root + 3), "/hot").await;

    assert_eq!(told_hot().await, 1);
    assert_eq!(third.body, pattern("/hot", LARGE));
}

/// Four caches and five edges. The root serves two requests itself.
async fn with_five_edges(origin: &Origin) -> Cluster {
    let settings = [
        "routing.degree=2",
        "routing.threshold=1",
        "routing.window=1h",
    ];
    let mut cluster = Cluster::start(origin, 4, &settings).await;
    for _ in 0..5 {
        cluster.grow(&["node.role=edge"]).await;
    }
    cluster
}

#[tokio::test]
async fn a_small_stored_body_comes_along_with_the_word_hot_within_a_budget() {
    let origin = origin_of(16 << 10).await;
    let cluster = with_five_edges(&origin).await;

    for edge in 4..9 {
        let answer = get(cluster.at(edge), "/hot").await;
        assert_eq!(answer.body, pattern("/hot", 16 << 10));
    }

    let sent = cluster.each("treering_peer_requests_total").await;
    assert_eq!(sent[4..], [1, 1, 1, 1, 2]);
}

#[tokio::test]
async fn a_root_sends_edges_down_one_level_for_each_doubling() {
    let origin = origin_of(LARGE).await;
    let cluster = with_five_edges(&origin).await;
    let at_level = async |level: u8| {
        let series = format!(r#"treering_tree_requests_total{{level="{level}"}}"#);
        cluster.total(&series).await
    };
    // A path skips a position whose node comes again nearer the root.
    let mut pages = (0..).map(|page| format!("/{page}"));
    let path = loop {
        let path = pages.next().unwrap();
        let tree = cluster.explain(&path).await["tree"].take();
        let nodes = (0..4).map(|position| tree[position]["node"].as_str());
        if std::collections::BTreeSet::from_iter(nodes).len() == 4 {
            break path;
        }
    };

    for edge in 4..8 {
        get(cluster.at(edge), &path).await;
    }
    assert_eq!((at_level(1).await, at_level(2).await), (2, 0));

    // The fifth is sent to the leaves, of which one is at level 2.
    eventually("an edge enters at level 2", async || {
        cluster.purge(0, serde_json::json!({"all": true})).await;
        get(cluster.at(8), &path).await;
        at_level(2).await > 0
    })
    .await;
}

#[tokio::test]
async fn a_busy_root_serves_a_warm_url_itself() {
    let origin = origin_of(LARGE).await;
    let cluster = with_five_edges(&origin).await;
    at_once((0..400).map(|page| get(cluster.at(4), &format!("/cold/{page}")))).await;

    for edge in 4..9 {
        get(cluster.at(edge), "/warm").await;
    }

    assert_eq!(cluster.total("treering_peer_requests_total").await, 405);
}

#[tokio::test]
async fn a_flash_crowd_loads_the_busiest_node_less_than_the_plain_ring_would() {
    const NODES: usize = 20;
    let latch = Latch::default();
    let held = latch.clone();
    let origin = Origin::start(move |_| {
        let opened = held.opened();
        async {
            opened.await;
            cacheable(pattern("new", LARGE))
        }
    })
    .await;
    let cluster = Cluster::start(
        &origin,
        NODES,
        &[
            "routing.degree=2",
            "routing.threshold=1",
            "routing.window=1h",
        ],
    )
    .await;

    let crowd = at_once((0..NODES * 3).map(|client| get(cluster.at(client), "/new")));
    cluster.until_waiting(NODES * 3).await;
    latch.open();

    assert!(
        crowd
            .await
            .iter()
            .all(|answer| answer.body == pattern("new", LARGE))
    );
    assert_eq!(origin.fetches(), 1);
    let bodies = cluster.each("treering_peer_bodies_total").await;
    assert!(bodies.iter().all(|&sent| sent < NODES - 1), "{bodies:?}");
}

#[tokio::test]
async fn an_edge_holds_no_position_and_a_cache_takes_no_clients() {
    let origin = origin_of(100).await;
    let mut cluster = Cluster::start(&origin, 2, &["node.role=cache"]).await;
    let edge = cluster.grow(&["node.role=edge"]).await;

    for page in 0..20 {
        assert_eq!(get(edge, &format!("/{page}")).await.trail().len(), 2);
    }

    assert_eq!(cluster.each("treering_origin_requests_total").await[2], 0);
    assert_eq!(get(cluster.at(0), "/0").await.status, 421);
}

#[tokio::test]
async fn nodes_that_each_take_the_other_for_the_root_both_answer() {
    let origin = origin_of(100).await;
    let mut cluster = Cluster::start(&origin, 1, &[]).await;
    cluster.grow(&["cluster.seed=another"]).await;
    let visits = || (0..40).flat_map(|page| [0, 1].map(|node| (node, format!("/{page}"))));

    let answers = at_once(visits().map(|(node, path)| get(cluster.at(node), &path))).await;

    for (answer, (_, path)) in answers.iter().zip(visits()) {
        assert_eq!(answer.body, pattern(&path, 100));
    }
    // Nodes that agreed on every root would have fetched each URL once.
    assert!(origin.fetches() > 40);
}

#[tokio::test]
async fn a_peer_with_other_rules_shares_nothing() {
    let origin = origin_of(100).await;
    let mut cluster = Cluster::start(&origin, 1, &[]).await;
    cluster.grow(&["cache.set_cookie=store"]).await;
    let edge = cluster.at(cluster.root("/page").await + 1);

    let answer = get(edge, "/page").await;

    assert_eq!((answer.status, answer.trail().len()), (200, 1));
    assert_eq!(cluster.total("treering_rule_conflicts_total").await, 1);
}

#[tokio::test]
async fn the_store_stays_within_its_limit_and_still_admits_a_new_url() {
    let origin = origin_of(LARGE).await;
    let cluster = Cluster::start(&origin, 1, &["memory.limit=1MiB"]).await;
    for visit in 0..120 {
        get(cluster.at(0), &format!("/{}", visit / 3)).await;
    }

    get(cluster.at(0), "/new").await;

    assert!(get(cluster.at(0), "/new").await.is_hit());
    let stored = cluster.total("treering_store_bytes").await;
    assert!((800_000..=1 << 20).contains(&stored), "{stored}");
}
