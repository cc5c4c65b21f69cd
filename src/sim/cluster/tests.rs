use rand::SeedableRng;

use super::*;
use crate::placement::{Scheme, Seed};
use crate::routing::SMALL_BODY;
use crate::sim::{equal_members, greatest};

const NODES: usize = 48;

fn url(id: u32, size: u64) -> Url {
    let key = Seed::new("model").hash(&id.to_le_bytes());
    Url { id, key, size }
}

/// The edges take the URLs in turn, a thousand a second.
fn tally(design: Design, concurrency: usize, urls: impl IntoIterator<Item = Url>) -> Tally {
    let setup = Setup {
        placement: &Placement::new(
            Scheme::Rendezvous,
            Seed::new("model"),
            &equal_members(NODES),
        ),
        views: &Views::default(),
        shape: Shape {
            degree: 4,
            threshold: 2,
            window: Duration::from_secs(10),
        },
        memory: u64::MAX,
        counter_memory: 1 << 14,
        concurrency,
        rate: 1_000.0,
    };
    let requests: Vec<_> = (0..NODES).cycle().zip(urls).collect();
    run(setup, design, &requests, &mut Random::seed_from_u64(1))
}

#[test]
fn every_served_design_fetches_each_url_once() {
    for design in [
        Design::Ring,
        Design::Leaf,
        Design::Adaptive,
        Design::Multihash,
    ] {
        for concurrency in [1, 500] {
            let urls = (0..500).map(|nth| url(nth % 7, 1 << 20));
            assert_eq!(
                tally(design, concurrency, urls).origin_fetches,
                7,
                "{design:?}"
            );
        }
    }
}

#[test]
fn a_flash_crowd_costs_the_owner_of_a_ring_one_body_for_each_other_node() {
    let busiest = |design| greatest(&tally(design, 4 * NODES, [url(0, 1 << 20); 4 * NODES]).bodies);
    assert_eq!(busiest(Design::Ring), 47.0);
    assert!(busiest(Design::Adaptive) <= 20.0);
}

#[test]
fn a_small_stored_body_comes_along_with_hot_and_saves_the_climb_within_a_budget() {
    let crowd = |size, edges| tally(Design::Adaptive, 1, vec![url(0, size); edges]);
    assert!(crowd(SMALL_BODY, 16).hops_per_request() <= 1.0);
    assert!(crowd(SMALL_BODY + 1, 16).hops_per_request() > 1.4);
    assert!(greatest(&crowd(SMALL_BODY, NODES).bodies) <= 30.0);
}

#[test]
fn the_thesis_asks_the_origin_at_most_dq_times_for_a_page() {
    let fetches = tally(Design::Thesis, 1, [url(0, 1); 1_000]).origin_fetches;
    assert!((2..=8).contains(&fetches));
}

#[test]
fn bounded_load_spreads_a_hot_page_at_the_origins_cost() {
    let tally = tally(Design::BoundedLoad { limit: 25 }, 1, [url(0, 1); 960]);
    assert!(greatest(&tally.asked) <= 25.0 && tally.origin_fetches > 10);
}

#[test]
fn multihash_replicas_come_and_go_with_demand() {
    let crowd = std::iter::repeat_n(url(0, 1), 5_000);
    let copies = tally(Design::Multihash, 1, crowd.clone()).copies;
    assert!(copies >= 10);
    let calm = (0..4_000).map(|nth| url(1 + nth % 20, 1));
    assert!(tally(Design::Multihash, 1, crowd.chain(calm)).copies - 20 < copies);
}

#[test]
fn a_full_store_drops_extra_copies_first_and_then_those_not_used_again() {
    let mut store = Store::new(50);
    for (id, is_extra) in [(0, false), (1, false), (2, true), (3, true), (4, false)] {
        store.insert(url(id, 10), is_extra);
    }
    assert!(store.touch(0));
    store.insert(url(5, 10), false);
    assert!(!store.holds(2));
    store.insert(url(6, 10), false);
    assert_eq!(
        [0, 1, 3, 4].map(|id| store.holds(id)),
        [true, false, true, true]
    );
}
