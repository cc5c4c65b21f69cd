//! A visitor gets another's bytes only if the origin or the operator said so.

mod checker;
mod model;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use bytes::Bytes;

use crate::support::client::{Call, get};
use crate::support::cluster::Cluster;
use crate::support::files::{LONG_AGO, SLICE, file};
use crate::support::origin::{Desk, Origin, Seen, reply};
use crate::support::pattern;

const LARGE: usize = 4 * SLICE + 1000;
const RANGES: &str = "accept-ranges: bytes";

/// Who the origin takes a request to be from.
fn visitor(seen: &Seen) -> &str {
    let mut fields = ["cookie", "authorization", "x-api-key", "x-who"].into_iter();
    fields
        .find_map(|name| seen.header(name))
        .unwrap_or("nobody")
}

fn own_page(seen: &Seen) -> Bytes {
    visitor(seen).to_owned().into()
}

/// The same request at each of three nodes.
fn everywhere(cluster: &Cluster, path: &str, line: &str) -> Vec<Call> {
    cluster.crowd(3, path).map(|call| call.with(line)).collect()
}

#[tokio::test]
async fn a_copy_that_was_never_fresh_is_not_served_to_a_client_who_accepts_stale_ones() {
    let origin = Origin::start(async |seen| {
        let etag = format!("etag: \"{}\"", visitor(&seen));
        file(
            &seen,
            &["cache-control: max-age=0", &etag],
            &own_page(&seen),
        )
    })
    .await;
    for setting in ["cache.client_reload=false", "cache.client_reload=true"] {
        let cluster = Cluster::start(&origin, 3, &[setting]).await;
        for node in 0..3 {
            get(cluster.at(node), "/").with("cookie: ann").await;
            let stranger = get(cluster.at(node), "/").with("cache-control: max-stale");
            assert_eq!(stranger.await.text(), "nobody");
        }
    }
}

#[tokio::test]
async fn max_stale_counts_only_where_clients_may_reload() {
    let origin = Origin::start(async |seen| {
        let expired = ["cache-control: max-age=60", "age: 100", "etag: \"1\""];
        reply(200, &expired, seen.number.to_string())
    })
    .await;
    for (setting, is_served) in [("false", false), ("true", true)] {
        let setting = format!("cache.client_reload={setting}");
        let cluster = Cluster::start(&origin, 3, &[&setting]).await;
        let edge = cluster.edge("/").await;
        let first = get(edge, "/").await;
        let second = get(edge, "/").with("cache-control: max-stale").await;
        assert_eq!(second.body == first.body, is_served);
    }
}

#[tokio::test]
async fn only_the_origin_can_give_a_stale_window_to_a_copy_that_was_never_fresh() {
    let failing = Arc::new(AtomicBool::new(false));
    let fails = Arc::clone(&failing);
    let origin = Origin::start(move |seen| {
        let status = if fails.load(Relaxed) { 503 } else { 200 };
        let terms = match &*seen.target {
            "/allowed" if status == 200 => "cache-control: max-age=0, stale-if-error=600",
            _ => "cache-control: max-age=0",
        };
        async move { reply(status, &[terms, "etag: \"1\""], own_page(&seen)) }
    })
    .await;
    let file = r#"
        cache.stale_if_error = "1h"
        [[rule]]
        path = "/rule"
        stale_while_revalidate = "1h"
    "#;
    let cluster = Cluster::from_text(&origin, 3, file).await;

    for (path, line, status) in [
        ("/", "cookie: ann", 503),
        ("/rule", "x-who: ann", 503),
        ("/allowed", "cookie: ann", 200),
    ] {
        failing.store(false, Relaxed);
        get(cluster.at(0), path).with(line).await;
        failing.store(true, Relaxed);
        for stranger in everywhere(&cluster, path, "cache-control: stale-if-error=600") {
            assert_eq!(stranger.await.status, status, "{path}");
        }
    }
}

#[tokio::test]
async fn a_date_alone_does_not_confirm_one_visitors_page_for_another() {
    let origin = Origin::start(async |seen| {
        let etag = format!("etag: \"{}\"", visitor(&seen));
        let mut lines = vec!["cache-control: public, no-cache", LONG_AGO];
        // As some origins do, it goes by the date although the tag differs.
        if seen.header("if-modified-since").is_some() {
            return reply(304, &lines, "");
        }
        lines.extend((seen.target == "/tagged").then_some(&*etag));
        file(&seen, &lines, &own_page(&seen))
    })
    .await;
    let cluster = Cluster::start(&origin, 3, &[]).await;

    for path in ["/dated", "/tagged"] {
        for field in ["cookie", "authorization", "x-who"] {
            for name in ["ann", "bob"] {
                for call in everywhere(&cluster, path, &format!("{field}: {name}")) {
                    assert_eq!(call.await.text(), name);
                }
            }
            assert_eq!(get(cluster.at(0), path).await.text(), "nobody");
        }
    }
}

#[tokio::test]
async fn a_date_confirms_a_page_for_the_request_that_fetched_it() {
    let (origin, mut desk) = Desk::open().await;
    let cluster = Cluster::start(&origin, 3, &[]).await;
    let lines = ["cache-control: no-cache", LONG_AGO];
    let ann = |node| get(cluster.at(node), "/").with("cookie: ann");

    desk.serve(ann(0), reply(200, &lines, "Ann's")).await;
    let (seen, again) = desk.serve(ann(1), reply(304, &lines, "")).await;

    assert!(seen.header("if-modified-since").is_some());
    assert_eq!(again.text(), "Ann's");
}

#[tokio::test]
async fn a_private_yes_by_date_does_not_confirm_the_public_page() {
    let origin = Origin::start(async |seen| {
        let terms = match visitor(&seen) {
            "nobody" => "cache-control: max-age=60",
            _ => "cache-control: private",
        };
        file(&seen, &[terms, "age: 100", LONG_AGO], &own_page(&seen))
    })
    .await;
    let cluster = Cluster::start(&origin, 3, &[]).await;

    get(cluster.at(0), "/").await;

    assert_eq!(
        get(cluster.at(0), "/").with("cookie: ann").await.text(),
        "ann"
    );
}

#[tokio::test]
async fn no_lifetime_is_guessed_for_a_request_with_anything_like_a_credential() {
    let origin = Origin::start(async |seen| {
        reply(
            200,
            &["cache-control: public", LONG_AGO],
            seen.number.to_string(),
        )
    })
    .await;
    let cluster = Cluster::start(&origin, 3, &["cache.heuristic_with_cookie=true"]).await;

    for (field, is_shared) in [
        ("x-api-key", false),
        ("apikey", false),
        ("private-token", false),
        ("x-session-id", false),
        ("x_auth_user", false),
        ("x-amz-security-token", false),
        ("cf-access-jwt-assertion", false),
        ("authorization", false),
        ("cookie", true),
        ("user-agent", true),
        ("sec-fetch-user", true),
        ("x-request-id", true),
    ] {
        let path = format!("/{field}");
        let first = get(cluster.at(0), &path).with(&format!("{field}: 1")).await;
        let stranger = get(cluster.at(1), &path).await;
        assert_eq!(stranger.body == first.body, is_shared, "{field}");
    }
}

#[tokio::test]
async fn a_link_with_a_query_gets_a_lifetime_from_a_rule_but_not_from_a_guess() {
    let expired = Arc::new(AtomicBool::new(false));
    let has_expired = Arc::clone(&expired);
    let origin = Origin::start(move |_| {
        let status = if has_expired.load(Relaxed) { 403 } else { 200 };
        async move { reply(status, &[LONG_AGO], "") }
    })
    .await;
    let rule = "[[rule]]\npath = '/rule'\ndefault_lifetime = '1h'";
    let cluster = Cluster::from_text(&origin, 3, rule).await;

    for (path, status) in [("/a?sig=1", 403), ("/a", 200), ("/rule?v=1", 200)] {
        expired.store(false, Relaxed);
        cluster.warm(path).await;
        expired.store(true, Relaxed);
        for call in cluster.crowd(3, path) {
            assert_eq!(call.await.status, status, "{path}");
        }
    }
}

#[tokio::test]
async fn each_visitor_gets_their_own_slices_of_a_file_that_has_one_length_and_date_for_all() {
    let origin = Origin::start(async |seen| {
        let terms: &[&str] = match &*seen.target {
            "/varies" => &["cache-control: max-age=600", "vary: Cookie"],
            _ => &["cache-control: no-cache"],
        };
        let lines = [terms, &[RANGES, LONG_AGO]].concat();
        file(&seen, &lines, &pattern(visitor(&seen), LARGE))
    })
    .await;
    let cluster = Cluster::start(&origin, 3, &[]).await;

    for path in ["/varies", "/never-fresh"] {
        for (node, name) in ["ann", "bob", "ann"].into_iter().enumerate() {
            let call = get(cluster.at(node), path).with(&format!("cookie: {name}"));
            assert!(call.await.body == pattern(name, LARGE), "{path} {name}");
        }
        assert!(get(cluster.at(0), path).await.body == pattern("nobody", LARGE));
    }
    let fetches = origin.fetches();
    get(cluster.at(0), "/varies").with("cookie: bob").await;
    assert_eq!(origin.fetches(), fetches);
}

#[tokio::test]
async fn a_private_slice_does_not_become_part_of_the_public_file() {
    let origin = Origin::start(async |seen| {
        let terms = match visitor(&seen) {
            "nobody" => "cache-control: max-age=600",
            _ => "cache-control: private",
        };
        file(
            &seen,
            &[terms, RANGES, LONG_AGO],
            &pattern(visitor(&seen), LARGE),
        )
    })
    .await;
    let cluster = Cluster::start(&origin, 3, &[]).await;
    get(cluster.at(0), "/").with("range: bytes=0-9").await;

    let ann = get(cluster.at(1), "/").with("cookie: ann");
    let ann = ann.with("range: bytes=5000000-5000009").await;

    assert_eq!(ann.body, pattern("ann", LARGE)[5_000_000..5_000_010]);
    assert!(get(cluster.at(2), "/").await.body == pattern("nobody", LARGE));
}
