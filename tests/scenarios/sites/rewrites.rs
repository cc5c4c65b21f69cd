//! `rewrite`, `index`, and an origin that has a path.

use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::{echoing, start};
use crate::support::client::{call, get};
use crate::support::origin::{Origin, reply};

#[tokio::test]
async fn the_origin_gets_the_new_path_and_purges_take_the_old() {
    let origin = echoing().await;
    let settings = format!(
        "origin = '{}/base/'\n[[rule]]\nindex = 'index.html'\n\
         [[rule]]\npath_regex = '^/img/(.*)$'\nrewrite = '/assets/$1'",
        origin.url()
    );
    let (cluster, _file) = start(None, &settings).await;
    for (target, asked) in [
        ("/img/a%20b.png?v=1", "/base/assets/a%20b.png?v=1"),
        ("/img/?a=/", "/base/assets/index.html?a=/"),
        ("/", "/base/index.html"),
    ] {
        let before = origin.fetches();
        for node in 0..3 {
            assert_eq!(get(cluster.at(node), target).await.text(), asked);
        }
        cluster
            .purge(0, json!({"url": origin.url() + target}))
            .await;
        assert_eq!(get(cluster.at(1), target).await.text(), asked);
        assert_eq!(call("POST", cluster.at(2), target).await.text(), asked);
        assert_eq!(origin.fetches(), before + 3);
    }
}

#[tokio::test]
async fn no_spelling_climbs_out() {
    let origin = echoing().await;
    let endless = format!("/%{}41", "25".repeat(50));
    for settings in [
        format!("origin = '{}/base'", origin.url()),
        format!(
            "origin = '{}'\n[[rule]]\npath_regex = '^/(.*)$'\nrewrite = '/base/$1'",
            origin.url()
        ),
    ] {
        let (cluster, _file) = start(None, &settings).await;
        for target in [
            "/../x",
            "/%2e%2E/x",
            "/..%2fx",
            "/..;/x",
            "/%252e%252e%255cx",
            "/a/..",
            "/..%20/x",
            &endless,
        ] {
            for method in ["GET", "POST"] {
                let answer = call(method, cluster.at(0), target).await;
                assert_eq!(answer.status, 400, "{method} {target}");
            }
        }
        assert_eq!(
            get(cluster.at(0), "/a..b?/../").await.text(),
            "/base/a..b?/../"
        );
    }
    assert_eq!(origin.fetches(), 2);
}

#[tokio::test]
async fn the_origins_redirects_lose_its_path() {
    let origin = Origin::start(|seen| async move {
        reply(
            302,
            &[&format!("location: {}", seen.header("x-to").unwrap())],
            "",
        )
    })
    .await;
    let (cluster, _file) = start(None, &format!("origin = '{}/base'", origin.url())).await;
    for (said, seen) in [
        ("/base/dir/", "/dir/"),
        ("/base", "/"),
        ("/base//evil.test", "/evil.test"),
        ("http://a.test/base/x?y", "http://a.test/x?y"),
        ("/basement", "/basement"),
        ("http://b.test/base/x", "http://b.test/base/x"),
    ] {
        let request = get(cluster.at(0), "/").with("host: a.test");
        let answer = request.with(&format!("x-to: {said}")).await;
        assert_eq!(answer.header("location"), Some(seen));
    }
}

#[tokio::test]
async fn no_spelling_goes_around_a_rewrite_or_an_index() {
    let origin = echoing().await;
    let settings =
        "[[rule]]\npath_regex = '^/dl/(.*)$'\nrewrite = '/dl/public/$1'\n[[rule]]\nindex = 'i'";
    let (cluster, _file) = start(Some(&origin), settings).await;
    for target in [
        "/./dl/secret",
        "/x/../dl/secret",
        "//dl/secret",
        "/dl;/secret",
    ] {
        assert_eq!(get(cluster.at(0), target).await.status, 400, "{target}");
    }

    let mut socket = TcpStream::connect(cluster.at(0)).await.unwrap();
    let request = b"POST http://a.test?x HTTP/1.1\r\nHost: a.test\r\nConnection: close\r\n\r\n";
    socket.write_all(request).await.unwrap();
    let mut response = String::new();
    socket.read_to_string(&mut response).await.unwrap();
    assert!(response.ends_with("/i?x"), "{response}");
}
