//! The disk behind a memory that is too small.

use tempfile::tempdir;

use crate::support::client::{at_once, get};
use crate::support::cluster::Cluster;
use crate::support::origin::{Origin, cacheable};
use crate::support::{eventually, pattern};

const SIZE: usize = 64 * 1024;
const PAGES: usize = 60;

#[tokio::test]
async fn what_memory_evicts_is_served_from_disk_to_clients_and_to_a_new_root() {
    let origin = Origin::start(|seen| async move { cacheable(pattern(&seen.target, SIZE)) }).await;
    let folder = tempdir().unwrap();
    let path = format!("disk.path={}", folder.path().display());
    let mut cluster = Cluster::start(&origin, 0, &["memory.limit=1MiB"]).await;
    cluster.grow(&[&path]).await;
    let paths: Vec<_> = (0..PAGES).map(|page| format!("/{page}")).collect();
    for (stored, path) in paths.iter().enumerate() {
        get(cluster.at(0), path).await;
        eventually("the copy is on disk", async || {
            cluster
                .total(r#"treering_store_objects{tier="disk"}"#)
                .await
                == stored + 1
        })
        .await;
    }
    assert!(cluster.total("treering_store_evictions_total").await > PAGES / 2);

    for path in &paths {
        for answer in at_once((0..3).map(|_| get(cluster.at(0), path))).await {
            assert!(answer.is_hit() && answer.body == pattern(path, SIZE));
        }
    }
    let newcomer = cluster.grow(&[]).await;
    for path in &paths {
        assert!(get(newcomer, path).await.body == pattern(path, SIZE));
    }

    assert_eq!(origin.fetches(), PAGES);
}
