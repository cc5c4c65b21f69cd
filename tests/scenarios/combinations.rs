//! Every pair of strategy, placement, links, zones and latency classes, each held to its own
//! promise. Nine clusters cover all the pairs.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use treering::placement::{Member, Placement, Scheme, Seed};

use crate::support::client::{at_once, get};
use crate::support::cluster::Cluster;
use crate::support::origin::{Origin, cacheable};
use crate::support::{eventually, pattern};

const NODES: usize = 12;
const SIZE: usize = 20_000;
const RELAYED: &str = r#"treering_requests_total{outcome="relayed"}"#;
const BETWEEN_REGIONS: &str = r#"treering_zone_crossing_bytes_total{depth="1"}"#;

/// Strategy, placement, links, zones and a latency class.
type Row = [&'static str; 5];

macro_rules! rows {
    ($($name:ident: $row:expr,)*) => {
        const ROWS: &[Row] = &[$($row),*];
        $(#[tokio::test]
        async fn $name() {
            keeps_its_promises($row).await;
        })*
    };
}

rows! {
    trees_on_the_ring: ["tree", "ring", "overlay", "zones", "class"],
    trees_by_rendezvous: ["tree", "rendezvous", "direct", "", ""],
    trees_by_y0: ["tree", "y0", "direct", "zones", "class"],
    one_copy_on_the_ring: ["ring", "ring", "direct", "", ""],
    one_copy_by_rendezvous: ["ring", "rendezvous", "overlay", "zones", "class"],
    one_copy_by_y0: ["ring", "y0", "overlay", "", ""],
    replicas_on_the_ring: ["multihash", "ring", "direct", "zones", ""],
    replicas_by_rendezvous: ["multihash", "rendezvous", "overlay", "", "class"],
    replicas_by_y0: ["multihash", "y0", "direct", "zones", "class"],
}

#[test]
fn the_rows_cover_every_pair() {
    let values = [3, 3, 2, 2, 2];
    for (a, b) in (0..5).flat_map(|a| (0..a).map(move |b| (a, b))) {
        let pairs = BTreeSet::from_iter(ROWS.iter().map(|row| (row[a], row[b])));
        assert_eq!(pairs.len(), values[a] * values[b]);
    }
}

async fn keeps_its_promises([strategy, placement, links, zones, class]: Row) {
    let origin = Origin::start(async |seen| cacheable(pattern(&seen.target, SIZE))).await;
    let mut settings = format!(
        "routing = {{ strategy = '{strategy}', placement = '{placement}', links = '{links}' }}\n\
        multihash = {{ push_above = 2, interval = '250ms', max_replicas = 4 }}\n\
        cluster.seed = 'known'\n"
    );
    if !class.is_empty() {
        settings += "[[latency_class]]\nname = 'fast'\nprefix = '/fast/'\nwithin = '20s'";
    }
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, settings).unwrap();
    let mut cluster = Cluster::from_file(Some(&origin), 0, file.path()).await;
    for node in 0..NODES {
        let weight = format!("node.weight={}", weight(node));
        let zone = format!("node.zone=r{}/z{}", node / 6, node / 3 % 2);
        let own = [&*weight, &*zone];
        cluster
            .grow(&own[..2 - usize::from(zones.is_empty())])
            .await;
    }
    cluster.agree().await;

    // First, while no replica is on its way anywhere.
    if !zones.is_empty() {
        bodies_cross_no_more_than_they_must(&cluster, strategy).await;
    }
    if !class.is_empty() {
        an_object_stays_one_hop_away(&cluster).await;
    }
    roots_follow_the_placement(&cluster, placement).await;
    only_the_overlay_relays(&cluster, links).await;
    a_hot_url_spreads_by_the_strategy(&cluster, strategy).await;
    let fetched = Vec::from_iter(origin.seen().into_iter().map(|seen| seen.target));
    assert_eq!(
        BTreeSet::from_iter(&fetched).len(),
        fetched.len(),
        "{fetched:?}"
    );
}

/// Y0 gives the last node no keys.
fn weight(node: usize) -> f64 {
    if node == NODES - 1 { 0.25 } else { 1.0 }
}

async fn ask_everywhere(cluster: &Cluster, path: &str) {
    for answer in at_once(cluster.crowd(NODES, path)).await {
        assert!(answer.body == pattern(path, SIZE), "{:?}", answer.headers);
    }
}

/// Without trees a zone has no copy of its own, so each request from the other region crosses.
async fn bodies_cross_no_more_than_they_must(cluster: &Cluster, strategy: &str) {
    let (nodes, crossings) = match strategy {
        "tree" => (Vec::from_iter(0..NODES), 1),
        // Too few for a replica.
        _ => (vec![0, 3, 6, 9], 2),
    };
    for path in (0..8).map(|page| format!("/zones/{page}")) {
        at_once(nodes.iter().map(|&node| get(cluster.at(node), &path))).await;
    }
    assert_eq!(cluster.total(BETWEEN_REGIONS).await, 8 * crossings * SIZE);
}

async fn an_object_stays_one_hop_away(cluster: &Cluster) {
    let paths = Vec::from_iter((0..4).map(|page| format!("/fast/{page}")));
    at_once(paths.iter().map(|path| get(cluster.at(0), path))).await;
    eventually("every node follows the plan", async || {
        cluster.each("treering_latency_objects").await == [4; NODES]
    })
    .await;

    let moves = async || {
        let replicas = cluster.total("treering_replicas_pushed_total").await
            + cluster.total("treering_replicas_retired_total").await;
        (replicas, cluster.total(RELAYED).await)
    };
    // While the nodes still measure their distances, the plan may change.
    eventually(
        "the holders answer, and no body goes anywhere else",
        async || {
            let (before, began, mut farthest) = (moves().await, Instant::now(), 0);
            // Long enough for replicas to be reviewed many times.
            while began.elapsed() < Duration::from_secs(2) {
                let calls = paths.iter().flat_map(|path| cluster.crowd(NODES, path));
                let answers = at_once(calls).await;
                farthest = answers
                    .iter()
                    .fold(farthest, |most, it| most.max(it.trail().len()));
            }
            farthest <= 2 && moves().await == before
        },
    )
    .await;
}

async fn roots_follow_the_placement(cluster: &Cluster, placement: &str) {
    let member = |node: usize| Member::new(cluster.nodes[node].name(), weight(node));
    let members = Vec::from_iter((0..NODES).map(member));
    let seed = Seed::new("known");
    let scheme = match placement {
        "ring" => Some(Scheme::Ring),
        "rendezvous" => Some(Scheme::Rendezvous),
        _ => None,
    };
    let expected = scheme.map(|scheme| Placement::new(scheme, seed, &members));
    for page in 0..NODES {
        let path = format!("/roots/{page}");
        let key = cluster.explain(&path).await["key"].take();
        let answer = get(cluster.at(page), &path).await;
        let is_from = |node: usize| answer.trail()[0].starts_with(&format!("\"n{node}\"; fwd="));
        let hash = seed.hash(key.as_str().unwrap().as_bytes());
        let root = match &expected {
            Some(placement) => placement.place(hash, 0).unwrap(),
            // Its ids depend on the order in which the nodes joined.
            None => cluster.root(&path).await,
        };
        assert!(is_from(root), "{:?}", answer.trail());
        assert!(expected.is_some() || root != NODES - 1);
    }
}

async fn only_the_overlay_relays(cluster: &Cluster, links: &str) {
    for page in 0..50 {
        ask_everywhere(cluster, &format!("/links/{page}")).await;
        let has_relayed = cluster.total(RELAYED).await > 0;
        match links {
            "overlay" if has_relayed => return,
            "direct" if page == 3 => return assert!(!has_relayed),
            _ => {}
        }
    }
    panic!("no request is relayed");
}

async fn a_hot_url_spreads_by_the_strategy(cluster: &Cluster, strategy: &str) {
    let copies = match strategy {
        "tree" => NODES,
        "multihash" => 4,
        _ => 1,
    };
    for _ in 0..3 {
        ask_everywhere(cluster, "/hot").await;
    }
    eventually("it has as many copies as promised", async || {
        ask_everywhere(cluster, "/hot").await;
        cluster.holders("/hot").await.len() == copies
    })
    .await;
}
