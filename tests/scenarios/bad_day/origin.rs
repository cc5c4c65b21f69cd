//! Requests that take long, and an origin that does.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use crate::support::client::{at_once, call, get};
use crate::support::cluster::Cluster;
use crate::support::eventually;
use crate::support::origin::{Desk, Latch, Origin, cacheable, reply};
use crate::support::wire::{Protocol, fed, request};

/// Holds each request under `/poll` until the latch opens, and answers others at once.
async fn with_polls() -> (Origin, Latch) {
    let latch = Latch::default();
    let event = latch.clone();
    let origin = Origin::start(move |seen| {
        let opened = event.opened();
        async move {
            if !seen.target.starts_with("/poll") {
                return cacheable("page");
            }
            opened.await;
            reply(200, &["cache-control: no-store"], "event")
        }
    });
    (origin.await, latch)
}

async fn until_taken(cluster: &Cluster, count: usize) {
    eventually("each is at the origin or queued", async || {
        let queued = cluster.total("treering_origin_queued").await;
        cluster.total("treering_origin_fetches").await + queued == count
    })
    .await;
}

#[tokio::test]
async fn polls_that_look_like_fills_leave_slots_and_places_in_the_queue_for_other_routes() {
    let (origin, latch) = with_polls().await;
    let limits = ["limits.origin_fetches=20", "limits.origin_queue=30"];
    let cluster = Cluster::start(&origin, 1, &limits).await;
    let polls = at_once((0..45).map(|id| get(cluster.at(0), &format!("/poll/{id}?since=1"))));
    until_taken(&cluster, 45).await;

    for page in at_once((0..10).map(|id| get(cluster.at(0), &format!("/page/{id}")))).await {
        assert_eq!(page.text(), "page");
    }

    latch.open();
    polls.await;
}

#[tokio::test]
async fn requests_that_pass_take_no_slot_from_fills_or_uploads() {
    let (origin, latch) = with_polls().await;
    let rules = "limits.origin_fetches = 2\n[[rule]]\npath = '/poll*'\nbypass = true";
    let cluster = Cluster::from_text(&origin, 1, rules).await;
    let polls = at_once((0..5).map(|_| get(cluster.at(0), "/poll")));
    until_taken(&cluster, 5).await;

    assert_eq!(get(cluster.at(0), "/page").await.text(), "page");
    let login = call("POST", cluster.at(0), "/login").body("name=ann");
    assert_eq!(login.await.status, 200);

    // A cap that was asked for holds for these too.
    assert_eq!(cluster.total("treering_origin_queued").await, 3);
    latch.open();
    polls.await;
}

#[tokio::test]
async fn by_default_a_login_waits_for_no_poll_and_no_slow_upload() {
    const EACH: usize = 260;
    let (origin, latch) = with_polls().await;
    let cluster = Cluster::start(&origin, 1, &[]).await;
    let mut client = Protocol::Http2.connect(cluster.at(0)).await;
    let mut other = Protocol::Http2.connect(cluster.at(0)).await;
    let mut uploads = Vec::new();
    for _ in 0..EACH / 2 {
        for session in [&mut client, &mut other] {
            let (body, feed) = fed();
            let head = session.start(request("PUT", "/poll", &[], body)).await;
            uploads.push((head, feed));
        }
    }
    until_taken(&cluster, EACH).await;

    let login = call("POST", cluster.at(0), "/login").body("name=ann");
    assert_eq!(login.await.status, 200);
    latch.open();
}

#[tokio::test]
async fn a_route_that_is_never_cacheable_stops_counting_as_fills() {
    let (origin, mut desk) = Desk::open().await;
    let limits = ["limits.origin_fetches=8", "limits.origin_passes=100"];
    let cluster = Cluster::start(&origin, 1, &limits).await;
    let polls = at_once((0..30).map(|id| get(cluster.at(0), &format!("/poll?id={id}"))));
    until_taken(&cluster, 30).await;
    let event = || reply(200, &["cache-control: no-store"], "event");

    let first = desk.take(8).await;
    // Only slow responses count.
    tokio::time::sleep(std::time::Duration::from_secs(1)).await;
    for poll in first {
        poll.answer(event());
    }

    for poll in desk.take(22).await {
        poll.answer(event());
    }
    polls.await;
}

#[tokio::test]
async fn queued_fetches_are_dropped_when_their_clients_leave() {
    let (origin, latch) = Origin::held_up("page").await;
    let cluster = Cluster::start(&origin, 3, &["limits.origin_fetches=1"]).await;
    let mut visits = Vec::new();
    for page in 0..60 {
        let mut client = Protocol::Http2.connect(cluster.at(page)).await;
        let visit = request("GET", &format!("/{page}"), &[], Default::default());
        visits.push((client.start(visit).await, client));
    }
    until_taken(&cluster, 60).await;

    drop(visits);

    until_taken(&cluster, 3).await;
    latch.open();
    cluster.until_idle().await;
    assert_eq!(origin.fetches(), 3);
    // Those that the origin had begun were not wasted.
    let stored = r#"treering_copies_total{at="root"}"#;
    assert_eq!(cluster.total(stored).await, 3);
}

#[tokio::test]
async fn once_the_origin_has_hung_stale_copies_do_not_wait_for_it() {
    let hangs = Arc::new(AtomicBool::new(false));
    let flag = Arc::clone(&hangs);
    let origin = Origin::start(move |_| {
        let hangs = flag.load(SeqCst);
        async move {
            if hangs {
                std::future::pending::<()>().await;
            }
            let terms = ["cache-control: max-age=60, stale-if-error=600", "age: 100"];
            reply(200, &terms, "old")
        }
    })
    .await;
    let cluster = Cluster::start(&origin, 1, &["timeouts.first_byte=2s"]).await;
    for path in ["/first", "/other"] {
        assert_eq!(get(cluster.at(0), path).await.text(), "old");
    }
    hangs.store(true, SeqCst);
    assert!(!get(cluster.at(0), "/first").await.is_hit());

    let other = get(cluster.at(0), "/other").await;

    assert!(other.is_hit() && other.text() == "old", "{other:?}");
    eventually("it is retried in the background", async || {
        origin.fetches() == 4
    })
    .await;
}

#[tokio::test]
async fn a_slow_url_sends_no_request_to_a_server_that_fails_its_health_check() {
    let sick = Origin::start(|_| async { reply(503, &[], "sick") }).await;
    let well = Origin::start(|seen| async move {
        if seen.target == "/slow" {
            std::future::pending::<()>().await;
        }
        reply(200, &[], "well")
    })
    .await;
    let settings = format!(
        "origin_addresses = ['{}', '{}']\nhealth.path = '/up'\nhealth.interval = '1h'\n\
         timeouts.first_byte = '1s'",
        sick.address, well.address
    );
    let cluster = Cluster::from_text(&well, 1, &settings).await;
    eventually("the check has failed", async || {
        cluster.total("treering_origin_unhealthy_addresses").await == 1
    })
    .await;

    assert_eq!(get(cluster.at(0), "/slow").await.status, 504);

    at_once((0..8).map(|_| call("POST", cluster.at(0), "/"))).await;
    assert_eq!(sick.fetches(), 1);
}
