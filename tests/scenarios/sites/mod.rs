//! Several sites, their origins and rules, and reloads.

mod authorize;
mod buckets;
mod examples;
mod filters;
mod from_nginx;
mod keys;
mod origins;
mod reload;
mod rewrites;
mod rules;
mod unix_sockets;

use serde_json::json;
use tempfile::NamedTempFile;

use crate::support::client::{Call, get};
use crate::support::cluster::Cluster;
use crate::support::origin::{Origin, cacheable};

/// Three nodes on `settings`, with the file that holds them.
async fn start(origin: Option<&Origin>, settings: &str) -> (Cluster, NamedTempFile) {
    let file = NamedTempFile::new().unwrap();
    std::fs::write(&file, settings).unwrap();
    (Cluster::from_file(origin, 3, file.path()).await, file)
}

async fn saying(name: &'static str) -> Origin {
    Origin::start(move |_| async move { cacheable(name) }).await
}

/// Each body is the target that the origin was asked for.
async fn echoing() -> Origin {
    Origin::start(|seen| async move { cacheable(seen.target) }).await
}

fn visit(cluster: &Cluster, node: usize, host: &str, target: &str) -> Call {
    get(cluster.at(node), target).with(&format!("host: {host}"))
}

#[tokio::test]
async fn hosts_and_prefixes_choose_the_origin_and_a_stranger_gets_421() {
    let (www, api) = (saying("www").await, saying("api").await);
    let settings = format!(
        "[[site]]\nhosts = ['a.test', '*.a.test']\norigin = '{}'\n\
         [[site]]\nhosts = 'a.test'\nprefix = '/api/'\norigin = '{}'",
        www.url(),
        api.url()
    );
    let (cluster, _file) = start(None, &settings).await;
    for node in 0..3 {
        assert_eq!(visit(&cluster, node, "A.test", "/x").await.text(), "www");
        assert_eq!(
            visit(&cluster, node, "a.test", "/api/x").await.text(),
            "api"
        );
        assert_eq!(
            visit(&cluster, node, "b.a.test", "/api/x").await.text(),
            "www"
        );
        assert_eq!(visit(&cluster, node, "b.test", "/x").await.status, 421);
        assert_eq!(get(cluster.at(node), "/x").await.status, 421);
    }
    assert_eq!((www.fetches(), api.fetches()), (2, 1));

    let climbing_out = visit(&cluster, 0, "a.test", "/api/../x").await;
    assert_eq!(climbing_out.text(), "www");
    assert!(climbing_out.cache_status().ends_with("detail=rule"));
    assert_eq!(
        cluster.explain("http://a.test/api/x").await["site"],
        "a.test/api/"
    );
    assert_eq!(
        cluster
            .purge(0, json!({"url": "http://b.test/x"}))
            .await
            .status,
        400
    );
}

#[tokio::test]
async fn plain_origin_takes_every_other_host_and_each_site_has_its_own_timeouts() {
    let (default, silent) = (
        saying("default").await,
        Origin::start(|_| std::future::pending()).await,
    );
    let settings = format!(
        "[[site]]\nhosts = 'slow.test'\norigin = '{}'\ntimeouts.first_byte = '50ms'",
        silent.url()
    );
    let (cluster, _file) = start(Some(&default), &settings).await;
    assert_eq!(get(cluster.at(0), "/").await.text(), "default");
    assert_eq!(
        visit(&cluster, 1, "other.test", "/").await.text(),
        "default"
    );
    assert_eq!(visit(&cluster, 2, "slow.test", "/").await.status, 504);
}

#[tokio::test]
async fn a_purge_by_prefix_names_a_known_host_and_takes_its_spelling_with_a_final_dot_too() {
    let origin = saying("api").await;
    let site = format!(
        "[[site]]\nhosts = 'a.test'\nprefix = '/api/'\norigin = '{}'",
        origin.url()
    );
    let (cluster, _file) = start(None, &site).await;
    let purge = |prefix| cluster.purge(0, serde_json::json!({"prefix": prefix}));
    visit(&cluster, 0, "a.test.", "/api/x").await;

    assert_eq!(purge("http://typo.test/").await.status, 400);
    assert_eq!(purge("http://a.test/").await.status, 200);

    visit(&cluster, 0, "a.test.", "/api/x").await;
    assert_eq!(origin.fetches(), 2);
}
