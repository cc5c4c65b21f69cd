use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

const SCHEMES: [Scheme; 3] = [Scheme::Ring, Scheme::Rendezvous, Scheme::Y0];
/// Y0 gives up close balance for few links.
const BALANCED: [Scheme; 2] = [Scheme::Ring, Scheme::Rendezvous];

fn members(weights: &[f64]) -> Vec<Member> {
    let member = |(node, &weight)| Member::new(format!("node-{node}"), weight);
    let view: Vec<Member> = weights.iter().enumerate().map(member).collect();
    let publish = |member: &Member| member.clone().with_estimates(Estimates::of(member, &view));
    view.iter().map(publish).collect()
}

fn keys(seed: Seed, count: u32) -> impl Iterator<Item = KeyHash> {
    (0..count).map(move |key| seed.hash(&key.to_le_bytes()))
}

fn weights() -> impl Strategy<Value = Vec<f64>> {
    let weight = prop_oneof![Just(1.0), (-2.0..3.0).prop_map(|power| 10f64.powf(power))];
    prop::collection::vec(weight, 2..8)
}

fn seeds() -> impl Strategy<Value = Seed> {
    any::<u32>().prop_map(|seed| Seed::new(&seed.to_string()))
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 16,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_leaving_node_gives_its_keys_to_their_next_owners_and_no_others_move(
        weights in weights(), seed in seeds(),
    ) {
        let all = members(&weights);
        let last = all.len() - 1;
        for scheme in SCHEMES {
            let before = Placement::new(scheme, seed, &all);
            let after = Placement::new(scheme, seed, &all[..last]);
            for key in keys(seed, 100) {
                let rest: Vec<_> = before.owners(key, 3).filter(|&node| node != last).collect();
                prop_assert_eq!(rest.len(), last);
                prop_assert_eq!(rest, after.owners(key, 3).collect::<Vec<_>>());
            }
        }
    }

    #[test]
    fn a_node_that_gains_weight_only_gains_keys(mut weights in weights(), seed in seeds()) {
        let light = members(&weights);
        weights[0] *= 3.0;
        for scheme in BALANCED {
            let before = Placement::new(scheme, seed, &light);
            let after = Placement::new(scheme, seed, &members(&weights));
            for key in keys(seed, 300) {
                prop_assert!([before.place(key, 0), Some(0)].contains(&after.place(key, 0)));
            }
        }
    }

    #[test]
    fn member_order_does_not_matter(
        (sorted, shuffled) in weights().prop_flat_map(|weights| {
            (Just(members(&weights)), Just(members(&weights)).prop_shuffle())
        }),
        seed in seeds(),
    ) {
        for scheme in SCHEMES {
            let one = Placement::new(scheme, seed, &sorted);
            let other = Placement::new(scheme, seed, &shuffled);
            for key in keys(seed, 300) {
                let (a, b) = (one.place(key, 1).unwrap(), other.place(key, 1).unwrap());
                prop_assert_eq!(&sorted[a], &shuffled[b]);
            }
        }
    }

    #[test]
    fn shares_follow_weights(weights in weights(), seed in seeds()) {
        let total: f64 = weights.iter().sum();
        for scheme in BALANCED {
            let placement = Placement::new(scheme, seed, &members(&weights));
            prop_assert!((placement.shares().iter().sum::<f64>() - 1.0).abs() < 1e-9);
            for (share, weight) in placement.shares().iter().zip(&weights) {
                prop_assert!((share / (weight / total) - 1.0).abs() < 0.10);
            }
        }
    }
}

#[test]
fn shares_are_where_keys_really_go() {
    let seed = Seed::new("shares");
    for scheme in SCHEMES {
        let placement = Placement::new(scheme, seed, &members(&[0.5, 1.0, 1.0, 4.0, 20.0]));
        let mut held = [0.0; 5];
        for key in keys(seed, 100_000) {
            held[placement.place(key, 0).unwrap()] += 1.0;
        }
        for (held, share) in held.iter().zip(placement.shares()) {
            let expected = share * 100_000.0;
            let deviation = (expected * (1.0 - share)).sqrt();
            assert!((held - expected).abs() <= 4.0 * deviation, "{scheme:?}");
        }
    }
}

#[test]
fn none_of_a_hundred_equal_nodes_holds_a_tenth_over_its_share() {
    for seed in ["treering", "a", "b", "c"] {
        let ring = Placement::new(Scheme::Ring, Seed::new(seed), &members(&[1.0; 100]));
        let greatest = ring.shares().iter().copied().fold(0.0, f64::max);
        assert!(greatest * 100.0 <= 1.10, "{seed}: {greatest}");
    }
}

#[test]
fn members_without_a_usable_weight_hold_nothing() {
    let seed = Seed::new("weights");
    let key = seed.hash(b"/");
    let members = members(&[0.0, -1.0, f64::NAN, f64::INFINITY, 1.0]);
    for scheme in SCHEMES {
        let placement = Placement::new(scheme, seed, &members);
        assert_eq!(placement.owners(key, 0).collect::<Vec<_>>(), [4]);
        assert_eq!(placement.shares()[..4], [0.0; 4]);
        assert_eq!(Placement::new(scheme, seed, &[]).place(key, 0), None);
    }
}

#[test]
fn y0_serves_every_small_cluster_within_the_papers_bound() {
    for nodes in 1..=12 {
        for seed in 0..20 {
            let seed = Seed::new(&seed.to_string());
            let y0 = Placement::new(Scheme::Y0, seed, &members(&vec![1.0; nodes]));
            assert!((y0.shares().iter().sum::<f64>() - 1.0).abs() < 1e-9);
            for share in y0.shares() {
                assert!(*share > 0.0 && share * (nodes as f64) < 3.6);
            }
        }
    }
}

#[test]
fn y0_discards_a_weak_node_but_keeps_it_as_a_last_resort() {
    let seed = Seed::new("weak");
    let members = members(&[0.2, 1.0, 1.0]);
    let y0 = Placement::new(Scheme::Y0, seed, &members);
    assert_eq!(y0.shares()[0], 0.0);
    assert!(keys(seed, 50).all(|key| y0.owners(key, 0).nth(2) == Some(0)));
    // Its estimates are stale for a moment once the others have gone.
    let alone = Placement::new(Scheme::Y0, seed, &members[..1]);
    assert_eq!(alone.shares(), [1.0]);
}

#[test]
fn y0_estimates_change_only_by_the_papers_factors() {
    let published = Estimates::new(16, 1.0);
    for (nodes, capacity) in [(8, 1.0), (32, 1.0), (16, 1.4), (16, 0.7)] {
        assert_eq!(published.revised(Estimates::new(nodes, capacity)), None);
    }
    let revised = |nodes, capacity| published.revised(Estimates::new(nodes, capacity));
    assert_eq!(revised(7, 1.2), Some(Estimates::new(7, 1.0)));
    assert_eq!(revised(33, 1.2), Some(Estimates::new(33, 1.0)));
    assert_eq!(revised(20, 1.5), Some(Estimates::new(16, 1.5)));
    assert_eq!(revised(20, 0.6), Some(Estimates::new(16, 0.6)));
}

#[test]
fn y0_estimates_settle_after_one_revision() {
    for nodes in 0..200 {
        for capacity in [0.0, 0.01, 1.0, 1e9, f64::NAN] {
            let fresh = Estimates::new(nodes, capacity);
            assert_eq!(fresh.revised(fresh), None);
        }
    }
}

/// If this fails, nodes of two versions no longer agree on where keys live.
#[test]
fn placement_gives_the_recorded_answers() {
    let seed = Seed::new("treering");
    let key = seed.hash(b"http://example.org/");
    let members = members(&[1.0, 1.0, 2.0, 0.5, 1.0, 3.0, 1.0, 1.0]);
    let answers = |scheme| -> String {
        let placement = Placement::new(scheme, seed, &members);
        let owner = |position| placement.place(key, position).unwrap().to_string();
        (0..32).map(owner).collect()
    };
    assert_eq!(
        format!("{key:x?} {}", answers(Scheme::Ring)),
        "KeyHash(9bae2d72e6ff933a) 53311062504537541525222576550215"
    );
    assert_eq!(
        [Scheme::Rendezvous, Scheme::Y0].map(answers),
        [
            "06355626521745556721650216644227",
            "12255222254155644465244242224565"
        ]
    );
}
