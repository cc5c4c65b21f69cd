//! The metrics, and their manual.

use std::collections::BTreeSet;

use serde_json::json;

use crate::support::client::{call, get, metric};
use crate::support::cluster::Cluster;
use crate::support::eventually;
use crate::support::origin::{Origin, cacheable};

async fn origin() -> Origin {
    Origin::start(async |_| cacheable("hello")).await
}

#[tokio::test]
async fn the_manual_has_a_row_for_each_metric_and_for_no_other() {
    let origin = origin().await;
    let cluster = crate::latency::with_a_class(&origin, 1, &[]).await;
    let page = get(cluster.admin(0), "/metrics").await;
    let names = |text: &str, before: &str, after: char| -> BTreeSet<String> {
        let rests = text.lines().filter_map(|line| line.strip_prefix(before));
        rests
            .map(|rest| rest.split(after).next().unwrap().to_owned())
            .collect()
    };

    let served = names(page.text(), "# TYPE treering_", ' ');
    let manual = include_str!("../../docs/monitoring.md");
    let listed = names(manual, "| `treering_", '`');

    let missing: Vec<_> = served.difference(&listed).collect();
    assert!(missing.is_empty(), "docs/monitoring.md lacks {missing:?}");
    let stale: Vec<_> = listed.difference(&served).collect();
    assert!(stale.is_empty(), "no node serves {stale:?}");
}

#[tokio::test]
async fn each_node_tells_who_it_is_and_how_much_it_holds() {
    let origin = origin().await;
    let mut cluster = Cluster::start(&origin, 2, &[]).await;
    cluster.grow(&["node.weight=2", "node.zone=east"]).await;

    let last = r#"treering_node_info{name="n2",zone="east",role="both"}"#;
    assert_eq!(metric(cluster.admin(2), last).await, 1.0);
    let share = metric(cluster.admin(2), "treering_share_ratio").await;
    assert!((share - 0.5).abs() < 0.05, "{share}");
    assert_eq!(cluster.each("treering_ready").await, [1, 1, 1]);
}

#[tokio::test]
async fn a_node_that_routes_otherwise_shows_in_the_views() {
    let origin = origin().await;
    let mut cluster = Cluster::start(&origin, 2, &[]).await;
    cluster.grow(&["routing.degree=7"]).await;

    eventually("each has heard the others' fingerprints", async || {
        cluster.each(r#"treering_views{fingerprint="same"}"#).await == [2, 2, 1]
            && cluster.each(r#"treering_views{fingerprint="other"}"#).await == [1, 1, 2]
    })
    .await;
}

#[tokio::test]
async fn a_purge_counts_once_where_it_is_asked_and_as_an_invalidation_everywhere() {
    let origin = origin().await;
    let cluster = Cluster::start(&origin, 3, &["purge.allow=127.0.0.1"]).await;

    cluster.purge(0, json!({"tag": "news"})).await;
    call("PURGE", cluster.at(1), "/news/*").await;

    let tags = r#"treering_purges_total{kind="tag",result="confirmed"}"#;
    assert_eq!(cluster.each(tags).await, [1, 0, 0]);
    let prefixes = r#"treering_purges_total{kind="prefix",result="confirmed"}"#;
    assert_eq!(cluster.each(prefixes).await, [0, 1, 0]);
    let timed = "treering_purge_duration_seconds_count";
    assert_eq!(cluster.each(timed).await, [1, 1, 0]);
    for _scrape in 0..2 {
        let invalidations = r#"treering_marks_total{kind="tag"}"#;
        assert_eq!(cluster.each(invalidations).await, [1, 1, 1]);
    }
}

#[tokio::test]
async fn a_member_that_vanished_is_counted_and_leaves_purges_unconfirmed() {
    let origin = origin().await;
    let mut cluster = Cluster::start(&origin, 3, &[]).await;

    drop(cluster.nodes.pop());
    cluster.settle().await;
    cluster.purge(0, json!({"all": true})).await;

    assert_eq!(cluster.each("treering_vanished_members").await, [1, 1]);
    let unconfirmed = r#"treering_purges_total{kind="all",result="unconfirmed"}"#;
    assert_eq!(cluster.each(unconfirmed).await, [1, 0]);
}

#[tokio::test]
async fn a_request_that_goes_on_is_counted_with_its_reason() {
    let origin = origin().await;
    let cluster = Cluster::start(&origin, 1, &[]).await;

    get(cluster.at(0), "/").await;
    assert!(get(cluster.at(0), "/").await.is_hit());
    call("POST", cluster.at(0), "/form").await;

    assert_eq!(cluster.total("treering_forwarded_total").await, 2);
    for reason in ["uri-miss", "method"] {
        let series = format!(r#"treering_forwarded_total{{reason="{reason}"}}"#);
        assert_eq!(cluster.total(&series).await, 1);
    }
}
