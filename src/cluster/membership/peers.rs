//! What this node records about each other member, beyond what foca does.

use std::time::{Duration, Instant};

use foca::Timer;

use super::Membership;
use super::swim::{SwimMember, log, swim};
use crate::cluster::identity::{Identity, Phase};

/// Another member, present or past.
pub(in crate::cluster) struct Peer {
    pub member: SwimMember,
    pub(super) down_since: Option<Instant>,
    /// Whether it held copies when this node came to know it.
    pub held_copies: bool,
    /// Whether `held_copies` came from the member itself rather than from a guess.
    pub(super) has_spoken: bool,
    /// The fingerprint of its view, if it was heard since ours last changed.
    pub fingerprint: Option<u64>,
}

impl Peer {
    pub fn id(&self) -> &Identity {
        self.member.id()
    }

    pub fn is_active(&self) -> bool {
        self.down_since.is_none()
    }

    pub(super) fn down_for(&self, now: Instant) -> Duration {
        self.down_since
            .map_or(Duration::ZERO, |since| now.saturating_duration_since(since))
    }
}

impl Membership {
    /// Brings `peers` up to date with foca, and acts on the differences.
    pub(super) fn review(&mut self, speaker: Option<u64>) {
        let is_news = |member: &&SwimMember| {
            self.peer(&member.id().name)
                .is_none_or(|peer| peer.member != **member)
        };
        let news: Vec<SwimMember> = self
            .swim
            .iter_membership_state()
            .filter(is_news)
            .cloned()
            .collect();
        if news.is_empty() {
            return;
        }
        let had_peers = self.has_peers();
        for member in news {
            self.note(member, speaker);
        }
        match (had_peers, self.has_peers()) {
            (false, true) => self.joined_at = Some(self.outbox.now),
            (true, false) => self.start_over(),
            _ => {}
        }
    }

    fn note(&mut self, mut member: SwimMember, speaker: Option<u64>) {
        let id = member.id().clone();
        if id.name == self.me().name {
            self.outbox.effects.declared_down |= id.outranks(self.me());
            log(self
                .swim
                .handle_timer(Timer::RemoveDown(id), &mut self.outbox));
            return;
        }
        if id.phase == Phase::Left && member.state() != foca::State::Down {
            member = SwimMember::down(id.clone());
            self.apply([member.clone()], true);
        }
        let is_active = member.state() != foca::State::Down;
        let before = self
            .peers
            .remove(&id.name)
            .filter(|peer| peer.id().incarnation == id.incarnation);
        let peer = match before {
            Some(before) if before.is_active() == is_active => Peer { member, ..before },
            before => {
                if is_active {
                    tracing::info!(name = %id.name, address = %id.address, "a member joined");
                } else if before.is_some() && id.phase == Phase::Left {
                    tracing::info!(name = %id.name, "a member left");
                } else if before.is_some() {
                    tracing::warn!(name = %id.name, address = %id.address, "a member vanished");
                }
                // One datagram each way, and no handshake, makes two members know each other.
                if is_active && speaker != Some(id.incarnation) {
                    log(self.swim.announce(id.clone(), &mut self.outbox));
                }
                let down_since = (!is_active).then_some(self.outbox.now);
                Peer {
                    member,
                    down_since,
                    held_copies: false,
                    has_spoken: false,
                    fingerprint: None,
                }
            }
        };
        self.peers.insert(id.name, peer);
        self.outbox.effects.changed = true;
    }

    /// Restarts foca. A node that was cut off has queued news that all the others are down. It must
    /// not spread that when it returns, and foca cannot drop queued news.
    fn start_over(&mut self) {
        self.swim = swim(
            self.me().clone(),
            self.me().incarnation ^ self.me().generation,
        );
        self.outbox.timers.clear();
        let known: Vec<SwimMember> = self
            .peers
            .values()
            .map(|peer| peer.member.clone())
            .collect();
        self.apply(known, false);
    }
}
