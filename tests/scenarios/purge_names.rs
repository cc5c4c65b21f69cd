//! Which URLs a purge names, and what its answer says.

use serde_json::json;

use crate::support::client::{call, get};
use crate::support::cluster::Cluster;
use crate::support::origin::{Origin, Seen, cacheable};

const SETTINGS: [&str; 2] = ["routing.threshold=1", "purge.allow=127.0.0.0/8"];
const HOST: &str = "host: site.example";

/// Each answer is the number of its fetch.
async fn counting_origin() -> Origin {
    Origin::start(|seen: Seen| async move { cacheable(seen.number.to_string()) }).await
}

/// Whether `target`, stored at one node, is fetched again after `purge`.
async fn is_renewed(cluster: &Cluster, target: &str, purge: impl Future<Output = u16>) -> bool {
    let before = get(cluster.at(0), target).with(HOST).await.body;
    assert_eq!(purge.await, 200);
    get(cluster.at(0), target).with(HOST).await.body != before
}

#[tokio::test]
async fn purges_and_writes_reach_every_spelling_of_a_url() {
    let origin = counting_origin().await;
    let cluster = Cluster::start(&origin, 3, &SETTINGS).await;
    for (one, other, same) in [
        ("/caf%C3%A9/", "/caf%c3%a9/", true),
        ("/%7Euser/%41/", "/~user/A/", true),
        ("/a/./b/../c/", "/a/%2e/x/%2E%2E/c/", true),
        ("/q?name=%c3%a9%2d", "/q?name=%C3%A9-", true),
        ("/a%2Fb/", "/a/b/", false),
        ("/Page/", "/page/", false),
        ("/q?a/../b", "/b", false),
    ] {
        for (stored, named) in [(one, other), (other, one)] {
            let url = format!("http://SITE.example{named}");
            for what in [json!({"url": url}), json!({"prefix": url})] {
                let purge = async { cluster.purge(1, what.clone()).await.status };
                let renewed = is_renewed(&cluster, stored, purge).await;
                assert_eq!(renewed, same, "{stored} {what}");
            }
            let prefix = format!("{named}*");
            for (method, target) in [("PURGE", named), ("PURGE", &prefix), ("POST", named)] {
                let purge = async { call(method, cluster.at(0), target).with(HOST).await.status };
                let renewed = is_renewed(&cluster, stored, purge).await;
                assert_eq!(renewed, same, "{stored} {method} {target}");
            }
        }
    }
}

#[tokio::test]
async fn spellings_of_a_url_are_stored_apart() {
    let origin = counting_origin().await;
    let cluster = Cluster::start(&origin, 1, &[]).await;
    let spellings = ["/caf%C3%A9/", "/caf%c3%a9/", "/./caf%C3%A9/"];
    for target in spellings {
        get(cluster.at(0), target).await;
    }
    let seen: Vec<_> = origin.seen().into_iter().map(|seen| seen.target).collect();
    assert_eq!(seen, spellings);
}

#[tokio::test]
async fn spellings_that_query_rules_treat_differently_are_purged_together() {
    let (origin, folder) = (counting_origin().await, tempfile::tempdir().unwrap());
    let file = folder.path().join("treering.toml");
    let rules = "[purge]\nallow = [\"127.0.0.0/8\"]\n\
        [[rule]]\npath = \"/shop/*\"\nignore_query = [\"utm\"]\n";
    std::fs::write(&file, rules).unwrap();
    let cluster = Cluster::from_file(Some(&origin), 1, &file).await;
    let (ruled, unruled) = ("/shop/a?utm=1", "/x/../shop/a?utm=1");
    for (stored, named) in [(ruled, unruled), (unruled, ruled)] {
        let purge = async { call("PURGE", cluster.at(0), named).with(HOST).await.status };
        assert!(is_renewed(&cluster, stored, purge).await, "{stored}");
        let url = json!({"url": format!("http://site.example{named}")});
        let purge = async { cluster.purge(0, url).await.status };
        assert!(is_renewed(&cluster, stored, purge).await, "{stored}");
    }
}

#[tokio::test]
async fn the_answer_says_which_host_was_purged() {
    let origin = counting_origin().await;
    let cluster = Cluster::start(&origin, 1, &SETTINGS).await;
    let (node, stand_in) = (cluster.at(0), json!(origin.address.to_string()));

    for target in ["/*", "/page"] {
        assert_eq!(call("PURGE", node, target).await.json()["host"], stand_in);
        let named = call("PURGE", node, target).with("host: Site.example");
        assert_eq!(named.await.json()["host"], "site.example");
    }
    for kind in ["url", "prefix"] {
        let by_address = cluster.purge(0, json!({kind: format!("http://{node}/")}));
        assert_eq!(by_address.await.json()["host"], stand_in);
    }
    let by_tag = call("PURGE", node, "/").with("surrogate-key: news").await;
    assert_eq!(by_tag.json(), json!({"confirmed": 1, "unconfirmed": []}));
}

#[tokio::test]
async fn a_join_name_that_does_not_resolve_is_unconfirmed() {
    // No query can carry so long a label, so no name server is asked.
    let name = format!("{}.invalid:7080", "a".repeat(64));
    let origin = counting_origin().await;
    let cluster = Cluster::start(&origin, 1, &[&format!("cluster.join={name}")]).await;

    let purge = cluster.purge(0, json!({"all": true})).await;

    assert_eq!(purge.status, 202);
    assert_eq!(purge.json(), json!({"confirmed": 1, "unconfirmed": [name]}));
}
