//! A private bucket as the origin. `.ci/checks/bucket` has a real server check the signatures.

use tempfile::NamedTempFile;

use super::start;
use crate::support::client::{call, get};
use crate::support::cluster::Cluster;
use crate::support::eventually;
use crate::support::origin::{Origin, Seen, reply};

const KEYS: &str = "aws_access_key_id = first\naws_secret_access_key = s\naws_session_token = t";

async fn objects() -> Origin {
    let headers = ["etag: \"1\"", "x-amz-meta-owner: me"];
    Origin::start(move |_| async move { reply(200, &headers, "object") }).await
}

/// Three nodes before the bucket `files`, with their files of keys and of settings.
async fn before(origin: &Origin, more: &str) -> (Cluster, [NamedTempFile; 2]) {
    let keys = NamedTempFile::new().unwrap();
    std::fs::write(&keys, KEYS).unwrap();
    let settings = format!(
        "origin = '{}/files'\norigin_s3_region = 'eu-1'\norigin_s3_keys = '{}'\n{more}\n\
         [[rule]]\ndefault_lifetime = '1h'",
        origin.url(),
        keys.path().display()
    );
    let (cluster, file) = start(None, &settings).await;
    (cluster, [keys, file])
}

fn is_signed_by(seen: &Seen, id: &str) -> bool {
    let start = format!("AWS4-HMAC-SHA256 Credential={id}/");
    (seen.header("authorization")).is_some_and(|it| it.starts_with(&start))
}

#[tokio::test]
async fn a_signed_read_is_shared_and_a_reload_takes_new_keys_and_keeps_the_copy() {
    let origin = objects().await;
    let (cluster, [keys, _file]) = before(&origin, "").await;
    for node in 0..3 {
        let answer = get(cluster.at(node), "/a").await;
        assert_eq!(answer.text(), "object");
        assert_eq!(answer.header("x-amz-meta-owner"), None);
    }
    std::fs::write(&keys, KEYS.replace("first", "second")).unwrap();
    for node in &cluster.nodes {
        node.reload().await.unwrap();
    }
    get(cluster.at(0), "/a").await;
    get(cluster.at(0), "/b").await;

    let [a, b] = &origin.seen()[..] else {
        panic!("{} fetches", origin.fetches());
    };
    assert!(is_signed_by(a, "first") && is_signed_by(b, "second"));
}

#[tokio::test]
async fn only_the_path_and_the_conditions_of_a_client_reach_the_bucket() {
    let origin = objects().await;
    let (cluster, _files) = before(&origin, "[[rule]]\nbypass = true").await;
    get(
        cluster.at(0),
        "/a+b%20c/%d1%8f%3Facl%7e?versionId=1&response-expires=0",
    )
    .with("host: other-bucket.test")
    .with("authorization: mine")
    .with("x-amz-security-token: mine")
    .with("x-amz-copy-source: /secret")
    .with("x-http-method-override: DELETE")
    .with("range: bytes=0-1")
    .body("upload")
    .await;

    let seen = &origin.seen()[0];
    assert_eq!(seen.target, "/files/a%2Bb%20c/%D1%8F%3Facl~");
    assert_eq!(seen.header("host"), Some(&*origin.address.to_string()));
    assert_eq!(seen.header("x-amz-security-token"), Some("t"));
    assert!(is_signed_by(seen, "first"));
    let mut names: Vec<_> = seen.headers.iter().map(|(name, _)| name.as_str()).collect();
    names.sort_unstable();
    assert_eq!(
        names.join(" "),
        "authorization cdn-loop host range x-amz-content-sha256 x-amz-date x-amz-security-token"
    );
}

#[tokio::test]
async fn writes_and_paths_that_name_no_object_never_reach_the_bucket() {
    let origin = objects().await;
    let (cluster, _files) = before(&origin, "").await;
    for method in ["PUT", "POST", "DELETE", "OPTIONS"] {
        let answer = call(method, cluster.at(0), "/a").await;
        assert_eq!(answer.status, 405, "{method}");
    }
    let too_long = format!("/{}", "+".repeat(3000));
    for target in [
        "/",
        "/?list-type=2",
        "//",
        "/.",
        "/%2F",
        "/a/",
        "/%00",
        "/%ff",
        &too_long,
    ] {
        assert_eq!(get(cluster.at(0), target).await.status, 404, "{target}");
    }
    assert_eq!(get(cluster.at(0), "/%2e%2e/other/a").await.status, 400);
    assert_eq!(origin.fetches(), 0);
}

#[tokio::test]
async fn no_page_of_the_bucket_but_an_object_reaches_a_client() {
    let origin = Origin::start(|seen: Seen| async move {
        let (status, code) = seen.target["/files/".len()..].split_once('-').unwrap();
        let page = format!("<Code>{code}</Code><Token>hush</Token>");
        reply(status.parse().unwrap(), &["location: /hush"], page)
    })
    .await;
    let (cluster, _files) = before(&origin, "").await;
    for (target, status) in [
        ("/200-Listing", 404),
        ("/404-NoSuchKey", 404),
        ("/403-AccessDenied", 403),
        ("/503-SlowDown", 503),
        ("/307-TemporaryRedirect", 502),
        ("/403-SignatureDoesNotMatch", 502),
        ("/400-ExpiredToken", 502),
    ] {
        for method in ["HEAD", "GET"] {
            let answer = call(method, cluster.at(0), target).await;
            assert_eq!(answer.status, status, "{method} {target}");
            assert!(!format!("{answer:?}").contains("hush"), "{answer:?}");
        }
    }
}

#[tokio::test]
async fn health_checks_are_signed() {
    let origin = objects().await;
    let _nodes = before(&origin, "health.path = '/files/up'").await;
    eventually("a check comes", async || origin.fetches() > 0).await;
    assert!(is_signed_by(&origin.seen()[0], "first"));
}
