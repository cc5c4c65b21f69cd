//! gRPC, two-way streams and watches, and the timeouts that spare them.

use std::time::Duration;

use http::HeaderMap;
use tokio::sync::mpsc;

use super::*;
use crate::support::origin::{Feed, Latch};
use crate::support::{in_time, until_in_time};

const GRPC: [&str; 2] = ["content-type: application/grpc+proto", "te: trailers"];
const HASTY: [&str; 3] = [
    "timeouts.request_body=1s",
    "timeouts.silence=1s",
    "timeouts.first_byte=1s",
];
/// Each timeout of [`HASTY`].
const SECOND: Duration = Duration::from_secs(1);

/// Longer than every timeout of [`HASTY`]. There is no event to wait for: nothing must happen.
async fn outlast_timeouts() {
    tokio::time::sleep(Duration::from_millis(2500)).await;
}

#[tokio::test]
async fn a_call_has_te_and_trailers_both_ways() {
    let origin = Http2.origin(async |request| {
        let te = request.headers().get("te");
        let status = if te.is_some_and(|te| te == "trailers") {
            200
        } else {
            400
        };
        reply(status, &GRPC[..1], "").map(|_| echo(request.into_body()))
    });
    let origin = origin.await;
    let cluster = Cluster::start(&origin, 3, &[Http2.setting()]).await;
    let mut client = Http2.connect(cluster.at(0)).await;
    let (body, feed) = fed();

    let mut response = client.send(request("POST", "/a.B/C", &GRPC, body)).await;

    assert_eq!(response.status(), 200);
    feed.send("message").await;
    let message = next_frame(response.body_mut()).await;
    assert_eq!(message.into_data().unwrap(), "message");
    let trailers = HeaderMap::from_iter([("grpc-status".parse().unwrap(), 5.into())]);
    feed.trailers(trailers.clone()).await;
    let end = next_frame(response.body_mut()).await;
    assert_eq!(end.into_trailers().unwrap(), trailers);
}

#[tokio::test]
async fn a_two_way_stream_may_be_slow_and_quiet() {
    let each = PROTOCOLS.map(async |protocol| {
        let origin =
            protocol.origin(async |request| http::Response::new(echo(request.into_body())));
        let origin = origin.await;
        let settings = [&HASTY[..], &[protocol.setting()]].concat();
        let cluster = Cluster::start(&origin, 1, &settings).await;
        until_in_time(async || {
            let mut client = protocol.connect(cluster.at(0)).await;
            let (body, feed) = fed();
            let head = client.send(request("POST", "/", &[], body));
            let mut response = in_time(SECOND, head).await?;

            feed.send("hello").await;
            next_frame(response.body_mut()).await;
            outlast_timeouts().await;
            feed.send("again").await;
            drop(feed);

            assert_eq!(all_of(response.into_body()).await.unwrap(), "again");
            Some(())
        })
        .await;
    });
    futures_util::future::join_all(each).await;
}

#[tokio::test]
async fn a_call_may_wait_for_its_first_message_without_holding_up_others() {
    let origin = Http2.origin(async |request| {
        let message = all_of(request.into_body()).await;
        reply(200, &GRPC[..1], message.unwrap_or_default())
    });
    let origin = origin.await;
    let settings = [&HASTY[..], &[Http2.setting(), "limits.origin_fetches=1"]].concat();
    until_in_time(async || {
        let cluster = Cluster::start(&origin, 1, &settings).await;
        let mut client = Http2.connect(cluster.at(0)).await;
        let (body, feed) = fed();
        let head = client.start(request("POST", "/a.B/C", &GRPC, body)).await;

        outlast_timeouts().await;
        let other = call("POST", cluster.at(0), "/").body("other");
        assert_eq!(in_time(SECOND, other).await?.text(), "other");
        feed.send("late").await;
        drop(feed);

        let echoed = in_time(SECOND, async { all_of(head.await.into_body()).await });
        assert_eq!(echoed.await?.unwrap(), "late");
        Some(())
    })
    .await;
}

#[tokio::test]
async fn a_call_that_its_client_cancels_is_cancelled_at_the_origin() {
    let (calls, mut called) = mpsc::unbounded_channel();
    let origin = Http2.origin(move |_| {
        let (alive, watched) = tokio::sync::oneshot::channel::<()>();
        calls.send(watched).unwrap();
        async move {
            let _alive = alive;
            std::future::pending().await
        }
    });
    let origin = origin.await;
    let cluster = Cluster::start(&origin, 1, &[Http2.setting()]).await;
    let mut client = Http2.connect(cluster.at(0)).await;

    let head = client
        .start(request("POST", "/", &GRPC, whole("watch")))
        .await;
    let watched = called.recv().await.unwrap();
    drop(head);

    let ended = tokio::time::timeout(crate::support::TIMEOUT, watched).await;
    assert!(ended.is_ok(), "the origin still serves it");
}

#[tokio::test]
async fn a_watch_may_be_quiet_but_neither_a_page_nor_what_is_shared() {
    let (feeds, mut fed) = mpsc::unbounded_channel::<Feed>();
    let origin = Origin::start(move |seen| {
        let kind = format!("content-type: {}", seen.header("accept").unwrap());
        let terms = format!("cache-control: {}", seen.header("terms").unwrap());
        let (reply, feed) = streamed(200, &[&kind, &terms]);
        feeds.send(feed).unwrap();
        async { reply }
    });
    let origin = origin.await;
    let cluster = Cluster::start(&origin, 3, &["timeouts.silence=1s"]).await;
    let mut open = Vec::new();
    for (method, kind, terms, survives) in [
        ("POST", "application/grpc-web", "private", true),
        ("GET", "application/json", "no-cache, private", true),
        ("GET", "application/x-ndjson", "no-store", true),
        ("GET", "text/plain", "no-cache, private", true),
        ("GET", "application/json", "max-age=600", false),
        ("GET", "text/html", "private", false),
        ("POST", "text/html", "private", false),
    ] {
        let path = format!("/{}", open.len());
        let watch = call(method, cluster.edge(&path).await, &path)
            .with(&format!("accept: {kind}"))
            .with(&format!("terms: {terms}"));
        open.push((watch.open().await, fed.recv().await.unwrap(), survives));
    }

    outlast_timeouts().await;

    for (watch, feed, survives) in open {
        // The others stay silent until they are cut, however late the node's timer runs.
        if survives {
            feed.send("event").await;
            drop(feed);
        }
        let head = format!("{:?}", watch.headers);
        let body = watch.rest().await.ok().map(|answer| answer.body);
        assert_eq!(body, survives.then_some("event".into()), "{head}");
    }
}

#[tokio::test]
async fn an_upload_that_stalls_gets_408_and_is_not_the_origins_fault() {
    let each = [
        (Http1, Http2, &[][..]),
        (Http2, Http2, &[]),
        (Http2, Http1, &[]),
        // Only an origin that can speak gRPC makes a call of it.
        (Http2, Http1, &GRPC),
    ];
    let each = each.map(async |(near, far, fields)| {
        until_in_time(async || {
            let begun = Latch::default();
            let at_origin = begun.clone();
            let origin = far.origin(move |request| {
                let begun = at_origin.clone();
                async move {
                    let mut body = request.into_body();
                    body.frame().await;
                    begun.open();
                    match body.collect().await {
                        Ok(_) => reply(200, &[], ""),
                        Err(_) => reply(400, &[], ""),
                    }
                }
            });
            let origin = origin.await;
            let settings = [
                "timeouts.request_body=1s",
                "timeouts.first_byte=300ms",
                far.setting(),
            ];
            let cluster = Cluster::start(&origin, 1, &settings).await;
            let mut client = near.connect(cluster.at(0)).await;
            let (body, feed) = fed();
            feed.send("start").await;

            // Until the upload has reached the origin, the wait counts against `first_byte`.
            let head = client.start(request("POST", "/", fields, body)).await;
            in_time(Duration::from_millis(300), begun.opened()).await?;

            assert_eq!(head.await.status(), 408, "{near:?} to {far:?}");
            assert_eq!(origin_faults(&cluster).await, 0);
            Some(())
        })
        .await;
    });
    futures_util::future::join_all(each).await;
}
