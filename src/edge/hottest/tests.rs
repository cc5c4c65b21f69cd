use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::top::LONGEST_URL;
use super::*;

fn seconds(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

/// Counts `rate` requests a second during `span`, for the URLs that `url` gives by number.
fn offer(hottest: &Hottest, span: std::ops::Range<u64>, rate: u64, url: impl Fn(u64) -> String) {
    let mut random = StdRng::seed_from_u64(span.start);
    for number in span.start * rate..span.end * rate {
        let now = seconds(number) / rate as u32;
        hottest.count(&url(number), now, random.random());
    }
}

#[test]
fn a_sample_finds_the_rates_of_hot_urls_among_distinct_ones() {
    let hottest = Hottest::new();

    offer(&hottest, 0..40, 2_000, |number| match number % 20 {
        0..5 => "/quarter".into(),
        5 => "/twentieth".into(),
        _ => format!("/cold/{number}"),
    });

    let report = hottest.report(seconds(40));
    assert_eq!(report.len(), REPORTED);
    for (hot, (url, rate)) in report
        .iter()
        .zip([("/quarter", 500.0), ("/twentieth", 100.0)])
    {
        assert_eq!(hot.url, url);
        assert!((hot.rate / rate - 1.0).abs() < 0.15, "{hot:?}");
    }
    assert!(report[2].rate < 5.0, "{:?}", report[2]);
}

#[test]
fn a_flood_takes_the_lock_seldom_and_leaves_later_requests_counted_exactly() {
    let hottest = Hottest::new();
    offer(&hottest, 0..1, 100_000, |_| "/flood".into());
    assert!(hottest.samples.lock().this_second < 1_500);

    for _ in 0..10 {
        hottest.count("/by-hand", seconds(1), u32::MAX);
    }

    let report = hottest.report(seconds(1));
    assert_eq!((&*report[1].url, report[1].rate), ("/by-hand", 1.0));
}

#[test]
fn a_url_that_cooled_is_overtaken_and_then_forgotten() {
    let hottest = Hottest::new();
    let urls = |now| Vec::from_iter(hottest.report(seconds(now)).into_iter().map(|hot| hot.url));
    offer(&hottest, 0..10, 100, |_| "/old".into());

    offer(&hottest, 10..50, 10, |_| "/new".into());

    assert_eq!(urls(50), ["/new", "/old"]);
    assert!(urls(200).is_empty());
}

#[test]
fn a_long_url_is_cut_between_characters() {
    let hottest = Hottest::new();
    let url = format!("/{}", "é".repeat(LONGEST_URL));

    hottest.count(&url, seconds(0), 0);

    let hot = &hottest.report(seconds(0))[0];
    assert!(hot.truncated);
    assert_eq!(hot.url, url[..LONGEST_URL - 1]);
}

#[test]
fn counting_does_not_wait_for_a_reader() {
    let hottest = Hottest::new();
    let reader = hottest.samples.lock();

    hottest.count("/a", seconds(0), 0);

    drop(reader);
    assert!(hottest.report(seconds(0)).is_empty());
}
