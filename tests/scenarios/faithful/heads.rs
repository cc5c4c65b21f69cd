//! A HEAD is sent as one, and followed by a GET only for a small body that can be stored.

use http::Method;

use super::{FRESH, PRIVATE};
use crate::support::client::{at_once, call, get};
use crate::support::cluster::{Cluster, SHAPES};
use crate::support::files::{SLICE, file};
use crate::support::origin::{Desk, Origin, cacheable, reply, streamed};
use crate::support::pattern;

#[tokio::test]
async fn a_link_that_is_signed_for_head_answers_a_head() {
    let origin = Origin::start(async |seen| match (seen.method, &*seen.target) {
        (Method::HEAD, "/fresh?sig=1") => cacheable("12345"),
        (Method::HEAD, _) => reply(200, &["etag: \"1\""], "12345"),
        _ => reply(403, &[], "signed for HEAD"),
    })
    .await;
    let cluster = Cluster::start(&origin, 3, &[]).await;

    for path in ["/plain?sig=1", "/fresh?sig=1"] {
        for node in 0..3 {
            let head = call("HEAD", cluster.at(node), path).await;
            assert_eq!(
                (head.status, head.header("content-length")),
                (200, Some("5"))
            );
            assert_eq!(get(cluster.at(node), path).await.status, 403);
        }
    }
}

#[tokio::test]
async fn a_head_of_a_large_file_moves_no_body() {
    let layer = pattern("layer", 5 * SLICE);
    let origin = Origin::start(move |seen| {
        let (lines, length): (&[&str], _) = match &*seen.target {
            "/sliced" => (&[FRESH, "etag: \"1\"", "accept-ranges: bytes"], 5 * SLICE),
            "/whole" => (&[FRESH], SLICE),
            _ => (&[PRIVATE], SLICE),
        };
        std::future::ready(file(&seen, lines, &layer.slice(..length)))
    })
    .await;
    let cluster = Cluster::start(&origin, 3, &[]).await;

    for (path, length) in [("/whole", SLICE), ("/own", SLICE), ("/sliced", 5 * SLICE)] {
        for node in 0..3 {
            let head = call("HEAD", cluster.at(node), path).await;
            assert_eq!(head.header("content-length"), Some(&*length.to_string()));
        }
    }

    assert!(origin.seen().iter().all(|seen| seen.method == Method::HEAD));
    assert_eq!(origin.fetches(), 3 + 3 + 1);
    assert!(get(cluster.at(0), "/sliced").await.body == pattern("layer", 5 * SLICE));
}

#[tokio::test]
async fn a_crowd_behind_a_head_shares_one_body() {
    for shape in SHAPES {
        let (origin, mut desk) = Desk::open().await;
        let cluster = shape.start(&origin, &[]).await;
        for (path, length) in [("/small", 10), ("/large", SLICE)] {
            let (body, before) = (pattern(path, length), origin.fetches());
            let head = call("HEAD", cluster.edge(path).await, path).spawn();
            let first = desk.next().await;
            let crowd = at_once(cluster.crowd(12, path));
            cluster.until_waiting(13).await;

            assert_eq!(first.answer(cacheable(body.clone())).method, Method::HEAD);
            let second = desk.next().await.answer(cacheable(body.clone()));

            assert_eq!(second.method, Method::GET);
            assert_eq!(head.await.unwrap().status, 200);
            assert!(crowd.await.iter().all(|answer| answer.body == body));
            assert_eq!(origin.fetches() - before, 2);
        }
    }
}

#[tokio::test]
async fn a_head_fetches_no_body_of_unknown_length() {
    let origin = Origin::start(async |_| streamed(200, &[FRESH]).0).await;
    let cluster = Cluster::start(&origin, 3, &[]).await;

    assert_eq!(call("HEAD", cluster.at(0), "/").await.status, 200);

    assert!(origin.seen().iter().all(|seen| seen.method == Method::HEAD));
}
