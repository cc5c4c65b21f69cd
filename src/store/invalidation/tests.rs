use futures_util::FutureExt;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::*;

const ROOMY: usize = 1 << 20;
const START: Epoch = Epoch(0);

fn pull(into: &Invalidations, from: &Invalidations) {
    into.apply(&from.beyond(&into.frontier().0));
}

#[test]
fn each_kind_names_only_its_own_copies() {
    let tags = [Tag::new("news")];
    for (invalidation, spares_others) in [
        (Invalidation::url("a/x/1"), true),
        (Invalidation::prefix("a/x/"), true),
        (Invalidation::prefix("a/x/1"), true),
        (Invalidation::tag("news"), true),
        (Invalidation::prefix(""), false),
        (Invalidation::all(), false),
    ] {
        let invalidations = Invalidations::new(1, ROOMY);
        invalidations.issue(invalidation.clone().soft());
        assert_eq!(
            invalidations.validity("a/x/1", &tags, START),
            Validity::Soft
        );
        invalidations.issue(invalidation.clone());
        invalidations.issue(invalidation.clone().soft());
        assert_eq!(
            invalidations.validity("a/x/1", &tags, START),
            Validity::Hard
        );
        assert_eq!(
            invalidations.validity("a/x/1", &tags, Epoch(2)),
            Validity::Soft
        );
        assert_eq!(
            invalidations.validity("a/x/1", &tags, invalidations.epoch()),
            Validity::Valid
        );
        let other = invalidations.validity("a/x", &[Tag::new("sport")], START);
        assert_eq!(other == Validity::Valid, spares_others, "{invalidation:?}");
    }
}

#[test]
fn a_very_long_prefix_still_matches() {
    let invalidations = Invalidations::new(1, ROOMY);
    let prefix = "é".repeat(40_000);
    invalidations.issue(Invalidation::prefix(&prefix));
    assert_eq!(
        invalidations.validity(&format!("{prefix}/x"), &[], START),
        Validity::Hard
    );
}

#[test]
fn invalidations_out_of_order_or_repeated_change_nothing() {
    let (a, b) = (Invalidations::new(1, ROOMY), Invalidations::new(2, ROOMY));
    a.issue(Invalidation::url("a/1"));
    let second = a.issue(Invalidation::url("a/2"));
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
fn a_peer_cannot_use_up_the_numbers_of_our_own_invalidations() {
    let invalidations = Invalidations::new(1, 0);
    let (issuer, seq) = (invalidations.issuer(), u64::MAX);
    invalidations.apply(&Delta {
        lost: vec![InvalidationId { issuer, seq }],
        invalidations: Vec::new(),
    });
    assert_eq!(invalidations.issue(Invalidation::all()).seq, 1);
}

fn issue_many(
    invalidations: &Invalidations,
    count: usize,
    invalidation: impl Fn(&str) -> Invalidation,
) {
    for n in 0..count {
        invalidations.issue(invalidation(&format!("api/{n}")));
    }
}

#[test]
fn an_invalidation_stays_exact_until_a_sweep_has_applied_it() {
    let invalidations = Invalidations::new(1, 0);
    invalidations.issue(Invalidation::url("a/soft").soft());
    invalidations.issue(Invalidation::prefix("a/old/"));
    issue_many(&invalidations, 1000, Invalidation::url);
    issue_many(&invalidations, 1000, Invalidation::tag);
    assert_eq!(invalidations.state.read().log.len(), 16);

    assert_eq!(invalidations.validity("a/soft", &[], START), Validity::Soft);
    assert_eq!(
        invalidations.validity("a/old/1", &[], START),
        Validity::Hard
    );
    assert_eq!(
        invalidations.validity("a/new/1", &[], START),
        Validity::Valid
    );
    invalidations.set_swept(Reach::Urls, invalidations.epoch());
    assert_eq!(
        invalidations.validity_on_disk("a/old/1", &[], START),
        Validity::Hard
    );
    assert_eq!(
        invalidations.validity_on_disk("a/new/1", &[], START),
        Validity::Valid
    );
}

#[test]
fn a_fetch_that_outlasts_an_invalidation_is_purged_by_it_and_few_others_are() {
    let invalidations = Invalidations::new(1, 100 * BYTES_PER_INVALIDATION);
    invalidations.issue(Invalidation::prefix("a/old/"));
    invalidations.issue(Invalidation::tag("news"));
    issue_many(&invalidations, 110, Invalidation::url);
    invalidations.set_swept(Reach::Full, invalidations.epoch());

    for (url, tag) in [("api/0", "none"), ("a/old/1", "none"), ("a/1", "news")] {
        assert_eq!(
            invalidations.validity(url, &[Tag::new(tag)], START),
            Validity::Hard
        );
    }
    let purged = (0..1000)
        .filter(|n| invalidations.validity(&format!("b/{n}"), &[], START) != Validity::Valid);
    assert!(purged.count() < 60, "12 of 400 floors are raised");
}

#[test]
fn a_flood_that_outruns_the_sweeps_is_slowed_and_bounded_and_spares_nothing() {
    let invalidations = Invalidations::new(1, 0);
    assert_eq!(invalidations.sweeps_keep_up().now_or_never(), Some(()));
    assert_eq!(
        invalidations.sweep_is_urgent(Reach::Full).now_or_never(),
        None
    );

    issue_many(&invalidations, LEAST_BACKLOG + 100, Invalidation::tag);

    assert_eq!(invalidations.sweeps_keep_up().now_or_never(), None);
    assert_eq!(
        invalidations.sweep_is_urgent(Reach::Full).now_or_never(),
        Some(())
    );
    let backlog = || invalidations.state.read().index.backlog(Reach::Full).len();
    assert_eq!(backlog(), LEAST_BACKLOG);
    let first = [Tag::new("api/0")];
    assert_eq!(
        invalidations.validity_on_disk("a/1", &first, START),
        Validity::Hard
    );
    invalidations.set_swept(Reach::Full, invalidations.epoch());
    assert_eq!(invalidations.sweeps_keep_up().now_or_never(), Some(()));
    assert_eq!(backlog(), 0);
}

#[test]
fn missing_more_than_the_log_keeps_purges_everything_older() {
    let (a, b) = (Invalidations::new(1, 0), Invalidations::new(2, ROOMY));
    for n in 0..20 {
        a.issue(Invalidation::url(&format!("a/{n}")));
    }
    pull(&b, &a);
    assert_eq!(b.frontier().0, a.frontier().0);
    assert_eq!(b.validity("a/0", &[], START), Validity::Hard);
    assert_eq!(b.validity("a/0", &[], Epoch(1)), Validity::Valid);
    assert_eq!(b.validity("a/19", &[], Epoch(1)), Validity::Hard);
    assert_eq!(b.counts().gaps, 1);
}

/// An earlier release hashes a URL as it is, both in its invalidations and for its copies.
#[test]
fn an_invalidation_names_a_url_as_it_was_given_too() {
    let raw = Target::Url(entry::url_hash("a/caf%c3%a9"));
    let invalidations = Invalidations::new(1, ROOMY);
    invalidations.issue(Invalidation::url("a/caf%c3%a9"));
    let mut delta = invalidations.issued_after(0);
    delta.invalidations.truncate(1);
    assert_eq!(delta.invalidations[0].1.target, raw);

    let peer = Invalidations::new(2, ROOMY);
    peer.apply(&delta);
    assert_eq!(peer.validity("a/caf%c3%a9", &[], START), Validity::Hard);
    assert_eq!(invalidations.needs("a/caf%C3%A9", START)[0].seq, 2);
}

#[test]
fn needs_leaves_out_other_urls_and_what_is_settled() {
    let invalidations = Invalidations::new(1, ROOMY);
    let tag = invalidations.issue(Invalidation::tag("news"));
    let url = invalidations.issue(Invalidation::url("a/1"));
    assert_eq!(invalidations.needs("a/1", START), [url]);
    assert_eq!(invalidations.needs("a/2", START), [tag]);
    assert_eq!(invalidations.needs("a/2", Epoch(1)), []);
}

/// Three nodes with tiny logs, against a model that forgets nothing.
#[test]
fn no_invalidation_is_overlooked_however_logs_overflow() {
    for seed in 0..20 {
        let mut rng = StdRng::seed_from_u64(seed);
        let nodes = [0, 1, 2].map(|issuer| Invalidations::new(issuer, 0));
        let mut issued: Vec<(InvalidationId, Vec<usize>)> = Vec::new();
        let mut snapshots: [Vec<(Frontier, Epoch)>; 3] = Default::default();
        let url = |n: usize| format!("a/{}/{n}", n / 10);
        for _ in 0..300 {
            let (at, n) = (rng.random_range(0..3), rng.random_range(0..40));
            let node = &nodes[at];
            if seed % 2 == 1 && rng.random_ratio(1, 20) {
                node.set_swept(Reach::Full, node.epoch());
            }
            snapshots[at].push(node.frontier());
            let mut issue = |invalidation, names: &dyn Fn(&usize) -> bool| {
                issued.push((node.issue(invalidation), (0..40).filter(names).collect()));
            };
            match rng.random_range(0..30) {
                0 => issue(Invalidation::prefix(&format!("a/{}/", n / 10)), &|m| {
                    m / 10 == n / 10
                }),
                1 => issue(Invalidation::tag(&(n % 7).to_string()), &|m| m % 7 == n % 7),
                2..5 => pull(node, &nodes[rng.random_range(0..3)]),
                _ => issue(Invalidation::url(&url(n)), &|&m| m == n),
            }

            let (had, since) = &snapshots[at][rng.random_range(0..snapshots[at].len())];
            let n = rng.random_range(0..40);
            let validity = node.validity(&url(n), &[Tag::new(&(n % 7).to_string())], *since);
            let needs = node.needs(&url(n), *since);
            let mut named = false;
            for (id, names) in &issued {
                let is_later = id.seq > had.get(&id.issuer).copied().unwrap_or(0);
                if is_later && node.covers(&[*id]) && names.contains(&n) {
                    named = true;
                    assert_eq!(validity, Validity::Hard, "seed {seed}");
                    let needed =
                        |need: &InvalidationId| need.issuer == id.issuer && need.seq >= id.seq;
                    assert!(needs.iter().any(needed), "seed {seed}");
                }
            }
            let is_exact = seed % 2 == 0 && node.counts().gaps == 0;
            assert!(
                named || !is_exact || validity == Validity::Valid,
                "seed {seed}"
            );
            assert!(node.covers(&needs));
        }
    }
}

fn by_pattern(target: &str) -> Invalidation {
    Invalidation::pattern(&Pattern::new("^a$", target).unwrap(), "a/")
}

fn restarted(node: &Invalidations, memory_bytes: usize) -> Invalidations {
    let saved = postcard::to_stdvec(&node.snapshot()).unwrap();
    let (snapshot, appendix) = postcard::from_bytes(&saved).unwrap();
    let issuer = node.issuer() + 1;
    Invalidations::restore(
        issuer,
        memory_bytes,
        (snapshot, Some(appendix)),
        Later::default(),
    )
}

#[test]
fn a_fallback_is_not_applied_wherever_the_log_is_cut() {
    for later in 0..24 {
        let node = Invalidations::new(1, 0);
        node.issue(by_pattern(r"\.xml$"));
        node.issue(Invalidation::unknown_tags());
        for n in 0..later {
            node.issue(Invalidation::url(&format!("b/{n}")));
        }
        for node in [&restarted(&restarted(&node, 0), 0), &node] {
            assert_eq!(node.validity("a/x.xml", &[], START), Validity::Hard);
            assert_eq!(node.validity("a/x", &[], START), Validity::Valid);
            let part = node.validity("a/x", &[Tag::unknown()], START);
            assert_eq!(part, Validity::Hard);
        }
    }
}

#[test]
fn a_reader_without_the_appendix_purges_for_a_pattern_that_has_left_the_log() {
    let node = Invalidations::new(1, 0);
    node.issue(by_pattern(r"\.xml$"));
    for n in 0..node.capacity() {
        node.issue(Invalidation::url(&format!("b/{n}")));
    }
    let (snapshot, _) = restarted(&node, 0).snapshot();
    let older = Invalidations::restore(9, 0, (snapshot, None), Later::default());
    assert_eq!(older.validity("a/x.xml", &[], START), Validity::Hard);
}

#[test]
fn a_fallback_holds_if_its_preamble_is_damaged() {
    let entries: Vec<_> = by_pattern(r"sitemap\.xml$").entries().collect();
    for missing in 0..entries.len() - 1 {
        let mut entries = entries.clone();
        entries.remove(missing);
        let ids = (1..).map(|seq| InvalidationId { issuer: 1, seq });
        let node = Invalidations::new(2, ROOMY);
        node.apply(&Delta {
            lost: Vec::new(),
            invalidations: ids.zip(entries).collect(),
        });
        assert_eq!(node.validity("a/other", &[], START), Validity::Hard);
    }
}

#[test]
fn patterns_are_bounded_and_none_is_lost() {
    let node = Invalidations::new(1, ROOMY);
    let numbered = |n: usize| format!("^/{n}$");
    let has_room = |n| node.has_room_for(&Pattern::new("^a$", &numbered(n)).unwrap());
    for n in 0..patterns::MOST_UNSWEPT {
        assert!(has_room(n));
        node.issue(by_pattern(&numbered(n)));
    }
    assert!(has_room(0) && !has_room(999));
    node.set_swept(Reach::Full, node.epoch());
    assert!(has_room(999));

    for n in 1000..1300 {
        node.issue(by_pattern(&numbered(n)));
    }
    assert!(node.state.read().index.patterns.after(START).count() < 300);
    assert_eq!(node.validity("a/1000", &[], START), Validity::Hard);
}
