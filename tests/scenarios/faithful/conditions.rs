//! Conditions are the origin's to judge, unless a copy answers them.

use bytes::Bytes;

use super::{FRESH, PRIVATE};
use crate::support::client::{call, get};
use crate::support::cluster::Cluster;
use crate::support::files::{LONG_AGO, file};
use crate::support::origin::{Desk, Origin, reply};

const SINCE: &str = "if-modified-since: Mon, 01 Jan 2018 00:00:00 GMT";

#[tokio::test]
async fn only_the_origin_says_whether_a_private_page_has_changed() {
    let origin = Origin::start(async |seen| {
        let lines = ["cache-control: private, no-cache", LONG_AGO];
        match seen.target.starts_with("/heeds") {
            true => file(&seen, &lines, &Bytes::from("page")),
            false => reply(200, &lines, "page"),
        }
    })
    .await;
    let cluster = Cluster::start(&origin, 3, &[]).await;

    for (path, status) in [("/ignores", 200), ("/heeds", 304)] {
        for (visitor, line) in ["accept: */*", "cookie: ann"].into_iter().enumerate() {
            for call in cluster.crowd(6, &format!("{path}/{visitor}")) {
                assert_eq!(call.with(SINCE).with(line).await.status, status, "{path}");
            }
        }
    }
}

#[tokio::test]
async fn a_visitor_with_credentials_is_asked_for_once_and_as_the_request_came() {
    let (origin, mut desk) = Desk::open().await;
    let cluster = Cluster::start(&origin, 3, &[]).await;
    let lines = [
        "cookie: ann",
        "cache-control: max-age=0",
        "if-none-match: \"1\"",
        "range: bytes=1-2",
    ];
    let request = get(cluster.edge("/").await, "/");
    let request = lines.iter().fold(request, |call, line| call.with(line));

    let own = reply(200, &[PRIVATE, "etag: \"1\""], "saved");
    let (seen, answer) = desk.serve(request, own).await;

    for (name, value) in lines.map(|line| line.split_once(": ").unwrap()) {
        assert_eq!(seen.header(name), Some(value));
    }
    assert_eq!((answer.status, answer.text()), (200, "saved"));
    assert_eq!(origin.fetches(), 1);
}

#[tokio::test]
async fn conditions_from_visitors_with_cookies_still_fill_the_cache() {
    let origin =
        Origin::start(async |seen| file(&seen, &[FRESH, LONG_AGO], &Bytes::from("style"))).await;
    let cluster = Cluster::start(&origin, 3, &[]).await;

    for call in cluster.crowd(6, "/") {
        assert_eq!(call.with("cookie: ann").with(SINCE).await.status, 304);
    }

    assert_eq!(get(cluster.at(0), "/").await.text(), "style");
    assert_eq!(origin.fetches(), 2);
}

#[tokio::test]
async fn a_tag_that_compression_weakened_matches_in_a_write() {
    let origin = Origin::start(async |seen| {
        let (terms, tag) = match &*seen.target {
            "/validated" => ("cache-control: no-cache", "\"v1\""),
            "/weak" => (FRESH, "W/\"v1\""),
            _ => (FRESH, "\"v1\""),
        };
        let kind = match &*seen.target {
            "/image" => "content-type: image/png",
            _ => "content-type: application/json",
        };
        match seen.header("if-match") {
            None => file(
                &seen,
                &[terms, kind, &format!("etag: {tag}")],
                &vec![b' '; 5000].into(),
            ),
            Some(theirs) if theirs.split(", ").any(|theirs| theirs == tag) => reply(204, &[], ""),
            Some(_) => reply(412, &[], ""),
        }
    })
    .await;
    let cluster = Cluster::start(&origin, 3, &[]).await;
    let put = |node, path, tags: &str| {
        let put = call("PUT", cluster.at(node), path).body("{}");
        put.with(&format!("if-match: {tags}"))
    };

    for path in ["/fresh", "/validated", "/weak"] {
        let read = get(cluster.at(0), path).with("accept-encoding: gzip").await;
        assert_eq!(read.header("etag"), Some("W/\"v1\""));
        // The first write drops the copy, so the others find none.
        for (node, tags) in [(1, "W/\"v1\""), (2, "\"v0\", W/\"v1\""), (0, "W/\"v1\"")] {
            assert_eq!(put(node, path, tags).await.status, 204, "{path}");
        }
        assert_eq!(put(0, path, "W/\"v0\"").await.status, 412);
    }
    assert_eq!(put(0, "/image", "W/\"v1\"").await.status, 412);
}

#[tokio::test]
async fn only_the_origin_says_by_a_date_that_a_page_without_a_lifetime_is_current() {
    let origin = Origin::start(async |seen| {
        let lines = ["cache-control: no-cache", LONG_AGO];
        match &*seen.target {
            "/heeds" => file(&seen, &lines, &Bytes::from("page")),
            _ => reply(200, &lines, "page"),
        }
    })
    .await;
    let cluster = Cluster::start(&origin, 3, &[]).await;

    for (path, status) in [("/ignores", 200), ("/heeds", 304)] {
        get(cluster.at(0), path).await;
        for line in ["user-agent: other", "cookie: bob"] {
            for call in cluster.crowd(3, path) {
                assert_eq!(call.with(line).with(SINCE).await.status, status, "{line}");
            }
        }
    }
}
