//! A seeded random mix of faults, under reads and purges.
//!
//! `CHAOS_SECONDS` and `CHAOS_SEED` set the run. The seed fixes the faults and their order; how they
//! fall among the requests is up to the scheduler.

use std::collections::HashMap;
use std::mem::{Discriminant, discriminant};
use std::thread::sleep;
use std::time::{Duration, Instant};

use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};

use super::checker::Checker;
use super::fleet::Fleet;
use super::site::Scope;
use crate::process::eventually;

const NODES: usize = 6;

#[derive(Clone, Debug)]
enum Fault {
    Kill(usize),
    Drain(usize),
    Pause(usize),
    Cut(Vec<usize>, Vec<usize>),
    /// A node, and the bytes that it can send in a second.
    SlowLink(usize, u32),
    /// A node cannot reach the origin.
    CutOff(usize),
    /// An edition of the rules, which some nodes get at once, and the others at the end.
    Rules(u32, Vec<usize>, Vec<usize>),
    Upgrade(usize),
    HeavyWrites,
}

/// Faults that overlap, and are then all mended.
#[derive(Debug)]
struct Episode {
    faults: Vec<Fault>,
    /// Past about seven seconds, members give each other up.
    length: Duration,
    /// The node at which an operator has the killed and the paused forgotten.
    forgetter: Option<usize>,
}

impl Episode {
    /// The kinds that were `drawn` least come first, so that even a short run meets most of them.
    fn random(rng: &mut StdRng, drawn: &mut HashMap<Discriminant<Fault>, usize>) -> Self {
        let mut nodes: Vec<usize> = (0..NODES).collect();
        nodes.shuffle(rng);
        let (stopped, paused, bystander) = (nodes[0], nodes[1], nodes[2]);
        let (slow, cut_off, upgraded) = (nodes[3], nodes[4], nodes[5]);
        nodes.shuffle(rng);
        let (first, last) = nodes.split_at(rng.random_range(1..NODES));
        let rules = Fault::Rules(rng.random(), first.to_vec(), last.to_vec());
        nodes.shuffle(rng);
        let (side, rest) = nodes.split_at(rng.random_range(1..=NODES / 2));
        // Less than all the rest leaves views that differ and yet overlap.
        let reach = rng.random_range(1..2 * rest.len()).min(rest.len());
        let mut faults = vec![
            match rng.random_range(0..3) {
                0 => Fault::Drain(stopped),
                _ => Fault::Kill(stopped),
            },
            Fault::Pause(paused),
            Fault::Cut(side.to_vec(), rest[..reach].to_vec()),
            Fault::SlowLink(slow, rng.random_range(60_000..500_000)),
            Fault::CutOff(cut_off),
            rules,
            Fault::Upgrade(upgraded),
            Fault::HeavyWrites,
        ];
        faults.shuffle(rng);
        faults.sort_by_key(|fault| drawn.get(&discriminant(fault)).copied());
        faults.truncate(rng.random_range(1..=5));
        // Nobody could fetch for a cut-off node that has no peer, or none with its rules.
        if faults.iter().any(|fault| matches!(fault, Fault::CutOff(_))) {
            faults.retain(|fault| !matches!(fault, Fault::Cut(..) | Fault::Rules(..)));
        }
        for fault in &faults {
            *drawn.entry(discriminant(fault)).or_default() += 1;
        }
        // To forget a node that then serves behind a cut is the operator's fault.
        let may_forget = !faults.iter().any(|fault| matches!(fault, Fault::Cut(..)));
        let longest = [500, 3_000, 12_000][rng.random_range(0..3)];
        Self {
            faults,
            length: Duration::from_millis(rng.random_range(longest / 2..longest)),
            forgetter: (may_forget && rng.random_bool(0.4)).then_some(bystander),
        }
    }

    /// A cut-off node's writes depend on its peers.
    fn toggle_risks(&self, checker: &Checker) {
        let fails = |fault: &Fault| matches!(fault, Fault::Kill(_) | Fault::Pause(_));
        for fault in &self.faults {
            if let (Fault::CutOff(node), true) = (fault, self.faults.iter().any(fails)) {
                checker.toggle_risk(*node);
            }
        }
    }

    fn play(mut self, fleet: &mut Fleet, rng: &mut StdRng) {
        let mut writers = None;
        self.toggle_risks(&fleet.checker);
        for fault in &self.faults {
            match fault {
                Fault::Kill(node) => fleet.kill(*node),
                Fault::Drain(node) => fleet.drain(&[*node]),
                Fault::Pause(node) => fleet.pause(*node),
                Fault::Cut(side, other_side) => fleet.cut(side, other_side),
                Fault::SlowLink(node, rate) => fleet.throttle(*node, Some(*rate)),
                Fault::CutOff(node) => fleet.cut_off(*node),
                Fault::Rules(edition, first, _) => roll_out(fleet, *edition, first),
                Fault::Upgrade(node) => fleet.upgrade(*node),
                Fault::HeavyWrites => {
                    let pause = Duration::from_millis(2);
                    writers = Some(fleet.checker.repeat(Checker::write_anything, 4, pause, rng));
                }
            }
            sleep(Duration::from_millis(rng.random_range(0..500)));
        }
        for fault in &self.faults {
            if let (Fault::Kill(node) | Fault::Pause(node), Some(at)) = (fault, self.forgetter) {
                fleet.forget(at, *node);
            }
        }
        sleep(self.length);
        self.faults.shuffle(rng);
        for fault in &self.faults {
            match fault {
                Fault::Kill(node) | Fault::Drain(node) => fleet.start(*node),
                Fault::Pause(node) => fleet.resume(*node),
                Fault::Cut(..) => fleet.network.heal(),
                Fault::SlowLink(node, _) => fleet.throttle(*node, None),
                Fault::CutOff(node) => fleet.reconnect(*node),
                Fault::Rules(edition, _, last) => roll_out(fleet, *edition, last),
                Fault::Upgrade(_) | Fault::HeavyWrites => {}
            }
            sleep(self.length.mul_f64(rng.random::<f64>().powi(2) / 2.0));
        }
        // Only now, since these may be waiting for a node that was paused.
        drop(writers);
        self.toggle_risks(&fleet.checker);
        for fault in &self.faults {
            if let Fault::Upgrade(node) = fault {
                fleet.await_old_exit(*node);
            }
        }
    }
}

fn roll_out(fleet: &mut Fleet, edition: u32, nodes: &[usize]) {
    for &node in nodes {
        fleet.set_rules(node, edition);
        sleep(Duration::from_millis(100));
    }
}

fn variable(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().expect(name))
}

#[test]
fn no_mix_of_faults_brings_a_wrong_body_an_outdated_read_or_a_hang() {
    let length = Duration::from_secs(variable("CHAOS_SECONDS", 20));
    let mut rng = StdRng::seed_from_u64(variable("CHAOS_SEED", 1));
    // So little memory that heavy writes wrap the log of invalidations within seconds.
    let mut fleet = Fleet::with_homes(NODES, 40, &["routing.degree=2", "memory.limit=16MiB"]);
    let checker = fleet.checker.clone();
    let pause = Duration::from_millis;
    let readers = checker.repeat(Checker::read_anything, 12, pause(40), &mut rng);
    let purgers = checker.repeat(Checker::purge_anything, 3, pause(400), &mut rng);

    let (began, mut episodes, mut drawn) = (Instant::now(), 0, HashMap::new());
    while began.elapsed() < length {
        let episode = Episode::random(&mut rng, &mut drawn);
        println!(
            "{:.0?}: {:?}\n{episode:?}",
            began.elapsed(),
            checker.tally()
        );
        episode.play(&mut fleet, &mut rng);
        // Left to itself, the cluster becomes whole again.
        fleet.settle();
        fleet.await_rules();
        let asked = rng.random_range(0..NODES);
        eventually(|| checker.purge(asked, Scope::Page(0), false) == Some(Vec::new()));
        checker.await_reads(200);
        checker.assert_no_fault();
        episodes += 1;
    }
    drop((readers, purgers));
    println!("{episodes} episodes: {:?}", checker.tally());
    checker.assert_no_fault();
}
