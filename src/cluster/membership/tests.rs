//! Two members' gossip, carried by the test on a clock of its own.

use super::*;
use crate::config::Role;

const STEP: Duration = Duration::from_millis(50);

fn member(incarnation: u64, now: Instant) -> Membership {
    let me = Identity {
        name: incarnation.to_string().into(),
        generation: 0,
        incarnation,
        phase: Phase::Serving,
        address: ([127, 0, 0, 1], incarnation as u16).into(),
        weight: 1.0,
        zone: None,
        role: Role::Cache,
        keys: Vec::new(),
        attributes: Default::default(),
    };
    Membership::new(me, Duration::ZERO, now)
}

/// Runs `node` for one step, and returns what it sends.
fn step(node: &mut Membership, from: u64, inbox: &mut Vec<Vec<u8>>, now: Instant) -> Vec<Vec<u8>> {
    for swim in inbox.drain(..) {
        let gossip = Gossip {
            invalidations: 0,
            fingerprint: 0,
            holds_copies: false,
            swim: &swim,
        };
        node.receive(from, &gossip, now);
    }
    node.tick(now);
    let effects = node.take_effects();
    assert!(
        !effects.declared_down,
        "{} is told that it is down",
        node.me().name
    );
    effects.datagrams.into_iter().map(|(_, it)| it).collect()
}

#[test]
fn a_member_that_has_refuted_a_suspicion_is_not_told_later_that_it_is_down() {
    let start = Instant::now();
    let (mut a, mut b) = (member(1, start), member(2, start));
    a.merge(&b.member_list(false, start), start);
    b.merge(&a.member_list(false, start), start);
    let (mut to_a, mut to_b, mut was_suspect) = (Vec::new(), Vec::new(), false);
    let paused = 20..20 + 52;

    for tick in 0..400 {
        let now = start + STEP * tick;
        to_b.extend(step(&mut a, 2, &mut to_a, now));
        if paused.contains(&tick) {
            b.postpone(STEP);
        } else {
            to_a.extend(step(&mut b, 1, &mut to_b, now));
        }
        was_suspect |= a.peer("2").unwrap().member.state() == foca::State::Suspect;
    }

    assert!(was_suspect && a.has_peers());
}
