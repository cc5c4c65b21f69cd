//! What users of nginx expect: its headers, own error pages, and compression of private pages.

use std::io::Read;
use std::time::{Duration, SystemTime};

use super::start;
use crate::support::client::{call, get};
use crate::support::origin::{Origin, reply};

/// Answers with the status and the headers that the request names, and with its own `If-Match`.
async fn obliging() -> Origin {
    Origin::start(|seen| async move {
        let status = seen
            .header("x-status")
            .map_or(200, |it| it.parse().unwrap());
        let said = seen.headers.get_all("x-say").iter();
        let said: Vec<_> = said.map(|line| line.to_str().unwrap()).collect();
        reply(
            status,
            &said,
            seen.header("if-match")
                .map_or("text ".repeat(200), str::to_owned),
        )
    })
    .await
}

#[tokio::test]
async fn other_caches_lifetime_headers_count_where_a_site_says_so() {
    let origin = obliging().await;
    let settings = format!(
        "[[site]]\nhosts = 'a.test'\norigin = '{}'\ncache.obey = ['X-Accel-Expires', 'Surrogate-Control']",
        origin.url()
    );
    let (cluster, _file) = start(Some(&origin), &settings).await;
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap();
    let soon = format!(
        "x-accel-expires: @{}",
        (now + Duration::from_secs(600)).as_secs()
    );
    let cases = [
        ("x-accel-expires: 600", "no-cache", true),
        (&soon, "no-cache", true),
        ("x-accel-expires: @1", "max-age=600", false),
        ("x-accel-expires: 0", "max-age=600", false),
        ("x-accel-expires: off", "max-age=600", true),
        (
            "surrogate-control: content=\"ESI/1.0\", max-age=600+60",
            "no-cache",
            true,
        ),
        ("surrogate-control: max-age=600;other", "no-cache", false),
        ("surrogate-control: no-store", "max-age=600", false),
        (
            "surrogate-control: private, max-age=60",
            "max-age=600",
            false,
        ),
        ("surrogate-control: stale-if-error=60", "max-age=600", true),
    ];
    for (page, (line, usual, is_stored)) in cases.into_iter().enumerate() {
        for (host, is_stored) in [("a.test", is_stored), ("b.test", usual != "no-cache")] {
            let before = origin.fetches();
            for node in 0..3 {
                let request =
                    get(cluster.at(node), &format!("/{page}")).with(&format!("host: {host}"));
                let request = request.with(&format!("x-say: {line}"));
                let answer = request
                    .with(&format!("x-say: cache-control: {usual}"))
                    .await;
                let name = line.split(':').next().unwrap();
                assert_eq!(answer.header(name).is_none(), host == "a.test");
                assert_eq!(answer.header("cache-control"), Some(usual));
                assert_eq!(answer.header("cdn-cache-control"), None);
            }
            assert_eq!(origin.fetches() - before == 1, is_stored, "{host} {line}");
        }
    }
}

#[tokio::test]
async fn a_site_shows_its_own_error_pages() {
    let (origin, folder) = (obliging().await, tempfile::tempdir().unwrap());
    for name in ["403.html", "4xx.html", "5xx.html", "notes.txt"] {
        std::fs::write(folder.path().join(name), name).unwrap();
    }
    for intercept in [false, true] {
        let settings = format!(
            "error_pages.path = {:?}\nerror_pages.intercept = {intercept}\n[[rule]]\npath = '/no'\ndeny = true",
            folder.path()
        );
        let (cluster, _file) = start(Some(&origin), &settings).await;

        let denied = get(cluster.at(0), "/no").await;
        assert_eq!((denied.status, denied.text()), (403, "403.html"));
        assert_eq!(
            denied.header("content-type"),
            Some("text/html; charset=utf-8")
        );
        let head = call("HEAD", cluster.at(0), "/no").await;
        assert_eq!(head.header("content-length"), Some("8"));
        let failed = get(cluster.at(0), "/")
            .with("cache-control: only-if-cached")
            .await;
        assert_eq!((failed.status, failed.text()), (504, "5xx.html"));
        for node in [0, 1, 2, 0, 1, 2] {
            let gone = get(cluster.at(node), "/gone").with("x-status: 404");
            let gone = gone.with("x-say: cache-control: max-age=600").await;
            assert_eq!((gone.status, gone.text() == "4xx.html"), (404, intercept));
        }
        assert!(get(cluster.at(0), "/").await.text().starts_with("text"));
    }
}

#[tokio::test]
async fn private_text_is_compressed_if_asked_for_and_can_still_be_written_by_its_tag() {
    let origin = obliging().await;
    for is_on in [false, true] {
        let settings =
            format!("compression.private = {is_on}\n[[rule]]\npath = '/bypass'\nbypass = true");
        let (cluster, _file) = start(Some(&origin), &settings).await;
        let ask = |method, target, kind: &str| {
            let said = [
                &format!("content-type: {kind}"),
                "cache-control: private",
                "etag: \"1\"",
            ];
            let request = call(method, cluster.at(0), target).with("accept-encoding: gzip");
            said.iter()
                .fold(request, |it, line| it.with(&format!("x-say: {line}")))
        };
        for (method, target) in [("GET", "/"), ("GET", "/bypass"), ("POST", "/")] {
            let answer = ask(method, target, "text/html").await;
            assert_eq!(answer.header("content-encoding"), is_on.then_some("gzip"));
            if is_on {
                let mut text = String::new();
                (flate2::read::GzDecoder::new(&answer.body[..]).read_to_string(&mut text)).unwrap();
                assert_eq!(text, "text ".repeat(200));
                let tag = format!("if-match: {}", answer.header("etag").unwrap());
                assert_eq!(
                    ask("PUT", target, "text/html").with(&tag).await.text(),
                    "\"1\""
                );
            }
        }
        for kind in ["image/png", "text/event-stream"] {
            assert_eq!(ask("GET", "/", kind).await.header("content-encoding"), None);
        }
    }
}
