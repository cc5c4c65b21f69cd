//! URLs whose answers differ by `Vary`.

use crate::support::client::{at_once, get};
use crate::support::cluster::{SHAPES, Shape};
use crate::support::origin::{Desk, Origin, Reply, Seen, reply};

const FRESH: &str = "cache-control: max-age=600";

fn themed(seen: &Seen) -> Reply {
    reply(
        200,
        &[FRESH, "vary: Theme"],
        seen.header("theme").unwrap().to_owned(),
    )
}

#[tokio::test]
async fn waiters_regroup_into_one_fetch_a_variant() {
    for shape in SHAPES {
        let (origin, mut desk) = Desk::open().await;
        let cluster = shape.start(&origin, &[]).await;
        let theme = |index: usize| (index % 8).to_string();
        let calls = cluster.crowd(40, "/").enumerate();
        let answers = at_once(calls.map(|(i, call)| call.with(&format!("theme: {}", theme(i)))));
        cluster.until_waiting(40).await;

        for _ in 0..8 {
            let request = desk.next().await;
            let reply = themed(&request.seen);
            request.answer(reply);
        }

        for (index, answer) in answers.await.iter().enumerate() {
            assert_eq!(answer.text(), theme(index));
        }
        assert_eq!(origin.fetches(), 8);
    }
}

#[tokio::test]
async fn the_oldest_variant_makes_way_at_the_cap() {
    let origin = Origin::start(async |seen| themed(&seen)).await;
    let cluster = Shape::Flat.start(&origin, &["cache.max_variants=2"]).await;
    let root = cluster.at(cluster.root("/").await);

    let mut hits = Vec::new();
    for theme in ["a", "b", "c", "b", "c", "a"] {
        let answer = get(root, "/").with(&format!("theme: {theme}")).await;
        assert_eq!(answer.text(), theme);
        hits.push(answer.is_hit());
    }

    assert_eq!(hits, [false, false, false, true, true, false]);
}

#[tokio::test]
async fn one_offer_in_many_spellings_costs_one_fetch_and_nobody_gets_another_coding() {
    for shape in SHAPES {
        let origin = Origin::start(async |seen| {
            let lines = [FRESH, "vary: Accept-Encoding", "content-encoding: gzip"];
            match seen.header("accept-encoding") {
                Some(offer) if offer.contains("gzip") && !offer.contains("q=0") => {
                    reply(200, &lines, "coded")
                }
                _ => reply(200, &lines[..2], "plain"),
            }
        })
        .await;
        let cluster = shape.start(&origin, &[]).await;

        for (offers, body, fetches) in [
            (["gzip, deflate", "deflate, gzip", "gzip"], "coded", 1),
            (["identity", "deflate", "gzip;q=0"], "plain", 2),
        ] {
            let calls = offers.iter().flat_map(|offer| {
                let line = format!("accept-encoding: {offer}");
                cluster.crowd(7, "/").map(move |call| call.with(&line))
            });
            assert!(
                at_once(calls)
                    .await
                    .iter()
                    .all(|answer| answer.text() == body)
            );
            assert_eq!(origin.fetches(), fetches);
        }
    }
}

#[tokio::test]
async fn a_default_answer_that_forgets_vary_does_not_answer_for_the_variants() {
    let origin = Origin::start(async |seen| match seen.header("origin") {
        None | Some("http://barred") => reply(200, &[FRESH], "plain"),
        Some(site) => reply(200, &[FRESH, "vary: Origin"], site.to_owned()),
    })
    .await;
    let cluster = Shape::Flat.start(&origin, &[]).await;
    let root = cluster.at(cluster.root("/").await);
    get(root, "/").with("origin: http://a").await;

    cluster.warm("/").await;

    for site in ["http://a", "http://b"] {
        for call in cluster.crowd(3, "/") {
            assert_eq!(call.with(&format!("origin: {site}")).await.text(), site);
        }
    }
    assert_eq!(origin.fetches(), 3);
    get(root, "/").with("origin: http://barred").await;
    assert_eq!(
        get(root, "/").with("origin: http://a").await.text(),
        "http://a"
    );
}
