//! Purges and the bounded log that carries them: what leaves the log is not undone, and what it
//! never named is not lost.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use serde_json::json;
use tempfile::tempdir;

use crate::support::client::{at_once, call, get};
use crate::support::cluster::Cluster;
use crate::support::eventually;
use crate::support::origin::{Origin, Seen, reply};

/// Several times the log of a node with 1 MiB.
const WRITES: usize = 1000;
const ON_DISK: &str = r#"treering_store_objects{tier="disk"}"#;

/// Every page is the number of the version, under a validator that never changes.
async fn origin_with_a_stuck_validator() -> (Origin, Arc<AtomicUsize>) {
    let version = Arc::new(AtomicUsize::new(0));
    let current = Arc::clone(&version);
    let origin = Origin::start(move |seen: Seen| {
        let body = current.load(Ordering::SeqCst).to_string();
        async move {
            let tags = (0..30).map(|tag| format!(" {}-{tag}", seen.target));
            let tags = format!("surrogate-key:{}", tags.collect::<String>());
            let fields = ["cache-control: max-age=600", "etag: \"stuck\"", &tags];
            match seen.header("if-none-match") {
                Some(_) => reply(304, &fields, ""),
                None => reply(200, &fields, body),
            }
        }
    });
    (origin.await, version)
}

async fn node_with_disk(origin: &Origin, folder: &Path) -> Cluster {
    let path = format!("disk.path={}", folder.display());
    Cluster::start(origin, 1, &["memory.limit=1MiB", &path]).await
}

async fn restart(mut node: Cluster, origin: &Origin, folder: &Path) -> Cluster {
    node.nodes.remove(0).drain().await;
    node_with_disk(origin, folder).await
}

async fn store(node: &Cluster, pages: &[String]) {
    for page in pages {
        get(node.at(0), page).await;
    }
    eventually("the copies are on disk", async || {
        node.total(ON_DISK).await == pages.len()
    })
    .await;
}

async fn write_elsewhere(node: SocketAddr) {
    for batch in 0..WRITES / 10 {
        at_once((0..10).map(|n| call("POST", node, &format!("/api/{batch}/{n}")))).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_purge_of_a_copy_on_disk_outlasts_the_log_and_spares_the_others() {
    let ((origin, version), folder) = (origin_with_a_stuck_validator().await, tempdir().unwrap());
    let purged = ["/url", "/prefix/page", "/tagged"];
    let spared: Vec<_> = (0..40).map(|n| format!("/spared/{n}")).collect();
    let others = purged.into_iter().chain(["/soft"]).map(String::from);
    let node = node_with_disk(&origin, folder.path()).await;
    store(&node, &others.chain(spared.clone()).collect::<Vec<_>>()).await;
    let node = restart(node, &origin, folder.path()).await;

    version.store(1, Ordering::SeqCst);
    for what in [
        json!({"url": "http://localhost/url"}),
        json!({"prefix": "http://localhost/prefix/"}),
        json!({"tag": "/tagged-7"}),
        json!({"url": "http://localhost/soft", "soft": true}),
    ] {
        assert_eq!(node.purge(0, what).await.status, 200);
    }
    write_elsewhere(node.at(0)).await;
    // A start sweeps at once, however long the last sweep would have rested.
    let node = restart(node, &origin, folder.path()).await;
    eventually("the sweeps have removed the purged copies", async || {
        node.total(ON_DISK).await == spared.len() + 1
    })
    .await;
    let node = restart(node, &origin, folder.path()).await;

    for page in purged {
        assert_eq!(get(node.at(0), page).await.text(), "1", "{page}");
    }
    let before = origin.fetches();
    for page in &spared {
        assert!(get(node.at(0), page).await.is_hit(), "{page}");
    }
    assert_eq!(get(node.at(0), "/soft").await.text(), "0");
    assert_eq!(origin.fetches(), before + 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_member_that_missed_more_than_the_log_keeps_fetches_anew() {
    let ((origin, version), folder) = (origin_with_a_stuck_validator().await, tempdir().unwrap());
    let path = format!("disk.path={}", folder.path().display());
    let mut cluster = Cluster::start(&origin, 0, &["memory.limit=1MiB"]).await;
    cluster.grow(&["node.role=edge"]).await;
    let root = cluster.grow(&[&path]).await;
    get(root, "/page").await;
    cluster.nodes.remove(1).drain().await;

    version.store(1, Ordering::SeqCst);
    let purge = cluster.purge(0, json!({"url": "http://localhost/page"}));
    assert_eq!(purge.await.status, 200);
    write_elsewhere(cluster.at(0)).await;
    let root = cluster.grow(&[&path]).await;

    assert_eq!(cluster.total("treering_mark_gaps_total").await, 1);
    assert_eq!(get(root, "/page").await.text(), "1");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_member_whose_peers_have_all_lost_their_purges_fetches_anew() {
    let ((origin, version), folder) = (origin_with_a_stuck_validator().await, tempdir().unwrap());
    let path = format!("disk.path={}", folder.path().display());
    let mut cluster = Cluster::start(&origin, 0, &[]).await;
    cluster.grow(&["node.role=edge"]).await;
    let root = cluster.grow(&[&path]).await;
    get(root, "/page").await;
    // A purge is confirmed by writing the invalidations to disk, with the list of members.
    cluster.purge(0, json!({"tag": "unused"})).await;
    cluster.nodes.remove(1).drain().await;

    version.store(1, Ordering::SeqCst);
    let purge = cluster.purge(0, json!({"url": "http://localhost/page"}));
    assert_eq!(purge.await.status, 200);
    cluster.nodes.clear();
    let root = cluster.grow(&[&path]).await;

    assert_eq!(get(root, "/page").await.text(), "1");
}
