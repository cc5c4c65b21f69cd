//! Large files: fetched, stored and routed in slices.

use std::sync::{Arc, LazyLock, Mutex};

use bytes::Bytes;
use serde_json::json;

use crate::support::client::{at_once, call, get};
use crate::support::cluster::Cluster;
use crate::support::files::{self, SLICE};
use crate::support::origin::{Origin, Reply, Seen, reply, streamed};
use crate::support::pattern;

const SIZE: usize = 5 * SLICE + 1000;
const PUBLIC: [&str; 3] = [
    "cache-control: max-age=600",
    "accept-ranges: bytes",
    "surrogate-key: films",
];

static VERSIONS: LazyLock<[Bytes; 2]> =
    LazyLock::new(|| ["old", "new"].map(|seed| pattern(seed, SIZE)));
/// Longer than all that is read ahead for a client who pauses.
static LONG: LazyLock<[Bytes; 2]> =
    LazyLock::new(|| ["old", "new"].map(|seed| pattern(seed, 12 * SLICE)));

fn file(seen: &Seen, body: &Bytes, etag: &str, headers: &[&str]) -> Reply {
    files::file(seen, &[headers, &[&format!("etag: {etag}")]].concat(), body)
}

/// A file server, and the index in `VERSIONS` that it serves.
async fn file_server(headers: &'static [&str]) -> (Origin, Arc<Mutex<usize>>) {
    let version = Arc::new(Mutex::new(0));
    let current = Arc::clone(&version);
    let origin = Origin::start(move |seen| {
        let version = *current.lock().unwrap();
        async move {
            file(
                &seen,
                &VERSIONS[version],
                &format!("\"v{version}\""),
                headers,
            )
        }
    });
    (origin.await, version)
}

fn ranges(origin: &Origin) -> Vec<String> {
    let seen = origin.seen();
    let mut ranges: Vec<_> = seen
        .iter()
        .map(|seen| seen.header("range").unwrap_or("all").to_owned())
        .collect();
    ranges.sort();
    ranges
}

fn range_of(slice: usize) -> String {
    format!(
        "bytes={}-{}",
        slice * SLICE,
        ((slice + 1) * SLICE).min(SIZE) - 1
    )
}

#[tokio::test]
async fn a_file_that_every_node_downloads_costs_one_fetch() {
    let (origin, _) = file_server(&PUBLIC).await;
    let cluster = Cluster::start(&origin, 3, &[]).await;

    let answers = at_once((0..3).map(|node| get(cluster.at(node), "/film"))).await;

    assert!(
        answers
            .iter()
            .all(|answer| answer.status == 200 && answer.body == VERSIONS[0])
    );
    assert_eq!(ranges(&origin), ["all"]);
    let head = call("HEAD", cluster.at(1), "/film").await;
    assert_eq!(head.header("content-length"), Some(&*SIZE.to_string()));
}

#[tokio::test]
async fn a_range_fetches_only_the_slices_that_it_touches() {
    let (origin, _) = file_server(&PUBLIC).await;
    let cluster = Cluster::start(&origin, 3, &[]).await;
    let part = async |node, first: usize, last: usize| {
        let answer = get(cluster.at(node), "/film")
            .with(&format!("range: bytes={first}-{last}"))
            .await;
        assert_eq!(answer.status, 206);
        assert_eq!(
            answer.header("content-range"),
            Some(&*format!("bytes {first}-{last}/{SIZE}"))
        );
        assert!(answer.body == VERSIONS[0][first..=last]);
    };

    part(0, 2 * SLICE + 50, 2 * SLICE + 149).await;
    assert_eq!(ranges(&origin), [range_of(2)]);
    part(1, 3 * SLICE - 1, 3 * SLICE).await;
    assert_eq!(ranges(&origin), [range_of(2), range_of(3)]);
    assert_eq!(origin.seen()[1].header("if-range"), Some("\"v0\""));

    let beyond = get(cluster.at(2), "/film")
        .with(&format!("range: bytes={SIZE}-"))
        .await;
    assert_eq!((beyond.status, origin.fetches()), (416, 2));
    let suffix = get(cluster.at(2), "/film").with("range: bytes=-10").await;
    assert_eq!(suffix.body, VERSIONS[0][SIZE - 10..]);
}

#[tokio::test]
async fn a_change_between_slices_breaks_the_transfer_and_a_retry_succeeds() {
    let (origin, version) = file_server(&PUBLIC).await;
    let cluster = Cluster::start(&origin, 3, &[]).await;
    get(cluster.at(0), "/film")
        .with("range: bytes=0-2097151")
        .await;
    *version.lock().unwrap() = 1;

    let mut answer = get(cluster.at(1), "/film").open().await;

    let begun = answer.read(1000).await;
    assert!(VERSIONS[0].starts_with(&begun));
    assert!(answer.rest().await.is_err());
    assert!(get(cluster.at(1), "/film").await.body == VERSIONS[1]);
}

#[tokio::test]
async fn a_change_that_shows_before_the_first_byte_costs_the_client_nothing() {
    let (origin, version) = file_server(&PUBLIC).await;
    let cluster = Cluster::start(&origin, 3, &[]).await;
    get(cluster.at(0), "/film").with("range: bytes=0-9").await;
    *version.lock().unwrap() = 1;

    let answer = get(cluster.at(1), "/film")
        .with("range: bytes=5000000-5000099")
        .await;

    assert_eq!(answer.body, VERSIONS[1][5_000_000..5_000_100]);
    assert_eq!(answer.header("etag"), Some("\"v1\""));
}

#[tokio::test]
async fn a_hard_purge_removes_every_slice_and_a_soft_one_costs_a_revalidation() {
    let (origin, _) = file_server(&PUBLIC).await;
    let cluster = Cluster::start(&origin, 3, &[]).await;
    let url = format!("{}/film", origin.url());
    get(cluster.at(0), "/film").await;

    for (purge, cost) in [
        (json!({"url": url, "soft": true}), vec!["all".to_owned()]),
        (json!({"url": url}), vec![range_of(2), range_of(4)]),
        (json!({"tag": "films"}), vec![range_of(2), range_of(4)]),
    ] {
        let before = origin.fetches();
        assert_eq!(cluster.purge(1, purge.clone()).await.status, 200);
        for first in [2 * SLICE, 4 * SLICE] {
            let range = format!("range: bytes={first}-{}", first + 9);
            let part = get(cluster.at(2), "/film").with(&range).await;
            assert_eq!(part.body, VERSIONS[0][first..first + 10]);
        }
        let seen = origin.seen();
        let asked = seen[before..]
            .iter()
            .map(|it| it.header("range").unwrap_or("all"));
        assert_eq!(asked.collect::<Vec<_>>(), cost, "{purge}");
    }
}

#[tokio::test]
async fn a_file_may_be_larger_than_any_nodes_memory() {
    let (origin, _) = file_server(&PUBLIC).await;
    let cluster = Cluster::start(&origin, 3, &["memory.limit=8MiB"]).await;

    assert!(get(cluster.at(0), "/film").await.body == VERSIONS[0]);

    assert!(
        cluster
            .each("treering_store_bytes")
            .await
            .iter()
            .all(|&bytes| bytes <= 8 << 20)
    );
    assert!(cluster.total("treering_store_bytes").await >= SLICE);
}

#[tokio::test]
async fn a_private_file_is_never_sliced() {
    let (origin, _) = file_server(&["cache-control: private", "accept-ranges: bytes"]).await;
    let cluster = Cluster::start(&origin, 3, &[]).await;

    assert!(get(cluster.at(0), "/film").await.body == VERSIONS[0]);
    assert_eq!(ranges(&origin), ["all"]);
    let part = get(cluster.at(1), "/other")
        .with("range: bytes=5000000-5000099")
        .await;

    assert_eq!(
        (part.status, &part.body[..]),
        (206, &VERSIONS[0][5_000_000..5_000_100])
    );
    assert_eq!(cluster.total("treering_store_objects").await, 0);
}

#[tokio::test]
async fn origins_without_ranges_or_a_strong_validator_still_work() {
    let origin = Origin::start(async |seen| match &*seen.target {
        "/weak" => file(&seen, &VERSIONS[0], "W/\"v\"", &PUBLIC),
        "/no-ranges" => reply(
            200,
            &["cache-control: max-age=600", "etag: \"v\""],
            VERSIONS[0].clone(),
        ),
        _ => reply(
            200,
            &[&PUBLIC[..], &["etag: \"v\""]].concat(),
            VERSIONS[0].clone(),
        ),
    })
    .await;
    let cluster = Cluster::start(&origin, 3, &[]).await;

    for path in ["/weak", "/no-ranges", "/offers-ranges-and-ignores-them"] {
        let part = get(cluster.at(0), path)
            .with("range: bytes=5000000-5000099")
            .await;
        assert_eq!(part.body, VERSIONS[0][5_000_000..5_000_100], "{path}");
        assert!(get(cluster.at(1), path).await.body == VERSIONS[0], "{path}");
    }
}

#[tokio::test]
async fn a_file_arrives_whole_from_servers_that_tag_it_differently() {
    let origin = Origin::start(async |seen| {
        file(
            &seen,
            &VERSIONS[0],
            &format!("\"{}\"", seen.number),
            &PUBLIC,
        )
    })
    .await;
    let cluster = Cluster::start(&origin, 3, &[]).await;

    for answer in at_once(cluster.crowd(3, "/cold")).await {
        assert!(answer.body == VERSIONS[0]);
    }
    get(cluster.at(0), "/begun").with("range: bytes=0-9").await;
    assert!(get(cluster.at(1), "/begun").await.body == VERSIONS[0]);

    // For a while it is stored whole.
    let (before, fetches) = (ranges(&origin), origin.fetches());
    for call in cluster.crowd(3, "/begun") {
        assert!(call.await.body == VERSIONS[0]);
    }
    let is_range = |range: &&String| *range != "all";
    let count = |ranges: &[String]| ranges.iter().filter(is_range).count();
    assert_eq!(count(&ranges(&origin)), count(&before));
    assert!(origin.fetches() <= fetches + 1);
}

#[tokio::test]
async fn a_download_outlives_its_link() {
    for (range, first) in [
        ("accept: */*", 0),
        ("range: bytes=0-", 0),
        ("range: bytes=3000000-", 3_000_000),
    ] {
        let origin = Origin::start(async |seen| match seen.number {
            0 => file(&seen, &VERSIONS[0], "\"v0\"", &PUBLIC),
            _ => reply(403, &[], "expired"),
        })
        .await;
        let cluster = Cluster::start(&origin, 3, &[]).await;

        let answer = get(cluster.edge("/film").await, "/film").with(range).await;

        assert!(answer.body == VERSIONS[0][first..], "{range}");
    }
}

#[tokio::test]
async fn a_download_outlives_its_link_after_a_head() {
    let origin = Origin::start(async |seen| match seen.number {
        0 | 1 => file(&seen, &VERSIONS[0], "\"v0\"", &PUBLIC),
        _ => reply(403, &[], "expired"),
    })
    .await;
    let cluster = Cluster::start(&origin, 3, &[]).await;

    call("HEAD", cluster.at(0), "/film?sig=1").await;

    assert!(get(cluster.at(0), "/film?sig=1").await.body == VERSIONS[0]);
}

#[tokio::test]
async fn a_link_that_has_expired_is_refused_rather_than_cut_again_and_again() {
    let origin = Origin::start(async |seen| match seen.number {
        0 => file(&seen, &VERSIONS[0], "\"v0\"", &PUBLIC),
        _ => reply(403, &[], "expired"),
    })
    .await;
    let cluster = Cluster::start(&origin, 3, &[]).await;
    get(cluster.at(0), "/film").with("range: bytes=0-9").await;

    assert!(get(cluster.at(0), "/film").attempt().await.is_err());

    assert_eq!(get(cluster.at(0), "/film").await.status, 403);
}

#[tokio::test]
async fn a_first_response_that_breaks_off_goes_on_by_range() {
    let origin = Origin::start(async |seen| {
        if seen.number > 0 {
            return file(&seen, &VERSIONS[0], "\"v0\"", &PUBLIC);
        }
        let length = format!("content-length: {SIZE}");
        let (reply, feed) = streamed(200, &[&PUBLIC[..], &["etag: \"v0\"", &length]].concat());
        tokio::spawn(async move {
            feed.send(VERSIONS[0].slice(..SLICE + 1000)).await;
            feed.cut().await;
        });
        reply
    })
    .await;
    let cluster = Cluster::start(&origin, 3, &[]).await;

    assert!(get(cluster.at(0), "/film").await.body == VERSIONS[0]);
}

#[tokio::test]
async fn a_reader_who_starts_further_on_takes_nothing_from_the_first() {
    let origin = Origin::start(async |seen| match seen.number {
        0 => file(&seen, &LONG[0], "\"v0\"", &PUBLIC),
        _ => reply(403, &[], "expired"),
    })
    .await;
    let cluster = Cluster::start(&origin, 3, &[]).await;
    let first = get(cluster.at(0), "/film").open().await;

    // How far the first reader has come depends on the size of sockets' buffers.
    for start in (3..12).step_by(3).map(|slice| slice * SLICE) {
        let range = format!("range: bytes={start}-{}", start + 9);
        let part = get(cluster.at(1), "/film").with(&range).await;
        assert_eq!(part.body, LONG[0][start..start + 10]);
    }

    assert!(first.rest().await.unwrap().body == LONG[0]);
}

#[tokio::test]
async fn a_purge_during_a_download_joins_no_two_versions_that_have_one_tag() {
    for (range, start) in [("accept: */*", 0), ("range: bytes=100-", 100)] {
        for next in [0, 1] {
            let origin = Origin::start(move |seen| async move {
                file(&seen, &LONG[next * seen.number.min(1)], "\"v\"", &PUBLIC)
            })
            .await;
            let cluster = Cluster::start(&origin, 3, &[]).await;
            let mut download = get(cluster.at(0), "/film").with(range).open().await;
            let begun = download.read(1000).await;

            cluster.purge(1, json!({"all": true})).await;

            match download.rest().await {
                Ok(rest) => assert!([begun, rest.body].concat() == LONG[0][start..]),
                Err(_) => assert_eq!(next, 1, "an unchanged file was cut"),
            }
        }
    }
}
