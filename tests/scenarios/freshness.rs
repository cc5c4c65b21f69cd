//! Age, revalidation, and what a client may ask of the cache.

use std::time::{Duration, Instant};

use crate::support::client::{at_once, get};
use crate::support::cluster::{SHAPES, Shape};
use crate::support::origin::{Desk, Origin, cacheable, reply};

const FRESH: &str = "cache-control: max-age=600";
const ETAG: &str = "etag: \"1\"";
/// Fields of a response that is stale as it arrives.
const STALE: [&str; 3] = [FRESH, "age: 600", ETAG];

#[tokio::test]
async fn clients_with_a_current_validator_get_304_from_one_full_fetch() {
    for shape in SHAPES {
        let origin = Origin::start(async |_| reply(200, &[FRESH, ETAG], "page")).await;
        let cluster = shape.start(&origin, &[]).await;

        let calls = cluster
            .crowd(20, "/")
            .map(|call| call.with("if-none-match: \"1\""));
        for answer in at_once(calls).await {
            assert_eq!((answer.status, answer.header("etag")), (304, Some("\"1\"")));
        }

        assert_eq!(get(cluster.at(0), "/").await.text(), "page");
        assert_eq!(origin.fetches(), 1);
        assert_eq!(origin.seen()[0].header("if-none-match"), None);
    }
}

#[tokio::test]
async fn one_304_renews_every_copy_and_cannot_spoil_the_body() {
    for shape in SHAPES {
        let (origin, mut desk) = Desk::open().await;
        let cluster = shape.start(&origin, &["routing.threshold=1"]).await;
        let unfit = [
            ETAG,
            "content-length: 2",
            "content-encoding: gzip",
            "edition: 2",
        ];
        for (fetched, status) in [
            (reply(200, &STALE, "page"), None),
            (reply(304, &unfit, ""), Some("\"1\"")),
        ] {
            let answers = at_once(cluster.crowd(14, "/"));
            cluster.until_waiting(14).await;
            assert_eq!(
                desk.next().await.answer(fetched).header("if-none-match"),
                status
            );
            for answer in answers.await {
                assert_eq!((answer.status, answer.text()), (200, "page"));
            }
            cluster.until_idle().await;
        }

        for answer in at_once(cluster.crowd(7, "/")).await {
            assert!(answer.is_hit());
            assert_eq!(
                (answer.text(), answer.header("edition")),
                ("page", Some("2"))
            );
            assert_eq!(answer.header("content-encoding"), None);
        }
    }
}

#[tokio::test]
async fn a_revalidation_moves_no_body_between_nodes() {
    let (origin, mut desk) = Desk::open().await;
    let cluster = Shape::Flat.start(&origin, &["routing.threshold=1"]).await;
    let edge = cluster.edge("/").await;
    desk.serve(get(edge, "/"), reply(200, &STALE, "page")).await;

    let (_, answer) = desk.serve(get(edge, "/"), reply(304, &[ETAG], "")).await;

    assert_eq!(answer.text(), "page");
    assert!(answer.cache_status().contains("fwd=stale; fwd-status=304"));
    assert_eq!(cluster.total("treering_peer_bodies_total").await, 1);
}

#[tokio::test]
async fn a_304_about_another_version_leads_to_a_full_fetch() {
    let (origin, mut desk) = Desk::open().await;
    let cluster = Shape::Deep.start(&origin, &[]).await;
    desk.serve(get(cluster.at(0), "/"), reply(200, &STALE, "old"))
        .await;

    let answer = get(cluster.at(1), "/").spawn();
    desk.next().await.answer(reply(304, &["etag: \"2\""], ""));
    let again = desk.next().await.answer(cacheable("new"));

    assert_eq!(again.header("if-none-match"), None);
    assert_eq!(answer.await.unwrap().text(), "new");
}

#[tokio::test]
async fn age_adds_up_so_that_all_copies_turn_stale_together() {
    let origin = Origin::start(async |seen| match seen.number {
        0 => reply(
            200,
            &["cache-control: max-age=60, must-revalidate", "age: 57"],
            "old",
        ),
        _ => cacheable("new"),
    })
    .await;
    let cluster = Shape::Deep.start(&origin, &["routing.threshold=1"]).await;
    let began = Instant::now();
    get(cluster.at(0), "/").await;
    let fetched = Instant::now();
    // A copy does not age on its way between two nodes. The time spent in requests bounds that loss.
    let mut in_transit = fetched - began;

    // Each node takes its copy at another time. The passing of time is what is tested.
    for node in 0..7 {
        tokio::time::sleep_until((fetched + Duration::from_millis(400) * node).into()).await;
        let asked = Instant::now();
        let answer = get(cluster.at(node as usize), "/").await;
        in_transit += asked.elapsed();

        let least = 57 + (asked - fetched).saturating_sub(in_transit).as_secs();
        let most = 57 + began.elapsed().as_secs();
        let age: u64 = answer.header("age").unwrap().parse().unwrap();
        match answer.text() {
            "old" => assert!((least..=most).contains(&age), "{answer:?}"),
            _ => assert!(most >= 60, "fetched again while fresh: {answer:?}"),
        }
    }
    tokio::time::sleep_until((fetched + Duration::from_secs(3) + in_transit).into()).await;

    for answer in at_once(cluster.crowd(7, "/")).await {
        assert_eq!(answer.text(), "new");
    }
}

#[tokio::test]
async fn a_reload_reaches_the_origin_only_if_the_operator_allows_it() {
    for (allowed, versions) in [(false, ["0", "0", "0"]), (true, ["1", "2", "3"])] {
        let origin = Origin::start(async |seen| cacheable(seen.number.to_string())).await;
        let cluster = Shape::Deep
            .start(&origin, &[&format!("cache.client_reload={allowed}")])
            .await;
        get(cluster.at(0), "/")
            .with("cache-control: no-cache")
            .await;
        assert_eq!(origin.seen()[0].header("cache-control").is_some(), allowed);
        cluster.warm("/").await;

        let edge = cluster.edge("/").await;
        let reloads = [
            "cache-control: no-cache",
            "cache-control: max-age=0",
            "pragma: no-cache",
        ];
        for (reload, version) in reloads.into_iter().zip(versions) {
            assert_eq!(get(edge, "/").with(reload).await.text(), version);
        }
    }
}

#[tokio::test]
async fn no_lifetime_is_guessed_for_a_request_with_a_cookie_unless_allowed() {
    for (allowed, second) in [(false, "1"), (true, "0")] {
        let modified = "last-modified: Wed, 01 Jan 2020 00:00:00 GMT";
        let origin =
            Origin::start(
                move |seen| async move { reply(200, &[modified], seen.number.to_string()) },
            )
            .await;
        let cluster = Shape::Flat
            .start(
                &origin,
                &[&format!("cache.heuristic_with_cookie={allowed}")],
            )
            .await;

        let first = get(cluster.at(0), "/").with("cookie: ann").await;

        assert_eq!(first.cache_status().contains("detail=cookie"), !allowed);
        assert_eq!(get(cluster.at(1), "/").await.text(), second);
        assert_eq!(get(cluster.at(2), "/").await.text(), second);
    }
}

#[tokio::test]
async fn cdn_cache_control_overrides_cache_control() {
    let origin = Origin::start(async |seen| match &*seen.target {
        "/kept" => reply(
            200,
            &["cdn-cache-control: max-age=600", "cache-control: no-store"],
            "",
        ),
        _ => reply(200, &["cdn-cache-control: no-store", FRESH], ""),
    })
    .await;
    let cluster = Shape::Flat.start(&origin, &[]).await;

    cluster.warm("/kept").await;
    assert_eq!(origin.fetches(), 1);
    cluster.warm("/passed").await;
    assert_eq!(origin.fetches(), 1 + 9);
}

#[tokio::test]
async fn only_if_cached_never_reaches_the_origin() {
    for shape in SHAPES {
        let origin = Origin::start(async |seen| match &*seen.target {
            "/stored" => cacheable(""),
            _ => reply(200, &["cache-control: no-store"], ""),
        })
        .await;
        let cluster = shape.start(&origin, &[]).await;
        get(cluster.at(0), "/stored").await;
        cluster.warm("/uncacheable").await;
        let before = origin.fetches();

        for (path, status) in [("/stored", 200), ("/cold", 504), ("/uncacheable", 504)] {
            for call in cluster.crowd(7, path) {
                assert_eq!(
                    call.with("cache-control: only-if-cached").await.status,
                    status,
                    "{path}"
                );
            }
        }
        assert_eq!(origin.fetches(), before);
    }
}

#[tokio::test]
async fn the_origins_clock_may_be_wrong() {
    let origin = Origin::start(async |seen| {
        let (now, minutes) = (std::time::SystemTime::now(), Duration::from_secs(120));
        let clock = if seen.target.contains("slow") {
            now - minutes
        } else {
            now + minutes
        };
        let lifetime = match seen.target.contains("expires") {
            true => format!("expires: {}", httpdate::fmt_http_date(clock + minutes / 2)),
            false => "cache-control: max-age=60".into(),
        };
        let date = format!("date: {}", httpdate::fmt_http_date(clock));
        reply(200, &[&date, &lifetime], "page")
    })
    .await;
    let cluster = Shape::Flat.start(&origin, &[]).await;

    for path in ["/slow", "/fast", "/slow/expires", "/fast/expires"] {
        cluster.warm(path).await;
    }

    assert_eq!(origin.fetches(), 4);
}
