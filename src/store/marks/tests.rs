use futures_util::FutureExt;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::*;

const ROOMY: usize = 1 << 20;
const START: Epoch = Epoch(0);

fn pull(into: &Marks, from: &Marks) {
    into.apply(&from.beyond(&into.frontier().0));
}

#[test]
fn each_kind_names_only_its_own_copies() {
    let tags = [Tag::new("news")];
    for (mark, spares_others) in [
        (Mark::url("a/x/1"), true),
        (Mark::prefix("a/x/"), true),
        (Mark::prefix("a/x/1"), true),
        (Mark::tag("news"), true),
        (Mark::prefix(""), false),
        (Mark::all(), false),
    ] {
        let marks = Marks::new(1, ROOMY);
        marks.issue(mark.soft());
        assert_eq!(marks.verdict("a/x/1", &tags, START), Verdict::Soft);
        marks.issue(mark);
        marks.issue(mark.soft());
        assert_eq!(marks.verdict("a/x/1", &tags, START), Verdict::Hard);
        assert_eq!(marks.verdict("a/x/1", &tags, Epoch(2)), Verdict::Soft);
        assert_eq!(marks.verdict("a/x/1", &tags, marks.epoch()), Verdict::Valid);
        let other = marks.verdict("a/x", &[Tag::new("sport")], START);
        assert_eq!(other == Verdict::Valid, spares_others, "{mark:?}");
    }
}

#[test]
fn a_very_long_prefix_still_matches() {
    let marks = Marks::new(1, ROOMY);
    let prefix = "é".repeat(40_000);
    marks.issue(Mark::prefix(&prefix));
    assert_eq!(
        marks.verdict(&format!("{prefix}/x"), &[], START),
        Verdict::Hard
    );
}

#[test]
fn marks_out_of_order_or_repeated_change_nothing() {
    let (a, b) = (Marks::new(1, ROOMY), Marks::new(2, ROOMY));
    a.issue(Mark::url("a/1"));
    let second = a.issue(Mark::url("a/2"));
    b.apply(&a.issued_after(1));
    assert_eq!(b.epoch(), START);
    assert!(!b.covers(&[second]));
    b.apply(&a.issued_after(0));
    b.apply(&a.issued_after(0));
    assert_eq!(b.epoch(), Epoch(2));
    assert!(b.covers(&[second]));
    assert_eq!(a.digest().0, b.digest().0);
}

#[test]
fn a_peer_cannot_use_up_the_numbers_of_our_own_marks() {
    let marks = Marks::new(1, 0);
    let (issuer, seq) = (marks.issuer(), u64::MAX);
    marks.apply(&Delta {
        lost: vec![MarkId { issuer, seq }],
        marks: Vec::new(),
    });
    assert_eq!(marks.issue(Mark::all()).seq, 1);
}

fn issue_many(marks: &Marks, count: usize, mark: impl Fn(&str) -> Mark) {
    for n in 0..count {
        marks.issue(mark(&format!("api/{n}")));
    }
}

#[test]
fn a_mark_stays_exact_until_a_sweep_has_applied_it() {
    let marks = Marks::new(1, 0);
    marks.issue(Mark::url("a/soft").soft());
    marks.issue(Mark::prefix("a/old/"));
    issue_many(&marks, 1000, Mark::url);
    issue_many(&marks, 1000, Mark::tag);
    assert_eq!(marks.state.read().log.len(), 16);

    assert_eq!(marks.verdict("a/soft", &[], START), Verdict::Soft);
    assert_eq!(marks.verdict("a/old/1", &[], START), Verdict::Hard);
    assert_eq!(marks.verdict("a/new/1", &[], START), Verdict::Valid);
    marks.set_swept(Reach::Urls, marks.epoch());
    assert_eq!(marks.verdict_on_disk("a/old/1", &[], START), Verdict::Hard);
    assert_eq!(marks.verdict_on_disk("a/new/1", &[], START), Verdict::Valid);
}

#[test]
fn a_fetch_that_outlasts_a_mark_is_purged_by_it_and_few_others_are() {
    let marks = Marks::new(1, 100 * BYTES_A_MARK);
    marks.issue(Mark::prefix("a/old/"));
    marks.issue(Mark::tag("news"));
    issue_many(&marks, 110, Mark::url);
    marks.set_swept(Reach::Full, marks.epoch());

    for (url, tag) in [("api/0", "none"), ("a/old/1", "none"), ("a/1", "news")] {
        assert_eq!(marks.verdict(url, &[Tag::new(tag)], START), Verdict::Hard);
    }
    let purged =
        (0..1000).filter(|n| marks.verdict(&format!("b/{n}"), &[], START) != Verdict::Valid);
    assert!(purged.count() < 60, "12 of 400 floors are raised");
}

#[test]
fn a_flood_that_outruns_the_sweeps_is_slowed_and_bounded_and_spares_nothing() {
    let marks = Marks::new(1, 0);
    assert_eq!(marks.sweeps_keep_up().now_or_never(), Some(()));
    assert_eq!(marks.sweep_is_urgent(Reach::Full).now_or_never(), None);

    issue_many(&marks, LEAST_BACKLOG + 100, Mark::tag);

    assert_eq!(marks.sweeps_keep_up().now_or_never(), None);
    assert_eq!(marks.sweep_is_urgent(Reach::Full).now_or_never(), Some(()));
    let backlog = || marks.state.read().index.backlog(Reach::Full).len();
    assert_eq!(backlog(), LEAST_BACKLOG);
    let first = [Tag::new("api/0")];
    assert_eq!(marks.verdict_on_disk("a/1", &first, START), Verdict::Hard);
    marks.set_swept(Reach::Full, marks.epoch());
    assert_eq!(marks.sweeps_keep_up().now_or_never(), Some(()));
    assert_eq!(backlog(), 0);
}

#[test]
fn missing_more_than_the_log_keeps_purges_everything_older() {
    let (a, b) = (Marks::new(1, 0), Marks::new(2, ROOMY));
    for n in 0..20 {
        a.issue(Mark::url(&format!("a/{n}")));
    }
    pull(&b, &a);
    assert_eq!(b.frontier().0, a.frontier().0);
    assert_eq!(b.verdict("a/0", &[], START), Verdict::Hard);
    assert_eq!(b.verdict("a/0", &[], Epoch(1)), Verdict::Valid);
    assert_eq!(b.verdict("a/19", &[], Epoch(1)), Verdict::Hard);
    assert_eq!(b.counts().gaps, 1);
}

/// An earlier release hashes a URL as it is, both in its marks and for its copies.
#[test]
fn a_mark_names_a_url_as_it_was_given_too() {
    let raw = Target::Url(mark::url_hash("a/caf%c3%a9"));
    let marks = Marks::new(1, ROOMY);
    marks.issue(Mark::url("a/caf%c3%a9"));
    let mut delta = marks.issued_after(0);
    delta.marks.truncate(1);
    assert_eq!(delta.marks[0].1.target, raw);

    let peer = Marks::new(2, ROOMY);
    peer.apply(&delta);
    assert_eq!(peer.verdict("a/caf%c3%a9", &[], START), Verdict::Hard);
    assert_eq!(marks.needs("a/caf%C3%A9", START)[0].seq, 2);
}

#[test]
fn needs_leaves_out_other_urls_and_what_is_settled() {
    let marks = Marks::new(1, ROOMY);
    let tag = marks.issue(Mark::tag("news"));
    let url = marks.issue(Mark::url("a/1"));
    assert_eq!(marks.needs("a/1", START), [url]);
    assert_eq!(marks.needs("a/2", START), [tag]);
    assert_eq!(marks.needs("a/2", Epoch(1)), []);
}

/// Three nodes with tiny logs, against a model that forgets nothing.
#[test]
fn no_mark_is_overlooked_however_logs_overflow() {
    for seed in 0..20 {
        let mut rng = StdRng::seed_from_u64(seed);
        let nodes = [0, 1, 2].map(|issuer| Marks::new(issuer, 0));
        let mut issued: Vec<(MarkId, Vec<usize>)> = Vec::new();
        let mut snapshots: [Vec<(Frontier, Epoch)>; 3] = Default::default();
        let url = |n: usize| format!("a/{}/{n}", n / 10);
        for _ in 0..300 {
            let (at, n) = (rng.random_range(0..3), rng.random_range(0..40));
            let node = &nodes[at];
            if seed % 2 == 1 && rng.random_ratio(1, 20) {
                node.set_swept(Reach::Full, node.epoch());
            }
            snapshots[at].push(node.frontier());
            let mut issue = |mark, names: &dyn Fn(&usize) -> bool| {
                issued.push((node.issue(mark), (0..40).filter(names).collect()));
            };
            match rng.random_range(0..30) {
                0 => issue(Mark::prefix(&format!("a/{}/", n / 10)), &|m| {
                    m / 10 == n / 10
                }),
                1 => issue(Mark::tag(&(n % 7).to_string()), &|m| m % 7 == n % 7),
                2..5 => pull(node, &nodes[rng.random_range(0..3)]),
                _ => issue(Mark::url(&url(n)), &|&m| m == n),
            }

            let (had, since) = &snapshots[at][rng.random_range(0..snapshots[at].len())];
            let n = rng.random_range(0..40);
            let verdict = node.verdict(&url(n), &[Tag::new(&(n % 7).to_string())], *since);
            let needs = node.needs(&url(n), *since);
            let mut named = false;
            for (id, names) in &issued {
                let is_later = id.seq > had.get(&id.issuer).copied().unwrap_or(0);
                if is_later && node.covers(&[*id]) && names.contains(&n) {
                    named = true;
                    assert_eq!(verdict, Verdict::Hard, "seed {seed}");
                    let needed = |need: &MarkId| need.issuer == id.issuer && need.seq >= id.seq;
                    assert!(needs.iter().any(needed), "seed {seed}");
                }
            }
            let is_exact = seed % 2 == 0 && node.counts().gaps == 0;
            assert!(
                named || !is_exact || verdict == Verdict::Valid,
                "seed {seed}"
            );
            assert!(node.covers(&needs));
        }
    }
}
