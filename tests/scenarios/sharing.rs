//! Who may share a fetch or a copy, and who must not.

use std::collections::HashSet;

use crate::support::client::{at_once, get};
use crate::support::cluster::{SHAPES, Shape};
use crate::support::origin::{Desk, Origin, cacheable, reply};

const FRESH: &str = "cache-control: max-age=600";
const NO_STORE: &str = "cache-control: no-store";

#[tokio::test]
async fn uncacheable_answers_are_fetched_side_by_side_until_the_url_turns_cacheable() {
    for shape in SHAPES {
        let (origin, mut desk) = Desk::open().await;
        let cluster = shape.start(&origin, &[]).await;
        let own = |number: usize| reply(200, &[NO_STORE], number.to_string());

        let answers = at_once(cluster.crowd(20, "/"));
        cluster.until_waiting(20).await;
        desk.next().await.answer(own(0));
        for (number, request) in (1..).zip(desk.take(19).await) {
            request.answer(own(number));
        }
        let bodies: HashSet<_> = answers.await.into_iter().map(|it| it.body).collect();
        assert_eq!(bodies.len(), 20);

        // None of these waits for another's answer.
        let later = at_once(cluster.crowd(20, "/"));
        for request in desk.take(20).await {
            request.answer(cacheable("public"));
        }
        later.await;
        for answer in at_once(cluster.crowd(20, "/")).await {
            assert_eq!(answer.text(), "public");
        }
        assert_eq!(origin.fetches(), 40);
    }
}

#[tokio::test]
async fn a_cookie_goes_to_those_whom_the_setting_names() {
    for shape in SHAPES {
        // The setting; then fetches, clients with a cookie, and different cookies.
        for (mode, expected) in [
            ("pass", (8, 8, 8)),
            ("strip", (1, 1, 1)),
            ("store", (1, 8, 1)),
        ] {
            let (origin, mut desk) = Desk::open().await;
            let cluster = shape
                .start(&origin, &[&format!("cache.set_cookie={mode}")])
                .await;

            let answers = at_once(cluster.crowd(8, "/"));
            cluster.until_waiting(8).await;
            for number in 0..expected.0 {
                let cookie = format!("set-cookie: id={number}");
                desk.next()
                    .await
                    .answer(reply(200, &[FRESH, &cookie], "page"));
            }

            let answers = answers.await;
            let cookies: Vec<_> = answers
                .iter()
                .filter_map(|it| it.header("set-cookie"))
                .collect();
            let different = cookies.iter().collect::<HashSet<_>>().len();
            assert_eq!((origin.fetches(), cookies.len(), different), expected);
        }
    }
}

#[tokio::test]
async fn personal_fields_reach_only_the_request_that_caused_them() {
    for shape in SHAPES {
        let (origin, mut desk) = Desk::open().await;
        let cluster = shape.start(&origin, &["cache.set_cookie=strip"]).await;
        let first = get(cluster.edge("/").await, "/").spawn();
        let request = desk.next().await;
        let others = at_once(cluster.crowd(7, "/"));
        cluster.until_waiting(8).await;

        let fields = ["x-user", "x-token", "set-cookie"];
        let directives = r#"cache-control: max-age=600, private="X-User", no-cache="x-token""#;
        let lines = [directives, "x-user: ann", "x-token: ann", "set-cookie: ann"];
        request.answer(reply(200, &lines, "page"));

        let first = first.await.unwrap();
        assert_eq!(fields.map(|name| first.header(name)), [Some("ann"); 3]);
        let mut others = others.await;
        others.extend(at_once(cluster.crowd(7, "/")).await);
        for other in others {
            assert_eq!(other.text(), "page");
            assert_eq!(fields.map(|name| other.header(name)), [None; 3]);
        }
    }
}

#[tokio::test]
async fn an_answer_to_authorization_is_shared_only_if_it_says_so() {
    for shape in SHAPES {
        let origin = Origin::start(async |seen| {
            let public = seen.target == "/public";
            let terms = if public {
                "cache-control: public, max-age=600"
            } else {
                FRESH
            };
            reply(
                200,
                &[terms],
                seen.header("authorization").unwrap_or("nobody").to_owned(),
            )
        })
        .await;
        let cluster = shape.start(&origin, &[]).await;
        let signed_in = |path| {
            let calls = cluster.crowd(8, path).enumerate();
            calls.map(|(user, call)| call.with(&format!("authorization: {}", user / 2)))
        };

        // The second round finds the anonymous page stored.
        for _ in 0..2 {
            for (user, answer) in at_once(signed_in("/")).await.iter().enumerate() {
                assert_eq!(answer.text(), (user / 2).to_string());
            }
            for answer in at_once(cluster.crowd(8, "/")).await {
                assert_eq!(answer.text(), "nobody");
            }
        }
        assert_eq!(origin.fetches(), 8 + 1 + 8);

        for call in signed_in("/public") {
            assert_eq!(call.await.text(), "0");
        }
    }
}

#[tokio::test]
async fn the_waiters_of_a_failed_fetch_do_not_try_again() {
    for shape in SHAPES {
        let (origin, mut desk) = Desk::open().await;
        let cluster = shape.start(&origin, &[]).await;
        let answers = at_once(cluster.crowd(20, "/"));
        cluster.until_waiting(20).await;

        let personal = reply(503, &["cache-control: private"], "sorry, Ann");
        desk.next().await.answer(personal);

        let answers = answers.await;
        assert!(answers.iter().all(|answer| answer.status == 503));
        assert_eq!(
            answers
                .iter()
                .filter(|it| it.text() == "sorry, Ann")
                .count(),
            1
        );
        assert_eq!(origin.fetches(), 1);
        assert_eq!(cluster.total("treering_failovers_total").await, 0);
    }
}

#[tokio::test]
async fn one_client_cannot_switch_sharing_off() {
    let (origin, mut desk) = Desk::open().await;
    let cluster = Shape::Deep.start(&origin, &[]).await;
    for (line, status) in [
        ("authorization: ann", 200),
        ("cookie: id=ann", 200),
        ("accept: trouble", 500),
        ("accept: nonsense", 400),
        ("accept: too much", 429),
    ] {
        let path = format!("/{}", line.replace(' ', ""));
        for call in cluster.crowd(7, &path) {
            desk.serve(call.with(line), reply(status, &[NO_STORE], "own"))
                .await;
        }

        let answers = at_once(cluster.crowd(14, &path));
        cluster.until_waiting(14).await;
        desk.next().await.answer(cacheable("public"));
        assert!(answers.await.iter().all(|answer| answer.text() == "public"));
    }
}

#[tokio::test]
async fn anonymous_waiters_regroup_after_a_private_answer_to_a_cookie() {
    for shape in SHAPES {
        let (origin, mut desk) = Desk::open().await;
        let cluster = shape.start(&origin, &[]).await;
        let ann = get(cluster.edge("/").await, "/")
            .with("cookie: ann")
            .spawn();
        let request = desk.next().await;
        let others = at_once(cluster.crowd(12, "/"));
        cluster.until_waiting(13).await;

        request.answer(reply(200, &["cache-control: private"], "Ann's"));
        desk.next().await.answer(cacheable("public"));

        assert_eq!(ann.await.unwrap().text(), "Ann's");
        assert!(others.await.iter().all(|answer| answer.text() == "public"));
        assert_eq!(origin.fetches(), 2);
    }
}

#[tokio::test]
async fn an_answer_that_arrives_stale_serves_its_waiters_unless_it_has_no_lifetime() {
    for shape in SHAPES {
        let (origin, mut desk) = Desk::open().await;
        let cluster = shape.start(&origin, &[]).await;
        for (terms, fetches) in [("max-age=1", 1), ("no-cache", 12)] {
            let before = origin.fetches();
            let answers = at_once(cluster.crowd(12, &format!("/{terms}")));
            cluster.until_waiting(12).await;
            let lines = [&format!("cache-control: {terms}"), "age: 5", "etag: \"1\""];
            desk.next().await.answer(reply(200, &lines, "page"));
            for _ in 1..fetches {
                desk.next().await.answer(reply(200, &lines, "page"));
            }
            assert!(answers.await.iter().all(|answer| answer.text() == "page"));
            assert_eq!(origin.fetches() - before, fetches);
        }
    }
}
