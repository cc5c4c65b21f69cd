//! Stale copies, while the origin is asked again or fails (RFC 5861).

use std::time::Instant;

use crate::support::client::{at_once, get};
use crate::support::cluster::{SHAPES, Shape};
use crate::support::eventually;
use crate::support::origin::{Desk, Origin, Reply, cacheable, reply};

/// A response that is stale as it arrives.
fn old(directives: &str) -> Reply {
    reply(
        200,
        &[
            &format!("cache-control: max-age=60, {directives}"),
            "age: 60",
            "etag: \"1\"",
        ],
        "old",
    )
}

#[tokio::test]
async fn the_cluster_refreshes_once_while_everyone_gets_the_old_copy() {
    for shape in SHAPES {
        let (origin, mut desk) = Desk::open().await;
        let cluster = shape.start(&origin, &[]).await;
        desk.serve(get(cluster.at(0), "/"), old("stale-while-revalidate=600"))
            .await;

        for _ in 0..4 {
            for answer in at_once(cluster.crowd(14, "/")).await {
                assert_eq!(answer.text(), "old");
            }
        }
        let refresh = desk.next().await.answer(cacheable("new"));

        assert_eq!(refresh.header("if-none-match"), Some("\"1\""));
        eventually("every node has the new version", async || {
            at_once(cluster.crowd(7, "/"))
                .await
                .iter()
                .all(|answer| answer.text() == "new")
        })
        .await;
        assert_eq!(origin.fetches(), 2);
    }
}

#[tokio::test]
async fn a_failing_origin_is_retried_with_back_off_while_the_old_copy_stands_in() {
    for shape in SHAPES {
        for window in ["stale-if-error=600", "stale-while-revalidate=600"] {
            let origin = Origin::start(move |seen| async move {
                match seen.number {
                    0 => old(window),
                    // Its lifetime must not let it displace the copy.
                    _ if window.contains("error") => {
                        reply(503, &["cache-control: max-age=600"], "")
                    }
                    _ => reply(503, &[], ""),
                }
            })
            .await;
            let cluster = shape.start(&origin, &[]).await;
            get(cluster.at(0), "/").await;

            let began = Instant::now();
            for call in cluster.crowd(60, "/") {
                let answer = call.await;
                assert_eq!((answer.status, answer.text()), (200, "old"));
            }

            // The pauses double from one second, so n retries take 2^(n-1) - 1 seconds.
            let most = (began.elapsed().as_secs() + 1).ilog2() as usize + 1;
            let retries = origin.fetches() - 1;
            assert!(
                (1..=most).contains(&retries),
                "{retries} retries with {window}"
            );
        }
    }
}

#[tokio::test]
async fn waiters_get_the_old_copy_until_the_origin_recovers() {
    for shape in SHAPES {
        let (origin, mut desk) = Desk::open().await;
        let cluster = shape.start(&origin, &[]).await;
        desk.serve(get(cluster.at(0), "/"), old("stale-if-error=600"))
            .await;
        let answers = at_once(cluster.crowd(14, "/"));
        cluster.until_waiting(14).await;

        desk.next().await.answer(reply(500, &[], ""));

        for answer in answers.await {
            assert_eq!(answer.text(), "old");
            assert!(answer.cache_status().contains("detail=stale-if-error"));
        }
        tokio::join!(
            async { desk.next().await.answer(cacheable("new")) },
            eventually("the origin is tried again", async || get(
                cluster.at(1),
                "/"
            )
            .await
            .text()
                == "new"),
        );
    }
}

#[tokio::test]
async fn the_operators_window_yields_to_what_the_origin_forbids() {
    let (origin, mut desk) = Desk::open().await;
    let cluster = Shape::Flat
        .start(&origin, &["cache.stale_if_error=1h"])
        .await;
    for (directive, status) in [
        ("public", 200),
        ("must-revalidate", 503),
        ("s-maxage=60", 503),
        ("stale-if-error=0", 503),
    ] {
        let path = format!("/{directive}");
        desk.serve(get(cluster.at(0), &path), old(directive)).await;
        let (_, answer) = desk
            .serve(get(cluster.at(1), &path), reply(503, &[], ""))
            .await;
        assert_eq!(answer.status, status, "{directive}");
    }
}

#[tokio::test]
async fn one_client_can_neither_evict_a_stale_copy_nor_fake_an_outage() {
    let (origin, mut desk) = Desk::open().await;
    let cluster = Shape::Flat.start(&origin, &["routing.threshold=1"]).await;
    let edge = cluster.edge("/").await;
    desk.serve(get(edge, "/"), old("stale-if-error=600")).await;

    assert_eq!(
        get(edge, "/")
            .with("cache-control: only-if-cached")
            .await
            .status,
        504
    );
    desk.serve(get(edge, "/").with("accept: nonsense"), reply(400, &[], ""))
        .await;

    assert_eq!(
        desk.serve(get(edge, "/"), reply(503, &[], ""))
            .await
            .1
            .text(),
        "old"
    );
}
