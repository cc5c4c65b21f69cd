//! foca's settings, and the runtime interface that it needs.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::net::SocketAddr;
use std::num::NonZero;
use std::time::{Duration, Instant};

use foca::{Foca, NoCustomBroadcast, Notification, PostcardCodec, Timer};
use rand::SeedableRng;
use rand::rngs::StdRng;

use crate::cluster::identity::Identity;

pub(super) type Swim = Foca<Identity, PostcardCodec, StdRng, NoCustomBroadcast>;
pub(super) type SwimMember = foca::Member<Identity>;

pub(super) fn swim(me: Identity, seed: u64) -> Swim {
    let config = foca::Config {
        probe_period: Duration::from_millis(800),
        probe_rtt: Duration::from_millis(400),
        suspect_to_down_after: Duration::from_secs(5),
        remove_down_after: None,
        notify_down_members: true,
        // With the seal, this fits the smallest IPv6 packet plus common tunnels' headers.
        max_packet_size: const { NonZero::new(1200).expect("not zero") },
        ..foca::Config::simple()
    };
    Foca::new(me, config, StdRng::seed_from_u64(seed), PostcardCodec)
}

/// What the caller must do after a change.
#[derive(Default)]
pub(in crate::cluster) struct Effects {
    pub datagrams: Vec<(Identity, Vec<u8>)>,
    /// Members that failed a probe of this node's own.
    pub suspects: Vec<SocketAddr>,
    /// Others declared this node down, or gave its name to another, so it may have missed
    /// invalidations.
    pub declared_down: bool,
    /// The view may differ.
    pub changed: bool,
}

/// Collects the datagrams, timers and notifications that foca emits.
pub(super) struct Outbox {
    pub now: Instant,
    pub timers: BinaryHeap<Reverse<(Instant, Timer<Identity>)>>,
    pub effects: Effects,
}

impl foca::Runtime<Identity> for Outbox {
    fn notify(&mut self, notification: Notification<'_, Identity>) {
        self.effects.declared_down |= matches!(notification, Notification::Rejoin(_));
    }

    fn send_to(&mut self, to: Identity, data: &[u8]) {
        self.effects.datagrams.push((to, data.to_vec()));
    }

    fn submit_after(&mut self, timer: Timer<Identity>, after: Duration) {
        if let Timer::ChangeSuspectToDown { member_id, .. } = &timer {
            self.effects.suspects.push(member_id.address);
        }
        self.timers.push(Reverse((self.now + after, timer)));
    }
}

/// foca's errors concern one message or one probe, and it carries on after each.
pub(super) fn log(outcome: Result<(), foca::Error>) {
    if let Err(error) = outcome {
        tracing::debug!(%error, "a step of gossip failed");
    }
}
