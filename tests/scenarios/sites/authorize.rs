//! Caching behind a login.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use bytes::Bytes;
use futures_util::future::join_all;
use tempfile::NamedTempFile;

use super::start;
use crate::support::client::{Call, call, get};
use crate::support::cluster::Cluster;
use crate::support::files::{LONG_AGO, file};
use crate::support::origin::{Latch, Origin, reply};
use crate::support::{eventually, pattern};

/// An origin that lets in users `0..members`, by `Authorization` or by `?sig=`.
struct Library {
    origin: Origin,
    cluster: Cluster,
    body: Bytes,
    members: Arc<AtomicUsize>,
    _file: NamedTempFile,
}

impl Library {
    async fn open(size: usize, fields: &'static [&str], remember: &str) -> Self {
        let (body, members) = (pattern("book", size), Arc::new(AtomicUsize::new(10)));
        let (served, admitted) = (body.clone(), Arc::clone(&members));
        let origin = Origin::start(move |seen| {
            let signed = seen.target.split_once("sig=").map(|(_, user)| user);
            let user = seen.header("authorization").or(signed);
            let cookie = format!("set-cookie: user={}", user.unwrap_or_default());
            let members = admitted.load(SeqCst);
            std::future::ready(match user.and_then(|user| user.parse().ok()) {
                _ if members == 0 => reply(503, &[], "down"),
                Some(user) if (0..members).contains(&user) => {
                    file(&seen, &[fields, &[&cookie]].concat(), &served)
                }
                _ => reply(
                    401,
                    &["cache-control: public, max-age=600", "etag: \"1\""],
                    "who?",
                ),
            })
        })
        .await;
        let settings = format!("[[rule]]\nauthorize = '{remember}'\nkey_ignore_query = 'sig'");
        let (cluster, _file) = start(Some(&origin), &settings).await;
        Self {
            origin,
            cluster,
            body,
            members,
            _file,
        }
    }

    fn ask(&self, method: &str, user: usize) -> Call {
        call(method, self.cluster.at(user), "/book").with(&format!("authorization: {user}"))
    }

    async fn bodies_sent(&self) -> f64 {
        let bytes = self
            .cluster
            .total("treering_origin_received_bytes_total")
            .await;
        bytes as f64 / self.body.len() as f64
    }
}

const PRIVATE: &[&str] = &["etag: \"1\"", "cache-control: private"];

#[tokio::test]
async fn members_share_one_body_and_strangers_among_them_get_none() {
    for size in [100_000, 9_000_000] {
        let library = Library::open(size, PRIVATE, "0s").await;
        let users = [20, 0, 1, 21, 2, 3, 22, 4, 5];
        for _ in 0..2 {
            let answers = join_all(users.map(|user| library.ask("GET", user).into_future())).await;
            for (user, answer) in users.into_iter().zip(answers) {
                if user < 10 {
                    assert!(answer.body == library.body);
                    assert_eq!(answer.header("set-cookie"), Some(&*format!("user={user}")));
                } else {
                    assert_eq!((answer.status, answer.text()), (401, "who?"));
                }
            }
        }
        let sent = library.bodies_sent().await;
        assert!(sent < 1.2, "{sent}");
    }
}

#[tokio::test]
async fn heads_ranges_and_conditions_need_a_yes_too() {
    for size in [100_000, 9_000_000] {
        let library = Library::open(size, PRIVATE, "0s").await;
        library.ask("GET", 0).await;
        for (method, header, status) in [
            ("HEAD", "a: b", 200),
            ("GET", "range: bytes=50000-50009", 206),
            ("GET", "if-none-match: \"1\"", 304),
            ("GET", "if-none-match: \"0\"", 200),
            ("GET", "cache-control: only-if-cached", 200),
        ] {
            for node in 0..3 {
                assert_eq!(library.ask(method, node).with(header).await.status, status);
                let stranger = library.ask(method, 30 + node).with(header).await;
                assert_eq!(stranger.status, 401, "{method} {header}");
                assert_eq!(
                    call(method, library.cluster.at(node), "/book")
                        .with(header)
                        .await
                        .status,
                    401
                );
            }
        }
        assert!(library.bodies_sent().await < 1.2);
    }
}

#[tokio::test]
async fn a_revoked_user_and_a_failing_origin_mean_no() {
    let fields = &[
        "etag: \"1\"",
        "cache-control: max-age=600, stale-if-error=600",
    ];
    let library = Library::open(1000, fields, "0s").await;
    assert_eq!(library.ask("GET", 5).await.status, 200);

    library.members.store(5, SeqCst);
    assert_eq!(library.ask("GET", 5).await.status, 401);

    library.members.store(0, SeqCst);
    for soft in [false, true] {
        if soft {
            (library.cluster)
                .purge(0, serde_json::json!({"all": true, "soft": true}))
                .await;
        }
        for user in 0..3 {
            assert_eq!(library.ask("GET", user).await.status, 503);
        }
    }
}

#[tokio::test]
async fn a_yes_is_remembered_for_that_request_alone_until_a_purge() {
    let library = Library::open(1000, PRIVATE, "1h").await;
    library.ask("GET", 3).await;
    let asked = library.origin.fetches();
    assert_eq!(library.ask("GET", 3).await.status, 200);
    assert_eq!(library.origin.fetches(), asked);

    library.members.store(1, SeqCst);
    assert_eq!(library.ask("GET", 6).await.status, 401);
    assert_eq!(library.ask("HEAD", 3).await.status, 401);
    library
        .cluster
        .purge(0, serde_json::json!({"all": true}))
        .await;
    assert_eq!(library.ask("GET", 0).await.status, 200);
    assert_eq!(library.ask("GET", 3).await.status, 401);
}

#[tokio::test]
async fn signed_links_share_one_body() {
    for size in [100_000, 9_000_000] {
        let library = Library::open(size, &["etag: \"1\""], "30s").await;
        let follow = |link| get(library.cluster.at(link), &format!("/book?sig={link}"));
        for link in 0..10 {
            assert!(follow(link).await.body == library.body);
        }
        assert_eq!(follow(10).await.status, 401);
        assert_eq!(get(library.cluster.at(0), "/book").await.status, 401);
        assert!(library.bodies_sent().await < 1.2);
    }
}

#[tokio::test]
async fn a_date_alone_or_no_store_shares_nothing() {
    let dated: &[&str] = &[
        "last-modified: Thu, 01 Jan 2015 00:00:00 GMT",
        "cache-control: max-age=600",
    ];
    for fields in [dated, &["etag: \"1\"", "cache-control: no-store"]] {
        let library = Library::open(1000, fields, "1h").await;
        for user in 0..3 {
            assert!(library.ask("GET", user).await.body == library.body);
        }
        assert_eq!(
            (library.bodies_sent().await, library.origin.fetches()),
            (3.0, 3)
        );
    }
}

#[tokio::test]
async fn a_stale_copy_is_not_confirmed_for_a_stranger_by_its_date() {
    let origin = Origin::start(|seen| async move {
        match (
            seen.header("authorization"),
            seen.header("if-modified-since"),
        ) {
            (Some(_), _) => reply(200, &["etag: \"1\"", LONG_AGO], "secret"),
            (None, Some(_)) => reply(304, &["cache-control: no-store"], ""),
            (None, None) => reply(200, &["cache-control: no-store"], "log in"),
        }
    })
    .await;
    let (cluster, _file) = start(Some(&origin), "[[rule]]\nauthorize = '0s'").await;
    get(cluster.at(0), "/").with("authorization: ann").await;
    (cluster.purge(0, serde_json::json!({"all": true, "soft": true}))).await;

    assert_eq!(get(cluster.at(0), "/").await.text(), "log in");
}

#[tokio::test]
async fn each_client_keeps_its_own_headers_and_a_link_is_used_once() {
    let origin = Origin::start(|seen| async move {
        let user = seen.header("authorization").unwrap_or("nobody");
        let (token, tag) = (
            format!("x-token: {user}"),
            format!("etag: \"{}\"", user.len()),
        );
        file(&seen, &[&token, &tag], &Bytes::from("page"))
    })
    .await;
    let (cluster, _file) = start(Some(&origin), "[[rule]]\nauthorize = '1h'").await;

    for (node, user) in [
        (0, "ann"),
        (1, "bob"),
        (1, "bob"),
        (0, "ann"),
        (1, "nobody"),
        (1, "bob"),
    ] {
        let mut request = get(cluster.at(node), "/");
        if user != "nobody" {
            request = request.with(&format!("authorization: {user}"));
        }
        let answer = request.await;
        assert_eq!(
            (answer.header("x-token"), answer.header("treering-own")),
            (Some(user), None)
        );
    }

    assert_eq!(origin.fetches(), 3);
}

#[tokio::test]
async fn a_header_that_the_304_lacks_goes_to_nobody_else() {
    let origin = Origin::start(|seen| async move {
        let user = format!("x-user: {}", seen.header("authorization").unwrap());
        match seen.header("if-none-match") {
            Some(_) => reply(304, &["etag: \"1\""], ""),
            None => reply(200, &["etag: \"1\"", "content-type: a/b", &user], "page"),
        }
    })
    .await;
    let (cluster, _file) = start(Some(&origin), "[[rule]]\nauthorize = '1h'").await;
    for (user, shown) in [("ann", Some("ann")), ("bob", None), ("bob", None)] {
        let answer = get(cluster.at(0), "/")
            .with(&format!("authorization: {user}"))
            .await;
        assert_eq!(answer.header("x-user"), shown);
        assert_eq!(answer.header("content-type"), Some("a/b"));
    }
}

#[tokio::test]
async fn a_remembered_client_gets_no_header_of_one_who_revalidated_the_copy() {
    let origin = Origin::start(|seen| async move {
        let user = format!("x-user: {}", seen.header("authorization").unwrap());
        file(&seen, &["etag: \"1\"", &user], &Bytes::from("page"))
    })
    .await;
    let (cluster, _file) = start(Some(&origin), "[[rule]]\nauthorize = '1h'").await;
    let ask = |user| get(cluster.at(0), "/").with(&format!("authorization: {user}"));
    ask("ann").await;
    (cluster.purge(0, serde_json::json!({"all": true, "soft": true}))).await;
    ask("bob").await;

    assert_eq!(ask("ann").await.header("x-user"), Some("ann"));
}

#[tokio::test]
async fn members_who_waited_for_a_stranger_share_one_body() {
    for status in [200, 500] {
        let (latch, body) = (Latch::default(), pattern("book", 100_000));
        let (held_up, served) = (latch.clone(), body.clone());
        let origin = Origin::start(move |seen| {
            let answer = match seen.header("authorization") {
                Some("junk") => reply(status, &[], "log in"),
                _ => file(&seen, PRIVATE, &served),
            };
            let opened = held_up.opened();
            async move {
                opened.await;
                answer
            }
        })
        .await;
        let (cluster, _file) = start(Some(&origin), "[[rule]]\nauthorize = '0s'").await;
        let _stranger = get(cluster.at(0), "/").with("authorization: junk").spawn();
        eventually("the stranger leads", async || origin.fetches() == 1).await;
        let ask = |user: usize| get(cluster.at(user), "/").with(&format!("authorization: {user}"));
        let members = Vec::from_iter((0..6).map(|user| ask(user).spawn()));
        cluster.until_waiting(7).await;
        latch.open();

        for member in members {
            assert!(member.await.unwrap().body == body, "{status}");
        }
        let sent = cluster.total("treering_origin_received_bytes_total").await;
        assert!(sent < 2 * body.len(), "{status}: {sent}");
    }
}

#[tokio::test]
async fn a_login_page_with_a_tag_does_not_displace_the_copy() {
    let body = pattern("book", 100_000);
    let served = body.clone();
    let origin = Origin::start(move |seen| {
        std::future::ready(match seen.header("authorization") {
            Some("ann") => file(&seen, PRIVATE, &served),
            _ => reply(200, &["etag: \"in\"", "content-type: text/html"], "log in"),
        })
    })
    .await;
    let (cluster, _file) = start(Some(&origin), "[[rule]]\nauthorize = '0s'").await;
    let ask = |user| get(cluster.at(0), "/").with(&format!("authorization: {user}"));
    ask("ann").await;
    for is_stale in [false, true] {
        if is_stale {
            (cluster.purge(0, serde_json::json!({"all": true, "soft": true}))).await;
        }
        for _ in 0..2 {
            assert_eq!(ask("junk").await.text(), "log in");
        }
        assert!(ask("ann").await.body == body);
    }

    let sent = cluster.total("treering_origin_received_bytes_total").await;
    assert!(sent < 2 * body.len(), "{sent}");
}
