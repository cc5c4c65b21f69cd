use super::*;
use crate::placement::Seed;

const WINDOW: Duration = Duration::from_secs(10);

fn demand(strategy: Strategy, entry: Entry, threshold: u32) -> Demand {
    Demand::new(Rules::new(strategy, entry, 4, threshold, WINDOW), 8192)
}

fn adaptive(threshold: u32) -> Demand {
    demand(Strategy::Tree, Entry::Adaptive, threshold)
}

fn key(url: u32) -> KeyHash {
    Seed::new("demand").hash(&url.to_le_bytes())
}

fn ms(millis: u32) -> Duration {
    Duration::from_millis(millis.into())
}

#[test]
fn the_qth_request_keeps_a_copy_whenever_the_burst_comes() {
    for q in [1, 2, 3, 100] {
        for start in [0, 9_950, 9_999, 123_456] {
            let demand = adaptive(q);
            let kept = (1..).find(|&nth| demand.count(key(0), Seat::Edge, ms(start + nth)));
            assert_eq!(kept, Some(q));
        }
    }
}

#[test]
fn seats_count_apart_and_the_root_always_keeps() {
    let demand = adaptive(2);
    let seats = [Seat::Edge, Seat::Position(1), Seat::Position(2)];
    let round = || seats.map(|seat| demand.count(key(0), seat, ms(0)));
    assert_eq!((round(), round()), ([false; 3], [true; 3]));
    assert!(demand.count(key(1), Seat::Position(0), ms(0)));
}

#[test]
fn a_trickle_never_adds_up() {
    for (q, gap) in [(2, 10_000), (5, 4_000)] {
        let demand = adaptive(q);
        assert!((0..100).all(|nth| !demand.count(key(0), Seat::Edge, ms(nth * gap))));
    }
}

#[test]
fn the_root_says_hot_after_dq_direct_requests_until_they_fade() {
    let demand = adaptive(2);
    let first_hot = (1..).find(|&nth| demand.count_direct(key(0), ms(nth)));
    assert_eq!(first_hot, Some(9));
    assert!(!demand.count_direct(key(0), ms(9) + WINDOW));
}

#[test]
fn an_edge_remembers_hot_for_one_window() {
    let demand = adaptive(2);
    assert!(!demand.enters_at_leaf(key(0), ms(0)));
    demand.remember_hot(key(0), ms(0));
    assert!(demand.enters_at_leaf(key(0), ms(9_999)));
    assert!(!demand.enters_at_leaf(key(0), WINDOW));
    assert!(!demand.enters_at_leaf(key(1), ms(0)));
}

#[test]
fn a_flood_neither_heats_cold_keys_nor_cools_hot_ones() {
    let demand = adaptive(3);
    demand.count(key(0), Seat::Edge, ms(0));
    demand.count(key(0), Seat::Edge, ms(0));
    demand.remember_hot(key(0), ms(0));
    for url in 1..20_000 {
        assert!(!demand.count(key(url), Seat::Edge, ms(url / 10)));
        assert!(!demand.enters_at_leaf(key(url), ms(url / 10)));
    }
    assert!(demand.count(key(0), Seat::Edge, ms(2_000)));
    assert!(demand.enters_at_leaf(key(0), ms(2_000)));
}

#[test]
fn leaf_entry_always_climbs_and_the_plain_ring_never_does() {
    assert!(demand(Strategy::Tree, Entry::Leaf, 2).enters_at_leaf(key(0), ms(0)));
    let ring = demand(Strategy::Ring, Entry::Leaf, 1);
    for _ in 0..20 {
        assert!(!ring.count(key(0), Seat::Edge, ms(0)));
        assert!(!ring.count_direct(key(0), ms(0)));
    }
    assert!(!ring.enters_at_leaf(key(0), ms(0)));
    assert!(ring.count(key(0), Seat::Position(0), ms(0)));
}

/// The levels that the root names for 40 requests, with 0 for those that it serves.
fn levels(demand: &Demand, size: Option<u64>) -> Vec<u8> {
    let level = |_| {
        demand
            .refer(key(0), || size, ms(1))
            .map_or(0, |it| it.level)
    };
    (0..40).map(level).collect()
}

fn runs(lengths: &[usize]) -> Vec<u8> {
    let run = |(level, &length)| std::iter::repeat_n(level, length);
    (0..).zip(lengths).flat_map(run).collect()
}

#[test]
fn each_doubling_names_one_level_more() {
    assert_eq!(levels(&adaptive(2), Some(1)), runs(&[8, 8, 16, 8]));
}

#[test]
fn a_busy_root_serves_a_url_up_to_an_eighth_of_what_it_sends_by_weight() {
    for (size, lengths) in [
        (Some(1000), &[30, 10][..]),
        (Some(128 << 10), &[10, 10, 20]),
        (None, &[8, 8, 16, 8]),
    ] {
        let demand = adaptive(2);
        (0..240).for_each(|_| demand.count_sent(1000, ms(0)));
        assert_eq!(levels(&demand, size), runs(lengths), "{size:?}");
    }
}

#[test]
fn small_bodies_come_along_within_a_budget_of_bytes_and_of_number() {
    for (size, count) in [(1, 24), (8 << 10, 16), (SMALL_BODY, 8), (SMALL_BODY + 1, 0)] {
        let demand = adaptive(2);
        let referrals = (0..1000).filter_map(|_| demand.refer(key(0), || Some(size), ms(0)));
        assert_eq!(referrals.filter(|it| it.takes_small_body).count(), count);
    }
}

#[test]
fn an_edge_keeps_the_latest_level_for_one_window() {
    let demand = adaptive(2);
    demand.remember_level(key(0), 3, ms(0));
    demand.remember_level(key(0), 2, ms(5_000));
    let levels = [5_000, 14_999, 15_000].map(|at| demand.entry_level(key(0), ms(at)));
    assert_eq!(levels, [2, 2, 0]);
}
