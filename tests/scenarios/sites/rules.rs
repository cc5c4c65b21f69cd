use serde_json::json;

use super::{saying, start};
use crate::support::client::{call, get};
use crate::support::cluster::Cluster;
use crate::support::origin::{Origin, reply};

/// Answers with the status and the headers that the request names in `x-status` and `x-say`.
async fn obliging() -> Origin {
    Origin::start(|seen| async move {
        let status = seen
            .header("x-status")
            .map_or(200, |text| text.parse().unwrap());
        let said = seen.headers.get_all("x-say").iter();
        let said: Vec<_> = said.map(|line| line.to_str().unwrap()).collect();
        reply(status, &said, seen.number.to_string())
    })
    .await
}

/// Whether the same request through each node gets one and the same answer.
async fn is_shared(cluster: &Cluster, target: &str, headers: &[&str]) -> bool {
    let mut bodies = Vec::new();
    for node in 0..3 {
        let request = get(cluster.at(node), target);
        bodies.push(
            headers
                .iter()
                .fold(request, |call, line| call.with(line))
                .await
                .body,
        );
    }
    bodies.dedup();
    bodies.len() == 1
}

#[tokio::test]
async fn a_forced_lifetime_makes_nothing_private_public_unless_the_rule_says_so() {
    let origin = obliging().await;
    let settings = "[[rule]]\npath = '/forced/*'\nlifetime = '1h'\n\
        [[rule]]\npath = '/header/*'\nset_response_headers = 'Cache-Control: public, max-age=600'\n\
        [[rule]]\npath = '/public/*'\nlifetime = '1h'\nmake_public = true";
    let (cluster, _file) = start(Some(&origin), settings).await;
    let cases: [(&[&str], bool, bool); 9] = [
        (&[], true, true),
        (&["x-say: cache-control: no-cache"], true, true),
        (&["x-say: cache-control: private"], false, true),
        (&["x-say: cache-control: no-store"], false, true),
        (&["x-say: set-cookie: a=1"], false, true),
        (
            &["cookie: a=1", "x-say: cache-control: max-age=0"],
            false,
            true,
        ),
        (&["authorization: x"], false, false),
        (
            &[
                "authorization: x",
                "x-say: cache-control: max-age=0, must-revalidate",
            ],
            false,
            false,
        ),
        (&["x-status: 500"], false, false),
    ];
    for (number, (headers, forced, public)) in cases.into_iter().enumerate() {
        for (folder, expected) in [("forced", forced), ("header", forced), ("public", public)] {
            let shared = is_shared(&cluster, &format!("/{folder}/{number}"), headers).await;
            assert_eq!(shared, expected, "{folder} {headers:?}");
        }
    }
    assert!(
        !is_shared(
            &cluster,
            "/public/../account",
            &["x-say: cache-control: private"]
        )
        .await
    );
}

#[tokio::test]
async fn a_default_lifetime_yields_to_the_origins_and_a_404_has_its_own() {
    let origin = obliging().await;
    let settings = "[[rule]]\ndefault_lifetime = '1h'\nnot_found_lifetime = '1m'";
    let (cluster, _file) = start(Some(&origin), settings).await;
    assert!(is_shared(&cluster, "/silent", &[]).await);
    assert!(!is_shared(&cluster, "/stated", &["x-say: cache-control: max-age=0"]).await);
    assert!(is_shared(&cluster, "/missing", &["x-status: 404"]).await);
    let ttl = &cluster.explain("/missing").await["holders"][0]["copies"][0]["ttl"];
    assert!((1..=60).contains(&ttl.as_i64().unwrap()), "{ttl}");
}

#[tokio::test]
async fn rules_open_stale_windows() {
    let origin = obliging().await;
    let settings = "[[rule]]\npath = '/refresh'\nstale_while_revalidate = '1h'\n\
        [[rule]]\npath = '/error'\nstale_if_error = '1h'";
    let (cluster, _file) = start(Some(&origin), settings).await;
    for (path, detail) in [
        ("/refresh", "stale-while-revalidate"),
        ("/error", "stale-if-error"),
    ] {
        let root = cluster.at(cluster.root(path).await);
        let expired = get(root, path).with("x-say: cache-control: max-age=60");
        let first = expired.with("x-say: age: 100").await;
        let second = get(root, path).with("x-status: 503").await;
        assert_eq!(second.body, first.body);
        assert!(second.cache_status().ends_with(detail), "{second:?}");
    }
}

#[tokio::test]
async fn neither_a_spelling_nor_a_stored_copy_gets_past_a_bypass_rule() {
    let origin = obliging().await;
    let settings = "[[rule]]\nlifetime = '1h'\nbypass_cookies = 'session_*'\n\
        [[rule]]\nname = 'back office'\npath = '/admin/*'\nbypass = true";
    let (cluster, _file) = start(Some(&origin), settings).await;
    for target in [
        "/admin/x",
        "/Admin%2Fx",
        "/a/../admin/x",
        "//admin;x/",
        "/%2561dmin/x",
    ] {
        assert!(!is_shared(&cluster, target, &[]).await, "{target}");
        assert_eq!(origin.seen().pop().unwrap().target, target);
    }
    assert!(is_shared(&cluster, "/page", &[]).await);
    assert!(is_shared(&cluster, "/page", &["cookie: theme=session_1"]).await);
    assert!(!is_shared(&cluster, "/page", &["cookie: theme=dark; session_1=x"]).await);
    let explained = cluster.explain("/%61dmin/x").await;
    assert_eq!(explained["rules"], json!(["#1", "back office"]));
    assert_eq!(explained["bypass"], true);
}

#[tokio::test]
async fn query_rules_shape_the_key_the_origins_target_and_purges_alike() {
    let origin = saying("page").await;
    let settings =
        "purge.allow = ['127.0.0.1']\n[[rule]]\nignore_query = ['utm_*']\nsort_query = true";
    let (cluster, _file) = start(Some(&origin), settings).await;
    let visit_all = async || {
        for (node, query) in ["b=2&a=1&utm_x=1", "utm_y&a=1&b=2", "a=1&&b=2"]
            .iter()
            .enumerate()
        {
            get(cluster.at(node), &format!("/p?{query}")).await;
        }
        origin.fetches()
    };
    assert_eq!(visit_all().await, 1);
    assert_eq!(origin.seen()[0].target, "/p?a=1&b=2");
    let url = format!("{}/p?utm_z=9&b=2&a=1", origin.url());
    assert_eq!(
        cluster.explain(&url).await["key"],
        format!("{}/p?a=1&b=2", origin.url())
    );

    cluster.purge(1, json!({"url": url})).await;
    assert_eq!(visit_all().await, 2);
    cluster
        .purge(1, json!({"prefix": format!("{}/p?b=", origin.url())}))
        .await;
    assert_eq!(visit_all().await, 3);
    call("PURGE", cluster.at(2), "/p?b=2&a=1").await;
    assert_eq!(visit_all().await, 4);
    call("POST", cluster.at(0), "/p?utm_x=1").await;
    assert_eq!(origin.seen()[4].target, "/p?utm_x=1");
}

#[tokio::test]
async fn cookies_are_dropped_both_ways_and_headers_edited_once() {
    let headers = [
        "cache-control: max-age=600",
        "vary: cookie",
        "set-cookie: new=1",
        "server: old",
    ];
    let origin = Origin::start(move |_| async move { reply(200, &headers, "") }).await;
    let settings = "[[rule]]\ndrop_cookies = true\nremove_request_headers = 'x-debug'\n\
        set_request_headers = ['Host: bucket.test', 'X-Key: 1']\n\
        set_response_headers = 'X-Frame-Options: DENY'\nremove_response_headers = 'server'";
    let (cluster, _file) = start(Some(&origin), settings).await;
    for node in 0..6 {
        let request = get(cluster.at(node), "/").with(&format!("cookie: id={node}"));
        let answer = request
            .with("x-debug: 1")
            .with("x-key: 2")
            .with("connection: x-key")
            .await;
        assert_eq!(answer.headers.get_all("x-frame-options").iter().count(), 1);
        assert_eq!(
            (answer.header("set-cookie"), answer.header("server")),
            (None, None)
        );
    }
    let [seen] = &origin.seen()[..] else {
        panic!("{:?}", origin.seen())
    };
    assert_eq!(
        ["host", "x-key", "cookie", "x-debug"].map(|name| seen.header(name)),
        [Some("bucket.test"), Some("1"), None, None]
    );
}

#[tokio::test]
async fn hiding_accept_encoding_from_the_origin_leaves_compression_to_the_cache() {
    let fields = ["cache-control: max-age=600", "content-type: text/html"];
    let origin = Origin::start(move |_| async move { reply(200, &fields, "x".repeat(5000)) }).await;
    let rule = "[[rule]]\nremove_request_headers = 'Accept-Encoding'";
    let (cluster, _file) = start(Some(&origin), rule).await;

    for node in 0..9 {
        let answer = get(cluster.at(node), "/")
            .with("accept-encoding: gzip")
            .await;
        assert_eq!(answer.header("content-encoding"), Some("gzip"));
    }
    assert_eq!(origin.seen()[0].header("accept-encoding"), None);
}

#[tokio::test]
async fn tags_that_a_rule_hides_from_visitors_still_purge() {
    let origin = obliging().await;
    let settings = "[[rule]]\npath = '/set'\nset_response_headers = 'Cache-Tag: news'\n\
        [[rule]]\nremove_response_headers = ['Surrogate-Key', 'Cache-Tag']";
    let (cluster, _file) = start(Some(&origin), settings).await;
    let read = async |path, tags: &str, terms: &str| {
        let mut bodies = Vec::new();
        for call in cluster.crowd(9, path) {
            let call = call.with(&format!("x-say: {tags}"));
            let answer = call.with(&format!("x-say: cache-control: {terms}")).await;
            let shown = ["surrogate-key", "cache-tag"].map(|name| answer.header(name));
            assert_eq!(shown, [None, None], "{path}");
            bodies.push(answer.body);
        }
        bodies
    };

    for (path, tags) in [("/", "surrogate-key: news"), ("/set", "x-no-tags: 1")] {
        let before = read(path, tags, "max-age=600").await;
        assert!(before.iter().all(|body| *body == before[0]));
        assert_eq!(cluster.purge(0, json!({"tag": "news"})).await.status, 200);
        assert!(!read(path, tags, "max-age=600").await.contains(&before[0]));
    }
    read("/private", "surrogate-key: news", "private").await;
}
