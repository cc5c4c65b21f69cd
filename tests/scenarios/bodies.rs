//! Bodies on their way through the tree: shared, slow, huge or cut.

use std::time::{Duration, Instant};

use futures_util::future::join_all;
use hyper::body::Incoming;

use crate::support::client::{Answer, Call, call, get};
use crate::support::cluster::{Cluster, SHAPES, Shape};
use crate::support::origin::{Desk, Feed, Origin, cacheable, reply};
use crate::support::{eventually, pattern, until_in_time};

const FRESH: &str = "cache-control: max-age=600";
const MIB: usize = 1024 * 1024;
/// A flight then keeps 1 MiB.
const LITTLE_MEMORY: &str = "memory.limit=3MiB";
/// More than the sockets and peer links on the way can buffer.
const HUGE: usize = 14 * MIB;

/// Opens `count` downloads that share one fetch, whose body is yet to be written.
async fn downloads(
    cluster: &Cluster,
    desk: &mut Desk,
    count: usize,
    headers: &[&str],
) -> (Vec<Answer<Incoming>>, Feed) {
    tokio::join!(join_all(cluster.crowd(count, "/").map(Call::open)), async {
        cluster.until_waiting(count).await;
        desk.next().await.stream(headers)
    })
}

#[tokio::test]
async fn every_waiter_has_the_first_half_before_the_second_is_sent() {
    for shape in SHAPES {
        let (origin, mut desk) = Desk::open().await;
        let cluster = shape.start(&origin, &[]).await;
        let (mut readers, feed) = downloads(&cluster, &mut desk, 8, &[FRESH]).await;

        feed.send("first").await;
        readers.push(get(cluster.at(1), "/").open().await);
        for reader in &mut readers {
            assert_eq!(reader.read(5).await, "first");
        }
        feed.send("second").await;
        drop(feed);

        for reader in readers {
            assert_eq!(reader.rest().await.unwrap().text(), "second");
        }
        assert_eq!(origin.fetches(), 1);
    }
}

#[tokio::test]
async fn a_first_client_that_leaves_or_stalls_holds_nobody_up() {
    for (shape, leaves) in [
        (Shape::Flat, false),
        (Shape::Deep, false),
        (Shape::Deep, true),
    ] {
        let (origin, mut desk) = Desk::open().await;
        let cluster = shape.start(&origin, &[]).await;
        let (body, edge) = (pattern("body", 6 * MIB), cluster.edge("/").await);
        let asked = async { desk.next().await.stream(&[FRESH]) };
        let (first, feed) = tokio::join!(get(edge, "/").open(), asked);
        feed.send(body.slice(..MIB)).await;
        let others =
            join_all([edge, cluster.at(0), cluster.at(2)].map(|at| get(at, "/").open())).await;

        let stalled = (!leaves).then_some(first);
        feed.send(body.slice(MIB..)).await;
        drop(feed);

        for reader in others.into_iter().chain(stalled) {
            assert!(reader.rest().await.unwrap().body == body);
        }
        assert_eq!(origin.fetches(), 1);
    }
}

#[tokio::test]
async fn a_download_may_outlast_every_timeout_while_it_moves_but_not_fall_silent() {
    until_in_time(async || {
        let (origin, mut desk) = Desk::open().await;
        let cluster = Shape::Deep.start(&origin, &["timeouts.silence=3s"]).await;
        let mut moved = Instant::now();
        let (mut readers, feed) = downloads(&cluster, &mut desk, 4, &[FRESH]).await;

        for _ in 0..40 {
            feed.send("x").await;
            tokio::time::sleep(Duration::from_millis(100)).await;
            // A byte may reach the root one turn late, so two turns must fit in the timeout.
            if moved.elapsed() >= Duration::from_millis(1500) {
                return None;
            }
            moved = Instant::now();
        }
        for reader in &mut readers {
            assert_eq!(reader.read(40).await.len(), 40);
        }

        for reader in readers {
            assert!(reader.rest().await.is_err());
        }
        assert_eq!(origin.fetches(), 1);
        Some(())
    })
    .await;
}

#[tokio::test]
async fn a_cut_body_is_an_error_for_everyone_and_is_stored_nowhere() {
    for shape in SHAPES {
        let (origin, mut desk) = Desk::open().await;
        let cluster = shape.start(&origin, &["routing.threshold=1"]).await;
        for (headers, count) in [
            (&[FRESH, "etag: \"1\""][..], 8),
            (&[FRESH, "content-length: 10"], 8),
            (&["cache-control: private"], 1),
        ] {
            let (mut readers, feed) = downloads(&cluster, &mut desk, count, headers).await;
            feed.send("first").await;
            for reader in &mut readers {
                reader.read(5).await;
            }

            feed.cut().await;

            for reader in readers {
                assert!(reader.rest().await.is_err(), "{headers:?}");
            }
            cluster.until_idle().await;
            assert_eq!(cluster.holders("/").await, [""; 0]);
        }
        assert_eq!(origin.fetches(), 3);
    }
}

#[tokio::test]
async fn a_reader_left_behind_by_a_huge_body_resumes_only_within_one_version() {
    let body = pattern("huge", HUGE);
    for (shape, etag_now) in [
        (Shape::Flat, "\"1\""),
        (Shape::Deep, "\"1\""),
        (Shape::Flat, "\"2\""),
    ] {
        let (origin, mut desk) = Desk::open().await;
        let cluster = shape.start(&origin, &[LITTLE_MEMORY]).await;
        let headers = [FRESH, "etag: \"1\"", &format!("content-length: {HUGE}")];
        let (mut readers, feed) = downloads(&cluster, &mut desk, 2, &headers).await;
        let (slow, fast) = (readers.remove(0), readers.remove(0));
        feed.send(body.clone()).await;

        assert!(fast.rest().await.unwrap().body == body);
        assert!(
            cluster
                .each("treering_flight_bytes")
                .await
                .iter()
                .all(|&held| held < 4 * MIB)
        );
        let slow = tokio::select! {
            slow = slow.rest() => slow,
            () = serve_ranges(&mut desk, &body, etag_now) => unreachable!(),
        };

        let intact = slow.ok().map(|slow| slow.body == body);
        assert_eq!(intact, (etag_now == "\"1\"").then_some(true));
        assert_eq!(cluster.holders("/").await, [""; 0]);
    }
}

#[tokio::test]
async fn a_lone_reader_may_pause_a_huge_download() {
    let body = pattern("huge", HUGE);
    let (origin, mut desk) = Desk::open().await;
    let cluster = Shape::Flat
        .start(&origin, &[LITTLE_MEMORY, "timeouts.silence=3s"])
        .await;
    let (mut readers, feed) = downloads(&cluster, &mut desk, 1, &[FRESH, "etag: \"1\""]).await;
    feed.send(body.clone()).await;

    cluster.until_idle().await;
    eventually("the pause pins no memory", async || {
        cluster.total("treering_flight_bytes").await == 0
    })
    .await;

    tokio::select! {
        answer = readers.remove(0).rest() => assert!(answer.unwrap().body == body),
        () = serve_ranges(&mut desk, &body, "\"1\"") => unreachable!(),
    }
}

/// Answers requests for the rest of `body`, for ever.
async fn serve_ranges(desk: &mut Desk, body: &bytes::Bytes, etag: &str) {
    loop {
        let request = desk.next().await;
        let range = request.seen.header("range").unwrap();
        let from: usize = range["bytes=".len()..range.len() - 1].parse().unwrap();
        let range = format!(
            "content-range: bytes {from}-{}/{}",
            body.len() - 1,
            body.len()
        );
        request.answer(reply(
            206,
            &[&range, &format!("etag: {etag}")],
            body.slice(from..),
        ));
    }
}

#[tokio::test]
async fn a_head_fills_the_cache_for_the_get_that_follows() {
    for shape in SHAPES {
        let origin = Origin::start(async |_| cacheable("the body")).await;
        let cluster = shape.start(&origin, &[]).await;
        for node in 0..7 {
            let head = call("HEAD", cluster.at(node), "/").await;
            assert_eq!(
                (head.header("content-length"), head.text()),
                (Some("8"), "")
            );
            assert_eq!(get(cluster.at(node), "/").await.text(), "the body");
        }
        let methods: Vec<_> = origin.seen().into_iter().map(|seen| seen.method).collect();
        assert_eq!(methods, ["HEAD", "GET"]);
    }
}

#[tokio::test]
async fn ranges_are_cut_from_one_full_fetch() {
    for shape in SHAPES {
        let origin =
            Origin::start(async |_| reply(200, &[FRESH, "etag: \"1\""], "0123456789")).await;
        let cluster = shape.start(&origin, &[]).await;
        for (range, version, expected) in [
            ("2-4", 1, (206, Some("bytes 2-4/10"), "234")),
            ("-99", 1, (206, Some("bytes 0-9/10"), "0123456789")),
            ("10-", 1, (416, Some("bytes */10"), "")),
            ("2-4", 0, (200, None, "0123456789")),
        ] {
            for call in cluster.crowd(7, "/") {
                let call = call.with(&format!("range: bytes={range}"));
                let answer = call.with(&format!("if-range: \"{version}\"")).await;
                assert_eq!(
                    (answer.status, answer.header("content-range"), answer.text()),
                    expected
                );
            }
        }
        assert_eq!(origin.fetches(), 1);
        assert_eq!(origin.seen()[0].header("range"), None);
    }
}
