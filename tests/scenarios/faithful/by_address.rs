//! A site that is browsed at a node's address, as on a first try.

use std::sync::{Arc, OnceLock};

use serde_json::json;

use super::{FRESH, PRIVATE};
use crate::support::client::{call, get};
use crate::support::cluster::Cluster;
use crate::support::origin::{Origin, Seen, cacheable, reply};

fn host(seen: &Seen) -> String {
    let host = seen.header("host").unwrap();
    assert_eq!(seen.header("x-forwarded-host"), Some(host));
    assert_eq!(seen.header("x-forwarded-port"), host.rsplit(':').next());
    assert!(
        seen.header("forwarded")
            .unwrap()
            .contains(&format!("host=\"{host}\""))
    );
    host.to_owned()
}

#[tokio::test]
async fn what_is_not_shared_is_made_for_the_clients_host() {
    let origin = Origin::start(async |seen| match &*seen.target {
        "/in-a-field" => reply(200, &[PRIVATE, &format!("link: <//{}/>", host(&seen))], ""),
        _ => reply(200, &[PRIVATE], host(&seen)),
    })
    .await;
    let cluster = Cluster::start(&origin, 3, &[]).await;

    for node in (0..6).map(|node| cluster.at(node)) {
        for request in [
            call("POST", node, "/login"),
            get(node, "/page"),
            get(node, "/account").with("cookie: ann"),
        ] {
            assert_eq!(request.await.text(), node.to_string());
        }
        let linked = get(node, "/in-a-field").await;
        assert_eq!(linked.header("link"), Some(&*format!("<//{node}/>")));
    }
}

#[tokio::test]
async fn a_shared_page_costs_one_fetch_and_holds_no_clients_host() {
    let origin = Origin::start(async |seen| cacheable(host(&seen))).await;
    let cluster = Cluster::start(&origin, 3, &[]).await;

    get(cluster.at(0), "/").with("host: 192.0.2.6:666").await;

    for call in cluster.crowd(3, "/") {
        assert_eq!(call.await.text(), origin.address.to_string());
    }
    assert_eq!(origin.fetches(), 1);
}

#[tokio::test]
async fn a_site_that_redirects_to_its_own_address_is_cached_there_and_can_be_purged() {
    let home = Arc::new(OnceLock::<String>::new());
    let configured = Arc::clone(&home);
    let origin = Origin::start(move |seen| {
        let home = configured.get().unwrap();
        let location = format!("location: http://{home}{}", seen.target);
        std::future::ready(match host(&seen) == *home {
            true if seen.method == "POST" => reply(303, &[&location.replace("/form", "/")], ""),
            true => cacheable(seen.number.to_string()),
            false => reply(301, &[FRESH, &location], ""),
        })
    })
    .await;
    let cluster = Cluster::start(&origin, 3, &[]).await;
    let root = cluster.root("/").await;
    let (site, other) = (cluster.at(root + 1), cluster.at(root + 2));
    home.set(site.to_string()).unwrap();

    let by_no_address = get(other, "/").with("host:").await;
    assert_eq!(
        (by_no_address.status, get(other, "/").await.status),
        (301, 301)
    );
    let page = get(site, "/").await;
    assert_eq!(page.status, 200);
    for _ in 0..3 {
        assert_eq!(get(site, "/").await.body, page.body);
        assert_eq!(get(other, "/").await.status, 301);
    }

    let url = json!({"url": format!("http://{site}/")});
    assert_eq!(cluster.purge(0, url).await.status, 200);
    let purged = get(site, "/").await;
    assert_ne!(purged.body, page.body);
    call("POST", site, "/form").await;
    assert_ne!(get(site, "/").await.body, purged.body);
}

#[tokio::test]
async fn a_signature_holds_whichever_host_it_was_made_for() {
    let origin = Origin::start(async |seen| {
        let signature = seen.header("authorization").unwrap_or(&seen.target);
        match signature.ends_with(&format!("Signature={}", host(&seen))) {
            true => reply(200, &["etag: \"1\""], "object"),
            false => reply(403, &[], "SignatureDoesNotMatch"),
        }
    })
    .await;
    let cluster = Cluster::start(&origin, 3, &[]).await;

    for node in (0..6).map(|node| cluster.at(node)) {
        let in_a_field = format!("authorization: AWS4-HMAC-SHA256 Signature={node}");
        for method in ["GET", "HEAD"] {
            for request in [
                call(method, node, &format!("/a?X-Amz-Signature={node}")),
                call(method, node, "/b").with(&in_a_field),
            ] {
                assert_eq!(request.await.status, 200, "{method}");
            }
        }
        let for_the_origin = format!("/c?X-Amz-Signature={}", origin.address);
        assert_eq!(get(node, &for_the_origin).await.status, 200);
    }
}

#[tokio::test]
async fn an_origin_that_does_not_know_its_own_name_is_asked_by_the_clients() {
    let origin = Origin::start(async |seen| match host(&seen).starts_with("localhost") {
        true => cacheable("page"),
        false => reply(400, &[], "Bad Request"),
    })
    .await;
    let cluster = Cluster::start(&origin, 3, &[]).await;

    for call in cluster.crowd(3, "/") {
        assert_eq!(call.with("host: localhost:8080").await.text(), "page");
    }
    assert_eq!(origin.fetches(), 2);
}

#[tokio::test]
async fn a_link_that_works_once_is_not_spent_on_the_stand_in() {
    let origin = Origin::start(async |seen| match (seen.number, &*seen.target) {
        (0, _) => reply(
            302,
            &["set-cookie: id=1", "location: http://127.0.0.1:1/"],
            "",
        ),
        (1, "/download") => reply(200, &[PRIVATE], format!("from {}", host(&seen))),
        _ => reply(410, &[], "spent"),
    })
    .await;
    let cluster = Cluster::start(&origin, 3, &[]).await;

    let login = get(cluster.at(0), "/callback?code=1").await;
    assert_eq!((login.status, origin.fetches()), (302, 1));
    assert_eq!(get(cluster.at(0), "/download").await.status, 200);
}

#[tokio::test]
async fn a_signature_may_have_any_name() {
    let origin = Origin::start(async |seen| match seen.target.ends_with(&host(&seen)) {
        true => cacheable("signed"),
        false => reply(403, &[], ""),
    })
    .await;
    let cluster = Cluster::start(&origin, 3, &[]).await;

    let node = cluster.at(0);
    assert_eq!(get(node, &format!("/?st={node}")).await.text(), "signed");
}
