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
fn a_dropped_url_mark_casts_doubt_on_few_copies() {
    let marks = Marks::new(1, 100 * BYTES_A_MARK);
    for n in 0..110 {
        marks.issue(Mark::url(&format!("a/{n}")));
    }
    assert_eq!(marks.state.read().log.len(), 100);
    assert_eq!(marks.verdict("a/0", &[], START), Verdict::Revalidate);
    let doubted =
        (0..1000).filter(|n| marks.verdict(&format!("b/{n}"), &[], START) != Verdict::Valid);
    assert!(doubted.count() < 60, "10 of 400 buckets are raised");
}

#[test]
fn a_copy_that_is_swept_when_due_is_never_doubted() {
    let marks = Marks::new(1, 0);
    let (mut since, mut sweeps) = (START, 0);
    for n in 0..800 {
        marks.issue(Mark::url(&format!("api/{n}")));
        assert_eq!(marks.verdict("a/idle", &[], since), Verdict::Valid);
        if marks.sweep_due() {
            since = marks.epoch();
            sweeps += 1;
        }
    }
    assert_eq!(sweeps, 100);
    marks.issue(Mark::tag("news"));
    assert!(marks.sweep_due());
    assert!(!marks.sweep_due());
}

#[test]
fn missing_more_than_the_log_keeps_revalidates_everything_older() {
    let (a, b) = (Marks::new(1, 0), Marks::new(2, ROOMY));
    for n in 0..20 {
        a.issue(Mark::url(&format!("a/{n}")));
    }
    pull(&b, &a);
    assert_eq!(b.frontier().0, a.frontier().0);
    assert_eq!(b.verdict("a/0", &[], START), Verdict::Revalidate);
    assert_eq!(b.verdict("a/19", &[], START), Verdict::Hard);
    assert_eq!(b.counts().gaps, 1);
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
                    assert!(verdict >= Verdict::Revalidate, "seed {seed}");
                    let needed = |need: &MarkId| need.issuer == id.issuer && need.seq >= id.seq;
                    assert!(needs.iter().any(needed), "seed {seed}");
                }
            }
            assert!(named || verdict != Verdict::Hard, "seed {seed}");
            assert!(node.covers(&needs));
        }
    }
}
