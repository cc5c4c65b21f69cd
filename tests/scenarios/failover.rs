//! Losing a peer in the middle of a request. A node that is dropped says nothing to anyone.

use std::time::Duration;

use crate::support::client::{at_once, get};
use crate::support::cluster::Cluster;
use crate::support::origin::{Desk, Latch, Origin, Seen, cacheable, reply, streamed};
use crate::support::{eventually, pattern};

const FRESH: &str = "cache-control: max-age=600";
const HALF: usize = 100_000;

async fn kill_root(cluster: &mut Cluster, path: &str) {
    let root = cluster.root(path).await;
    drop(cluster.nodes.remove(root));
}

#[tokio::test]
async fn all_nodes_replace_a_dead_root_with_the_one_that_gossip_will_name() {
    // Side by side, since each waits seconds for gossip to give the root up.
    let each = ["routing.entry=adaptive", "routing.entry=leaf"].map(async |entry| {
        let (origin, mut desk) = Desk::open().await;
        let settings = [entry, "routing.degree=2", "routing.threshold=100"];
        let mut cluster = Cluster::start(&origin, 6, &settings).await;
        desk.serve(get(cluster.at(0), "/page"), cacheable("page"))
            .await;

        kill_root(&mut cluster, "/page").await;
        let answers = at_once((0..30).map(|node| get(cluster.at(node), "/page")));
        cluster.until_waiting(30).await;
        desk.next().await.answer(cacheable("page"));

        assert!(answers.await.iter().all(|answer| answer.text() == "page"));
        assert_eq!(origin.fetches(), 2, "{entry}");
        cluster.settle().await;
        let heir = cluster.root("/page").await;
        assert_eq!(cluster.holders("/page").await, [cluster.nodes[heir].name()]);
    });
    futures_util::future::join_all(each).await;
}

#[tokio::test]
async fn those_who_wait_on_a_root_that_dies_share_one_new_fetch() {
    let origin = Origin::start(|seen: Seen| async move {
        if seen.number == 0 {
            Latch::default().opened().await;
        }
        cacheable("page")
    })
    .await;
    let mut cluster = Cluster::start(&origin, 4, &[]).await;
    let root = cluster.root("/page").await;
    let answers = at_once((0..9).map(|turn| get(cluster.at(root + 1 + turn % 3), "/page")));
    cluster.until_waiting(9).await;

    kill_root(&mut cluster, "/page").await;

    assert!(answers.await.iter().all(|answer| answer.text() == "page"));
    assert_eq!(origin.fetches(), 2);
}

/// Two clients read half of a body, and then its root dies. The origin sends the validator `first`
/// with that half and `second` ever after. Returns whether each client got the whole.
async fn cut_halfway(first: &'static str, second: &'static str) -> Vec<bool> {
    let origin = Origin::start(move |seen: Seen| async move {
        let whole = pattern("body", 2 * HALF);
        if seen.number > 0 {
            return reply(200, &[FRESH, second], whole);
        }
        let (reply, feed) = streamed(200, &[FRESH, first]);
        tokio::spawn(async move {
            feed.send(whole.slice(..HALF)).await;
            Latch::default().opened().await;
        });
        reply
    })
    .await;
    let mut cluster = Cluster::start(&origin, 3, &[]).await;
    let root = cluster.root("/file").await;
    let mut downloads = Vec::new();
    for edge in [root + 1, root + 2] {
        let mut download = get(cluster.at(edge), "/file").open().await;
        downloads.push((download.read(HALF).await, download));
    }

    kill_root(&mut cluster, "/file").await;

    let mut outcomes = Vec::new();
    for (half, download) in downloads {
        let whole = download.rest().await.map(|rest| [half, rest.body].concat());
        assert!(
            whole
                .iter()
                .all(|whole| *whole == pattern("body", 2 * HALF))
        );
        outcomes.push(whole.is_ok());
    }
    for node in 0..2 {
        assert!(get(cluster.at(node), "/file").await.body == pattern("body", 2 * HALF));
    }
    assert_eq!(origin.fetches(), 2);
    outcomes
}

#[tokio::test]
async fn a_body_cut_by_a_dying_peer_resumes_under_a_strong_validator() {
    assert_eq!(cut_halfway("etag: \"1\"", "etag: \"1\"").await, [true; 2]);
}

#[tokio::test]
async fn a_body_cut_by_a_dying_peer_is_otherwise_an_error() {
    for (first, second) in [
        ("etag: \"1\"", "etag: \"2\""),
        ("etag: W/\"1\"", "etag: W/\"1\""),
        ("x-etag: none", "x-etag: none"),
    ] {
        assert_eq!(cut_halfway(first, second).await, [false; 2], "{first}");
    }
}

#[tokio::test]
async fn a_body_too_large_to_keep_resumes_by_range() {
    const SIZE: usize = 1 << 20;
    let origin = Origin::start(|seen: Seen| async move {
        let (whole, cut) = (pattern("body", SIZE), SIZE / 2);
        if seen.header("range") == Some(&format!("bytes={cut}-")) {
            let range = format!("content-range: bytes {cut}-{}/{SIZE}", SIZE - 1);
            return reply(206, &["etag: \"1\"", &range], whole.slice(cut..));
        }
        let (reply, feed) = streamed(200, &[FRESH, "etag: \"1\""]);
        tokio::spawn(async move {
            feed.send(whole.slice(..cut)).await;
            Latch::default().opened().await;
        });
        reply
    })
    .await;
    let mut cluster = Cluster::start(&origin, 3, &["memory.limit=1MiB"]).await;
    let edge = cluster.at(cluster.root("/file").await + 1);
    let mut download = get(edge, "/file").open().await;
    let half = download.read(SIZE / 2).await;

    kill_root(&mut cluster, "/file").await;

    let rest = download.rest().await.unwrap().body;
    assert!([half, rest].concat() == pattern("body", SIZE));
}

#[tokio::test]
async fn a_peer_that_waits_for_a_slow_origin_is_not_taken_for_dead() {
    let origin = Origin::start(|_| async {
        // Over twice the peer timeout. There is no event to wait for: nothing must happen.
        tokio::time::sleep(Duration::from_secs(4)).await;
        cacheable("late")
    })
    .await;
    let cluster = Cluster::start(&origin, 3, &["cluster.peer_timeout=1500ms"]).await;
    let edge = cluster.at(cluster.root("/slow").await + 1);

    assert_eq!(get(edge, "/slow").await.text(), "late");

    assert_eq!(cluster.total("treering_failovers_total").await, 0);
    assert_eq!(origin.fetches(), 1);
}

#[tokio::test]
async fn two_nodes_that_each_take_the_other_for_the_root_are_both_answered() {
    let (origin, latch) = Origin::held_up("page").await;
    let mut cluster = Cluster::start(&origin, 2, &[]).await;
    cluster.grow(&["cluster.seed=another"]).await;
    let mut disputed = String::new();
    for page in 0.. {
        assert!(page < 500, "the two seeds place every URL alike");
        disputed = format!("/{page}");
        let theirs = get(cluster.admin(2), &format!("/v1/explain?url={disputed}")).await;
        if cluster.root(&disputed).await == 2 && theirs.json()["root"] == "n0" {
            break;
        }
    }

    let answers = at_once([0, 2].map(|node| get(cluster.at(node), &disputed)));
    eventually("both wait", async || {
        origin.fetches() + cluster.total("treering_waiters").await == 2
    })
    .await;
    latch.open();

    assert!(answers.await.iter().all(|answer| answer.text() == "page"));
}
