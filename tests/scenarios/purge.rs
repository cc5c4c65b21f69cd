//! Purges: what each kind names, and that nothing from before one comes back.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use serde_json::json;

use crate::support::client::{at_once, call, get};
use crate::support::cluster::Cluster;
use crate::support::eventually;
use crate::support::origin::{Latch, Origin, Seen, reply, streamed};

const FRESH: &str = "cache-control: max-age=600";
/// Every node keeps a copy of whatever passes it.
const EVERYWHERE: &str = "routing.threshold=1";
const PAGES: [&str; 5] = ["/a/1", "/a/1?x", "/a/2", "/b/1", "/b/2"];

/// Each answer is the number of its fetch.
async fn tagging_origin() -> Origin {
    Origin::start(|seen: Seen| async move {
        let tags = match &*seen.target {
            "/a/2" => "surrogate-key: red round",
            "/b/1" => "cache-tag: green, round",
            "/b/2" => r#"cache-groups: "blue", "round""#,
            _ => "x-tags: none",
        };
        reply(200, &[FRESH, tags], seen.number.to_string())
    })
    .await
}

/// The body of each page, which all nodes must agree on.
async fn bodies(cluster: &Cluster) -> Vec<String> {
    let mut bodies = Vec::new();
    for page in PAGES {
        let answers = at_once((0..3).map(|node| get(cluster.at(node), page))).await;
        assert!(
            answers.iter().all(|answer| answer.body == answers[0].body),
            "{answers:?}"
        );
        bodies.push(answers[0].text().to_owned());
    }
    bodies
}

/// The pages that are fetched anew after `purge`.
async fn renewed_by(cluster: &Cluster, purge: impl Future<Output = u16>) -> Vec<&'static str> {
    let before = bodies(cluster).await;
    assert_eq!(purge.await, 200);
    let after = bodies(cluster).await;
    let renewed = (0..PAGES.len()).filter(|&page| before[page] != after[page]);
    renewed.map(|page| PAGES[page]).collect()
}

#[tokio::test]
async fn each_kind_of_purge_renews_what_it_names_on_every_node_and_nothing_else() {
    let origin = tagging_origin().await;
    let cluster = Cluster::start(&origin, 3, &[EVERYWHERE]).await;
    let kinds = [
        (json!({"url": "http://localhost/a/1"}), &PAGES[..1]),
        (json!({"url": "http://other.example/a/1"}), &[]),
        (json!({"prefix": "http://localhost/a/"}), &PAGES[..3]),
        (json!({"tag": "red"}), &["/a/2"]),
        (json!({"tag": "green"}), &["/b/1"]),
        (json!({"tag": "blue"}), &["/b/2"]),
        (json!({"tag": "round"}), &PAGES[2..]),
        (json!({"all": true}), &PAGES),
    ];
    for (node, (mut what, named)) in kinds.into_iter().enumerate() {
        for soft in [false, true] {
            what["soft"] = soft.into();
            let purge = async { cluster.purge(node, what.clone()).await.status };
            assert_eq!(renewed_by(&cluster, purge).await, named, "{what}");
        }
    }
}

#[tokio::test]
async fn the_purge_method_takes_a_url_a_prefix_or_tags() {
    let origin = tagging_origin().await;
    let cluster = Cluster::start(&origin, 3, &[EVERYWHERE, "purge.allow=127.0.0.0/8"]).await;
    for (target, field, named) in [
        ("/a/1", "accept: */*", &PAGES[..1]),
        ("/a/1", "soft-purge: 1", &PAGES[..1]),
        ("/a/*", "accept: */*", &PAGES[..3]),
        ("/.*", "x-purge-method: regex", &PAGES),
        ("/", "surrogate-key: red green", &PAGES[2..4]),
    ] {
        let purge = async {
            call("PURGE", cluster.at(1), target)
                .with(field)
                .await
                .status
        };
        assert_eq!(renewed_by(&cluster, purge).await, named, "{target} {field}");
    }
}

#[tokio::test]
async fn the_purge_method_is_refused_to_other_addresses_and_to_web_pages() {
    for (settings, field) in [
        (&[][..], "accept: */*"),
        (&["purge.allow=192.0.2.0/24"], "x-forwarded-for: 192.0.2.1"),
        (&["purge.allow=127.0.0.0/8"], "origin: http://a.example"),
        (&["purge.allow=127.0.0.0/8"], "x-forwarded-for: 192.0.2.1"),
    ] {
        let origin = tagging_origin().await;
        let cluster = Cluster::start(&origin, 3, settings).await;
        get(cluster.at(0), "/a/1").await;

        let refused = call("PURGE", cluster.at(0), "/a/1").with(field).await;

        assert_eq!(refused.status, 403, "{field}");
        get(cluster.at(0), "/a/1").await;
        assert_eq!(origin.fetches(), 1, "{field}");
    }
}

#[tokio::test]
async fn a_purge_takes_every_variant_under_both_schemes() {
    let origin = Origin::start(|seen: Seen| async move {
        reply(200, &[FRESH, "vary: x-shade"], seen.number.to_string())
    })
    .await;
    let cluster = Cluster::start(&origin, 3, &[EVERYWHERE, "trusted_proxies=127.0.0.0/8"]).await;
    let oldest_fetch = async || {
        let mut oldest = usize::MAX;
        for turn in 0..12 {
            let visit = get(cluster.at(turn), "/page")
                .with("host: site.example")
                .with(["x-shade: light", "x-shade: dark"][turn % 2])
                .with(["x-forwarded-proto: http", "x-forwarded-proto: https"][turn / 6]);
            oldest = oldest.min(visit.await.text().parse().unwrap());
        }
        oldest
    };
    assert_eq!((oldest_fetch().await, origin.fetches()), (0, 4));

    cluster
        .purge(0, json!({"url": "https://Site.example/page"}))
        .await;

    assert_eq!((oldest_fetch().await, origin.fetches()), (4, 8));
}

#[tokio::test]
async fn a_soft_purge_leaves_a_copy_to_revalidate_or_fall_back_on_and_a_hard_one_does_not() {
    let origin = Origin::start(|seen: Seen| async move {
        let headers = [
            "cache-control: max-age=600, stale-if-error=600",
            "etag: \"1\"",
        ];
        match seen.number {
            0 => reply(200, &headers, "old"),
            1 => reply(304, &headers, ""),
            _ => reply(503, &[], "down"),
        }
    })
    .await;
    let cluster = Cluster::start(&origin, 3, &[EVERYWHERE]).await;
    let edge = cluster.at(cluster.root("/").await + 1);
    get(edge, "/").await;

    for (soft, body, validator) in [
        (true, "old", Some("\"1\"")),
        (true, "old", Some("\"1\"")),
        (false, "down", None),
    ] {
        let before = origin.fetches();
        cluster.purge(0, json!({"all": true, "soft": soft})).await;
        assert_eq!(get(edge, "/").await.text(), body);
        assert_eq!(origin.seen()[before].header("if-none-match"), validator);
    }
}

/// A write's invalidation holds at its own node at once, and reaches the others in a later batch.
#[tokio::test]
async fn a_child_invalidated_before_its_parent_does_not_refill_with_the_old_version() {
    let version = Arc::new(AtomicUsize::new(0));
    let origin = Origin::start(move |seen: Seen| {
        let change = usize::from(seen.method == "POST");
        let version = version.fetch_add(change, Ordering::SeqCst) + change;
        async move { reply(200, &[FRESH], version.to_string()) }
    })
    .await;
    let cluster = Cluster::start(&origin, 3, &[EVERYWHERE]).await;
    let child = cluster.at(cluster.root("/page").await + 1);

    for _ in 0..20 {
        let written = call("POST", child, "/page").await;
        assert_eq!(get(child, "/page").await.body, written.body);
    }
}

#[tokio::test]
async fn what_a_purge_overtakes_is_neither_stored_nor_given_to_later_requests() {
    #[derive(Clone, Copy, Debug, PartialEq)]
    enum Overtaken {
        Head,
        Body,
        Revalidation,
    }
    let purges = [json!({"url": "http://localhost/page"}), json!({"tag": "t"})];
    let stages = [Overtaken::Head, Overtaken::Body, Overtaken::Revalidation];
    for (what, stage) in purges
        .iter()
        .flat_map(|what| stages.map(|stage| (what, stage)))
    {
        let (latch, slow) = (
            Latch::default(),
            usize::from(stage == Overtaken::Revalidation),
        );
        let held_up = latch.clone();
        let origin = Origin::start(move |seen: Seen| {
            let (opened, headers) = (held_up.opened(), [FRESH, "etag: \"old\"", "cache-tag: t"]);
            async move {
                if seen.number > slow {
                    return reply(200, &[FRESH], "new");
                } else if seen.number < slow {
                    return reply(200, &headers, "old");
                } else if stage == Overtaken::Body {
                    let (reply, feed) = streamed(200, &headers);
                    tokio::spawn(async move {
                        feed.send("o").await;
                        opened.await;
                        feed.send("ld").await;
                    });
                    return reply;
                }
                opened.await;
                match stage {
                    Overtaken::Revalidation => reply(304, &headers, ""),
                    _ => reply(200, &headers, "old"),
                }
            }
        })
        .await;
        let cluster = Cluster::start(&origin, 3, &[EVERYWHERE]).await;
        let edge = cluster.at(cluster.root("/page").await + 1);
        if stage == Overtaken::Revalidation {
            get(edge, "/page").await;
            cluster.purge(0, json!({"all": true, "soft": true})).await;
        }
        let early = get(edge, "/page").spawn();
        eventually("the fetch is under way", async || origin.fetches() > slow).await;

        assert_eq!(cluster.purge(0, what.clone()).await.status, 200);
        let visits = || at_once((0..3).map(|node| get(cluster.at(node), "/page")));
        let later = visits();
        // Until its head comes, nobody can tell that a fetch has the tag.
        eventually("later requests have joined a flight", async || {
            origin.fetches() > slow + 1 || cluster.total("treering_waiters").await == 3
        })
        .await;
        latch.open();

        assert_eq!(early.await.unwrap().text(), "old");
        for answer in later.await.into_iter().chain(visits().await) {
            assert_eq!(answer.text(), "new", "{what} {stage:?}");
        }
        assert_eq!(origin.fetches(), slow + 2, "{what} {stage:?}");
    }
}

#[tokio::test]
async fn a_vanished_member_is_unconfirmed_until_it_is_forgotten_or_its_time_passes() {
    let origin = tagging_origin().await;
    let scenario = async |forget_after: &str, by_hand: bool| {
        let mut cluster = Cluster::start(&origin, 3, &[forget_after]).await;
        drop(cluster.nodes.pop());
        let purge = cluster.purge(0, json!({"all": true})).await;
        assert_eq!(
            (purge.status, &purge.json()["unconfirmed"]),
            (202, &json!(["n2"]))
        );
        cluster.settle().await;
        if by_hand {
            assert_eq!(cluster.purge(0, json!({"all": true})).await.status, 202);
            assert!(
                call("DELETE", cluster.admin(1), "/v1/members/n2")
                    .await
                    .status
                    < 300
            );
        }
        eventually("purges are confirmed again", async || {
            cluster.purge(0, json!({"all": true})).await.status == 200
        })
        .await;
    };
    tokio::join!(
        scenario("cluster.forget_after=1h", true),
        scenario("cluster.forget_after=1s", false)
    );
}

/// Nodes keep trying a vanished member's address, which the system may give to another test.
#[tokio::test]
async fn another_cluster_at_a_vanished_members_address_stays_a_stranger() {
    let origin = tagging_origin().await;
    // An address of its own, so that no other test takes the port in between.
    let mut cluster = Cluster::start(&origin, 2, &[]).await;
    cluster.grow(&["cluster.listen=127.0.14.1:0"]).await;
    let address = cluster.nodes.pop().unwrap().cluster_address().unwrap();
    cluster.settle().await;

    let mut other = Cluster::start(&origin, 0, &[]).await;
    let listen = format!("cluster.listen={address}");
    other.launch(&["node.name=stranger", &listen]).await;
    eventually("the stranger has been met or turned away", async || {
        let view = get(cluster.admin(0), "/v1/cluster").await;
        let refusals = other.total(r#"treering_cluster_rejected_total{kind="handshake"}"#);
        view.text().contains("stranger") || refusals.await > 0
    })
    .await;
    drop(other);
    call("DELETE", cluster.admin(1), "/v1/members/n2").await;

    let purge = cluster.purge(0, json!({"all": true})).await;
    assert_eq!(purge.json()["unconfirmed"], json!([]));
}
