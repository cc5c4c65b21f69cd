use futures_util::future::{join, join_all};

use super::*;

/// For work that can keep a debug build's only thread busy for longer than the usual timeout.
async fn pair_with_long_timeout() -> [Node; 2] {
    let patient = |name| settings(name).set("cluster.peer_timeout", "30s");
    let a = Node::start(patient("a"), &[]).await;
    let b = Node::start(patient("b"), &[&a]).await;
    [a, b]
}

#[tokio::test]
async fn large_headers_pass_and_none_makes_content_a_call() {
    let [a, b] = pair_with_long_timeout().await;
    let request = Request::get("http://peer/x")
        .header("treering-peer", "1")
        .header("treering-call", "ping")
        .header("cookie", "~".repeat(200 << 10));
    let request = request.body(Bytes::new()).unwrap();
    let response = a.link(b.at()).send(|| request.clone()).await.unwrap();
    assert_eq!(response.headers()["cookie"].len(), 200 << 10);
    assert!(!response.headers().contains_key("date"));
    assert_eq!(text(response).await, "/x");
}

#[tokio::test]
async fn a_slow_peer_is_not_taken_for_dead_even_while_it_leaves() {
    let [a, b] = cluster().await;
    let address = b.at();
    text(a.get(address, "/").await.unwrap()).await;
    let slowly = async {
        until("the request is there", || !b.listener.is_idle()).await;
        let release = async {
            sleep(2 * b.purges.peer_timeout).await;
            b.script.gate.add_permits(1);
        };
        join(b.leave(), release).await;
    };
    let ask = async { text(a.get(address, "/held").await.unwrap()).await };
    assert_eq!(soon(join(ask, slowly)).await.0, "at last");
}

#[tokio::test]
async fn a_frozen_peer_fails_requests_and_bodies_until_it_thaws() {
    let [a, b] = cluster().await;
    let body = a.get(b.at(), "/endless").await.unwrap().into_body();
    let frozen = b.freeze().await;
    assert_eq!(
        soon(a.get(b.at(), "/")).await.unwrap_err(),
        LinkError::Frozen
    );
    assert!(link_failed(&soon(body.collect()).await.unwrap_err()));
    assert!(a.is_shunned(b.at()));
    let at_once = futures_util::FutureExt::now_or_never(a.get(b.at(), "/"));
    assert!(matches!(at_once, Some(Err(_))));

    drop(frozen);
    until("the link is back", || !a.is_shunned(b.at())).await;
    assert_eq!(text(a.get(b.at(), "/again").await.unwrap()).await, "/again");
}

#[tokio::test]
async fn a_body_that_the_peer_cuts_is_no_failure_of_the_link() {
    let [a, b] = cluster().await;
    let body = a.get(b.at(), "/cut").await.unwrap().into_body();
    b.script.gate.add_permits(1);
    assert!(!link_failed(&soon(body.collect()).await.unwrap_err()));
    assert!(!a.is_shunned(b.at()));

    let body = a.get(b.at(), "/cut").await.unwrap().into_body();
    let address = b.kill().await;
    assert!(link_failed(&soon(body.collect()).await.unwrap_err()));
    let refused = LinkError::Unreachable(std::io::ErrorKind::ConnectionRefused);
    assert_eq!(a.get(address, "/").await.unwrap_err(), refused);
}

#[tokio::test]
async fn a_restarted_peer_has_all_that_was_settled_before_it_answers() {
    let [a, b] = cluster().await;
    a.invalidations.issue(Invalidation::url("site/x"));
    a.sync(b.at()).await.unwrap();
    assert_eq!(a.link(b.at()).settled(), a.invalidations.epoch());
    let address = b.kill().await;
    let b = Node::start(settings("b").set("cluster.listen", address), &[]).await;
    a.link(address).revive().await.unwrap();
    assert_eq!(text(a.get(address, "/new").await.unwrap()).await, "/new");
    assert!(b.has_purged("site/x"));
}

#[tokio::test]
async fn stalled_waiting_and_cancelled_streams_do_not_hinder_others() {
    let [a, b] = pair_with_long_timeout().await;
    let address = b.at();
    let stalled = join_all((0..20).map(|_| a.get(address, "/endless"))).await;
    let sync_source = a.get(address, "/cut").await.unwrap();
    for _ in 0..12 {
        let cancelled = join_all((0..100).map(|_| a.get(address, "/cut"))).await;
        assert!(cancelled.iter().all(Result::is_ok));
    }
    let held = join_all((0..1500).map(|_| a.get(address, "/held")));
    let meanwhile = async {
        assert_eq!(
            text(a.get(address, "/quick").await.unwrap()).await,
            "/quick"
        );
        b.script.gate.add_permits(10_000);
    };
    assert!(
        soon(join(held, meanwhile))
            .await
            .0
            .iter()
            .all(Result::is_ok)
    );
    // It was the same connection throughout.
    assert!(!link_failed(
        &soon(sync_source.into_body().collect()).await.unwrap_err()
    ));
    drop(stalled);
}
