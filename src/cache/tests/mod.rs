//! The cache's races, each in the one order that matters.

mod script;

use std::sync::atomic::Ordering::Relaxed;

use self::script::{Bench, pass, settle};

const FRESH: &str = "cache-control: max-age=60";
const STALE_IF_ERROR: [&str; 2] = [
    "cache-control: max-age=60, stale-if-error=100",
    "etag: \"1\"",
];

#[tokio::test(start_paused = true)]
async fn requests_share_a_fetch_that_outlives_its_leader() {
    let bench = Bench::new();
    let (leader, waiter) = (bench.get(&[]).await, bench.get(&[]).await);
    let [fetch] = bench.fetches().await;

    leader.abort();
    fetch.respond(200, &[FRESH], "page");

    assert_eq!(waiter.await.unwrap(), "page");
    pass(59).await;
    assert_eq!(bench.hit(&[]).await, "page");
    pass(1).await;
    bench.fill(&[FRESH], "next").await;
}

#[tokio::test(start_paused = true)]
async fn a_response_that_admission_declines_is_shared_and_not_kept() {
    let bench = Bench::keeping(false);
    let (leader, waiter) = (bench.get(&[]).await, bench.get(&[]).await);
    let [fetch] = bench.fetches().await;
    fetch.respond(200, &[FRESH], "page");

    assert_eq!([leader.await.unwrap(), waiter.await.unwrap()], ["page"; 2]);
    bench.fill(&[FRESH], "next").await;
}

#[tokio::test(start_paused = true)]
async fn a_purge_during_a_flight_keeps_its_response_from_later_requests_and_from_the_store() {
    let bench = Bench::new();
    let before = bench.get(&[]).await;
    bench.purge();
    let after = bench.get(&[]).await;
    let [old, new] = bench.fetches().await;

    // The old response comes last, and must not displace the new.
    new.respond(200, &[FRESH], "new");
    settle().await;
    old.respond(200, &[FRESH], "old");

    assert_eq!(
        [before.await.unwrap(), after.await.unwrap()],
        ["old", "new"]
    );
    assert_eq!(bench.hit(&[]).await, "new");
}

#[tokio::test(start_paused = true)]
async fn a_purge_while_the_body_streams_keeps_later_requests_off_that_flight() {
    let bench = Bench::new();
    let before = bench.get(&[]).await;
    let [old] = bench.fetches().await;
    let feed = old.stream(&[FRESH]);
    feed.send(Ok("old")).unwrap();
    settle().await;

    bench.purge();
    bench.fill(&[FRESH], "new").await;
    drop(feed);

    assert_eq!(before.await.unwrap(), "old");
    assert_eq!(bench.hit(&[]).await, "new");
}

#[tokio::test(start_paused = true)]
async fn a_304_does_not_renew_a_copy_that_was_purged_meanwhile() {
    let bench = Bench::new();
    bench.fill(&STALE_IF_ERROR, "old").await;
    pass(61).await;
    bench.get(&[]).await;
    let [revalidation] = bench.fetches().await;
    assert_eq!(revalidation.headers["if-none-match"], "\"1\"");

    bench.purge();
    revalidation.respond(304, &STALE_IF_ERROR, "");

    bench.get(&[]).await;
    let [anew] = bench.fetches().await;
    assert!(!anew.headers.contains_key("if-none-match"));
}

#[tokio::test(start_paused = true)]
async fn waiters_regroup_by_vary_into_one_fetch_for_each_variant() {
    let bench = Bench::new();
    let mut requests = Vec::new();
    for colour in ["red", "green", "blue", "green", "red", "blue"] {
        requests.push((colour, bench.get(&[&format!("colour: {colour}")]).await));
    }
    let varies = [FRESH, "vary: colour"];
    let [first] = bench.fetches().await;

    first.respond(200, &varies, "red");
    for fetch in bench.fetches::<2>().await {
        let is_green = fetch.headers["colour"] == "green";
        fetch.respond(200, &varies, if is_green { "green" } else { "blue" });
    }

    for (colour, got) in requests {
        assert_eq!(got.await.unwrap(), colour);
    }
    assert_eq!(bench.hit(&["colour: green"]).await, "green");
}

#[tokio::test(start_paused = true)]
async fn a_cut_body_is_an_error_for_every_reader_and_is_not_stored() {
    let bench = Bench::new();
    let leader = bench.get(&[]).await;
    let [fetch] = bench.fetches().await;
    let feed = fetch.stream(&[FRESH]);
    feed.send(Ok("half")).unwrap();
    let latecomer = bench.get(&[]).await;

    feed.send(Err("cut")).unwrap();

    assert_eq!(
        [leader.await.unwrap(), latecomer.await.unwrap()],
        ["(cut)"; 2]
    );
    bench.fill(&[FRESH], "whole").await;
}

#[tokio::test(start_paused = true)]
async fn a_cut_body_goes_on_from_another_source_only_if_that_has_the_same_version() {
    for (etag, expected) in [("etag: \"1\"", "abcDEF"), ("etag: \"2\"", "(cut)")] {
        let bench = Bench::new();
        bench.0.upstream.reroutes.store(true, Relaxed);
        let got = bench.get(&[]).await;
        let [first] = bench.fetches().await;
        let feed = first.stream(&[FRESH, "etag: \"1\""]);
        feed.send(Ok("abc")).unwrap();
        feed.send(Err("cut")).unwrap();

        let [second] = bench.fetches().await;
        second.respond(200, &[FRESH, etag], "ABCDEF");

        assert_eq!(got.await.unwrap(), expected);
    }
}

#[tokio::test(start_paused = true)]
async fn a_stale_copy_stands_in_for_an_error_with_growing_pauses_until_its_window_ends() {
    let bench = Bench::new();
    bench.fill(&STALE_IF_ERROR, "stale").await;
    pass(61).await;

    for pause in [1, 2, 4] {
        let (leader, waiter) = (bench.get(&[]).await, bench.get(&[]).await);
        let [fetch] = bench.fetches().await;
        fetch.respond(503, &[], "down");
        assert_eq!([leader.await.unwrap(), waiter.await.unwrap()], ["stale"; 2]);
        pass(pause - 1).await;
        assert_eq!(bench.hit(&[]).await, "stale");
        pass(1).await;
    }

    pass(100).await;
    let late = bench.get(&[]).await;
    drop(bench.fetches::<1>().await);
    assert_eq!(late.await.unwrap(), "(OriginUnreachable)");
}

#[tokio::test(start_paused = true)]
async fn a_copy_that_was_purged_during_a_failing_fetch_does_not_stand_in() {
    let bench = Bench::new();
    bench.fill(&STALE_IF_ERROR, "stale").await;
    pass(61).await;
    let got = bench.get(&[]).await;
    let [fetch] = bench.fetches().await;

    bench.purge();
    fetch.respond(503, &[], "down");

    assert_eq!(got.await.unwrap(), "down");
}

#[tokio::test(start_paused = true)]
async fn many_requests_for_a_stale_copy_cause_one_refresh() {
    let bench = Bench::new();
    let terms = ["cache-control: max-age=60, stale-while-revalidate=60"];
    bench.fill(&terms, "old").await;
    pass(61).await;

    for _ in 0..3 {
        assert_eq!(bench.get(&[]).await.await.unwrap(), "old");
    }
    let [refresh] = bench.fetches().await;
    refresh.respond(200, &terms, "new");
    settle().await;

    assert_eq!(bench.hit(&[]).await, "new");
}

#[tokio::test(start_paused = true)]
async fn a_private_response_stops_the_sharing_of_fetches_for_ten_seconds() {
    let bench = Bench::new();
    let (leader, waiter) = (bench.get(&[]).await, bench.get(&[]).await);
    let [fetch] = bench.fetches().await;
    fetch.respond(200, &["cache-control: private"], "mine");
    assert_eq!(
        [leader.await.unwrap(), waiter.await.unwrap()],
        ["mine", "(withheld)"]
    );

    pass(9).await;
    let _ = (bench.get(&[]).await, bench.get(&[]).await);
    bench.fetches::<2>().await;
    pass(1).await;
    let _ = (bench.get(&[]).await, bench.get(&[]).await);
    bench.fetches::<1>().await;
}

#[tokio::test(start_paused = true)]
async fn a_private_response_to_credentials_leaves_others_their_shared_fetch() {
    let bench = Bench::new();
    bench.get(&["cookie: ann"]).await;
    let _ = (bench.get(&[]).await, bench.get(&[]).await);
    let [fetch] = bench.fetches().await;

    fetch.respond(200, &["cache-control: private"], "Ann's");

    let [anonymous] = bench.fetches().await;
    let _ = (
        bench.get(&["cookie: bob"]).await,
        bench.get(&["cookie: cat"]).await,
    );
    bench.fetches::<2>().await;
    anonymous.respond(200, &[FRESH], "public");
    settle().await;
    assert_eq!(bench.hit(&["cookie: bob"]).await, "public");
}

#[tokio::test(start_paused = true)]
async fn a_url_that_turns_cacheable_is_stored_as_a_root_copy() {
    let bench = Bench::new();
    bench.fill(&["cache-control: private"], "mine").await;

    bench.fill(&[FRESH], "public").await;

    let copies: Vec<_> = bench.0.store.iter().collect();
    assert!(matches!(&copies[..], [(_, copy)] if copy.is_at_root()));
}

#[tokio::test(start_paused = true)]
async fn others_wait_five_seconds_for_what_may_be_one_visitors_poll() {
    let bench = Bench::new();
    bench.get(&["cookie: ann"]).await;
    let [_poll] = bench.fetches().await;
    let bob = bench.get(&["cookie: bob"]).await;
    let crowd = [bench.get(&[]).await, bench.get(&[]).await];

    pass(4).await;
    let [] = bench.fetches().await;
    pass(1).await;

    for fetch in bench.fetches::<2>().await {
        match fetch.headers.contains_key("cookie") {
            true => fetch.respond(200, &["cache-control: private"], "for Bob"),
            false => fetch.respond(200, &[FRESH], "public"),
        }
    }
    assert_eq!(bob.await.unwrap(), "for Bob");
    for visitor in crowd {
        assert_eq!(visitor.await.unwrap(), "public");
    }
}

#[tokio::test(start_paused = true)]
async fn a_crowd_waits_however_long_if_it_is_anonymous_or_the_url_was_shared_before() {
    let bench = Bench::new();
    for lines in [&[][..], &["cookie: ann"]] {
        let crowd = [bench.get(lines).await, bench.get(lines).await];
        pass(30).await;
        let [fetch] = bench.fetches().await;
        fetch.respond(200, &[FRESH], "page");
        for visitor in crowd {
            assert_eq!(visitor.await.unwrap(), "page");
        }
        pass(100).await;
    }
}

#[tokio::test(start_paused = true)]
async fn after_one_failure_a_stale_copy_is_served_while_the_origin_is_retried() {
    let bench = Bench::new();
    bench.fill(&STALE_IF_ERROR, "stale").await;
    pass(61).await;
    bench.get(&[]).await;
    drop(bench.fetches::<1>().await);
    pass(5).await;

    let during = [bench.get(&[]).await, bench.get(&[]).await];

    assert!(during.iter().all(|got| got.is_finished()));
    let [retry] = bench.fetches().await;
    retry.respond(200, &[FRESH], "new");
    settle().await;
    assert_eq!(bench.hit(&[]).await, "new");
}

#[tokio::test(start_paused = true)]
async fn of_a_crowd_with_cookies_only_a_few_leave_until_a_response_is_personal() {
    let bench = Bench::new();
    for _ in 0..40 {
        bench.get(&["cookie: analytics"]).await;
    }
    let [_first] = bench.fetches().await;

    pass(20).await;
    let [one, _others @ ..] = bench.fetches::<16>().await;
    one.respond(200, &["cache-control: private"], "mine");
    pass(1).await;

    bench.fetches::<23>().await;
}
