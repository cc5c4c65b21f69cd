//! The disk behind a memory that is too small.

use bytes::Bytes;
use tempfile::tempdir;

use crate::support::client::{at_once, get};
use crate::support::cluster::Cluster;
use crate::support::origin::{Origin, cacheable, reply, streamed};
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

#[tokio::test]
async fn a_file_larger_than_memory_is_stored_though_its_origin_serves_no_ranges() {
    let film = pattern("film", 30_000_000);
    let served = film.clone();
    let origin = Origin::start(move |seen| {
        let fields: &[&str] = match &*seen.target {
            "/tagged" => &["cache-control: max-age=600", "etag: \"1\""],
            "/weak" => &["cache-control: max-age=600", "etag: W/\"1\""],
            "/lying" => &[
                "cache-control: max-age=600",
                "etag: \"1\"",
                "accept-ranges: bytes",
            ],
            _ => &["cache-control: max-age=600"],
        };
        std::future::ready(reply(200, fields, served.clone()))
    })
    .await;
    let folders = [(); 3].map(|()| tempdir().unwrap());
    let mut cluster = Cluster::start(&origin, 0, &["memory.limit=24MiB"]).await;
    for folder in &folders {
        cluster
            .grow(&[&format!("disk.path={}", folder.path().display())])
            .await;
    }

    for (fetched, path) in ["/bare", "/tagged", "/weak", "/lying"]
        .into_iter()
        .enumerate()
    {
        if path != "/bare" {
            let end = get(cluster.at(0), path)
                .with("range: bytes=29000000-29000009")
                .await;
            assert_eq!(end.body, film[29_000_000..29_000_010]);
        }
        for _ in 0..2 {
            for answer in at_once(cluster.crowd(3, path)).await {
                assert!(answer.body == film);
            }
        }
        assert_eq!(origin.fetches(), fetched + 1, "{path}");
    }
}

/// Sends `film` in chunks, with no validator.
async fn chunking(film: &Bytes) -> Origin {
    let film = film.clone();
    Origin::start(move |_| {
        let ((reply, feed), film) = (streamed(200, &["cache-control: max-age=600"]), film.clone());
        tokio::spawn(async move {
            for chunk in film.chunks(100_000) {
                feed.send(film.slice_ref(chunk)).await;
            }
        });
        std::future::ready(reply)
    })
    .await
}

#[tokio::test]
async fn a_file_larger_than_memory_is_stored_though_it_states_no_length() {
    let film = pattern("film", 30_000_000);
    let origin = chunking(&film).await;
    let folders = [(); 3].map(|()| tempdir().unwrap());
    let mut cluster = Cluster::start(&origin, 0, &["memory.limit=24MiB"]).await;
    for folder in &folders {
        let disk = format!("disk.path={}", folder.path().display());
        cluster.grow(&[&disk]).await;
    }

    assert!(get(cluster.edge("/").await, "/").await.body == film);

    for answer in at_once(cluster.crowd(3, "/")).await {
        assert!(answer.body == film);
        assert_eq!(answer.header("content-length"), Some("30000000"));
    }
    assert_eq!(origin.fetches(), 1);
}

#[tokio::test]
async fn a_reader_that_falls_behind_a_body_with_no_validator_gets_it_whole() {
    let film = pattern("film", 40_000_000);
    let origin = chunking(&film).await;
    let cluster = Cluster::start(&origin, 1, &["memory.limit=24MiB"]).await;
    let open = || get(cluster.at(0), "/").open();
    let (slow, quick) = tokio::join!(open(), open());

    assert!(quick.rest().await.unwrap().body == film);

    assert!(slow.rest().await.unwrap().body == film);
    assert_eq!(origin.fetches(), 2);
}
