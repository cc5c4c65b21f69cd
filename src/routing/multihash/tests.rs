use std::collections::BTreeSet;
use std::time::Duration;

use rand::SeedableRng;
use rand::rngs::StdRng;

use super::*;
use crate::placement::{Member, Scheme, Seed};

fn ring(nodes: usize) -> Placement {
    let members: Vec<_> = (0..nodes)
        .map(|n| Member::new(n.to_string(), 1.0))
        .collect();
    Placement::new(Scheme::Ring, Seed::new("multihash"), &members)
}

fn key() -> KeyHash {
    Seed::new("multihash").hash(b"/hot")
}

/// What a search found, and every probe that it sent, when indices below `held` hold the key.
fn search(family: Family, parallel: u32, held: u32, rng: &mut StdRng) -> (Option<u32>, Vec<u32>) {
    let (mut search, mut sent) = (Search::new(family, parallel), Vec::new());
    loop {
        let probes = search.probes(rng);
        if probes.is_empty() {
            return (search.found(), sent);
        }
        for index in probes {
            search.report(index, index < held);
            sent.push(index);
        }
    }
}

#[test]
fn replicas_start_at_the_root_and_never_share_a_node() {
    let ring = ring(12);
    let replicas = Replicas::new(&ring, key(), 128, |_| false);
    assert_eq!(replicas.index_of(ring.place(key(), 0).unwrap()), Some(0));
    assert_eq!(replicas.nodes().len(), 12);
    assert_eq!(replicas.nodes().iter().collect::<BTreeSet<_>>().len(), 12);

    let failed = replicas.nodes()[3];
    let after = Replicas::new(&ring, key(), 128, |node| node == failed);
    assert_eq!(after.nodes()[..3], replicas.nodes()[..3]);
    assert_eq!((after.nodes().len(), after.index_of(failed)), (11, None));
}

#[test]
fn two_families_deal_out_the_indices_between_them() {
    let replicas = Replicas::new(&ring(5), key(), 128, |_| false);
    let indices = |family: Family| (0..9).filter(|&i| family.contains(i)).collect::<Vec<_>>();
    let families: Vec<_> = replicas.families(2).collect();
    assert_eq!(
        (indices(families[0]), indices(families[1])),
        (vec![0, 2, 4], vec![1, 3])
    );
    assert_eq!(
        (families[1].after(1), families[1].after(3)),
        (Some(3), None)
    );
    assert_eq!(less_loaded([(4, 2.0), (3, 1.0)]), Some(3));
}

#[test]
fn a_search_finds_each_replica_equally_often_and_probes_none_twice() {
    let mut rng = StdRng::seed_from_u64(1);
    for parallel in [1, 4] {
        let mut found = [0; 5];
        for _ in 0..5_000 {
            let (index, sent) = search(Family::whole(64), parallel, 5, &mut rng);
            found[index.unwrap() as usize] += 1;
            assert_eq!(sent.iter().collect::<BTreeSet<_>>().len(), sent.len());
        }
        assert!(
            found.iter().all(|times| (880..1_120).contains(times)),
            "{found:?}"
        );
    }
}

#[test]
fn a_search_gives_up_only_at_the_first_index() {
    let (found, sent) = search(Family::whole(64), 1, 0, &mut StdRng::seed_from_u64(1));
    assert_eq!((found, sent.last()), (None, Some(&0)));
}

#[test]
fn the_end_of_any_prefix_is_found_in_logarithmic_probes() {
    for held in 0..=15 {
        let (mut end, mut probes) = (EndSearch::new(Family::whole(15)), 0);
        while let Some(index) = end.probe() {
            end.report(index, index < held);
            probes += 1;
        }
        assert_eq!((end.first_free(), probes), ((held < 15).then_some(held), 4));
    }
}

#[test]
fn compaction_closes_every_gap() {
    let mut rng = StdRng::seed_from_u64(1);
    for p in [0.0, 0.5, 1.0] {
        let mut held = [1, 4, 5, 11];
        for turn in 0..400 {
            let lower = Family::whole(12).compact(held[turn % 4], p, &mut rng);
            if let Some(free) = lower.filter(|lower| !held.contains(lower)) {
                held[turn % 4] = free;
            }
        }
        held.sort_unstable();
        assert_eq!(held, [0, 1, 2, 3]);
    }
}

/// The verdicts other than `Stay` over five seconds at a steady rate.
fn verdicts(per_second: u32) -> Vec<(Duration, Verdict)> {
    let mut meter = Meter::new(Thresholds::default(), Duration::ZERO);
    let times = (0..5 * per_second).map(|nth| Duration::from_secs(nth.into()) / per_second);
    let verdicts = times.map(|now| {
        meter.record(now);
        (now, meter.review(now))
    });
    verdicts
        .filter(|&(_, verdict)| verdict != Verdict::Stay)
        .collect()
}

#[test]
fn a_busy_replica_pushes_once_an_interval() {
    let verdicts: Vec<_> = verdicts(1_000).into_iter().map(|(_, v)| v).collect();
    assert_eq!(verdicts, [Verdict::Push; 5]);
}

#[test]
fn a_replica_between_the_thresholds_stays() {
    assert_eq!((verdicts(40), verdicts(95)), (vec![], vec![]));
}

#[test]
fn a_quiet_replica_retires_once_its_meter_has_settled() {
    assert_eq!(verdicts(10)[0], (Duration::from_secs(2), Verdict::Retire));
}

/// The verdict after five seconds in which `record` was called `per_second`.
fn verdict_after(per_second: u32, record: impl Fn(&mut Meter, Duration)) -> Verdict {
    let mut meter = Meter::new(Thresholds::default(), Duration::ZERO);
    (0..=5 * per_second)
        .for_each(|nth| record(&mut meter, Duration::from_secs(nth.into()) / per_second));
    meter.review(Duration::from_secs(5))
}

#[test]
fn large_bodies_add_a_replica_sooner_but_never_by_a_single_request() {
    let sending =
        |per_second, bytes| verdict_after(per_second, |it, now| it.record_sent(bytes, now));
    assert_eq!(sending(24, 1000), Verdict::Retire);
    assert_eq!(sending(24, 2 << 20), Verdict::Push);
    assert_eq!(sending(1, 1 << 30), Verdict::Stay);
}

#[test]
fn its_own_clients_keep_a_replica_and_add_none() {
    assert_eq!(verdict_after(1000, Meter::record_hit), Verdict::Stay);
}
