//! Who the members are: SWIM, as foca implements it, with no I/O and no clock.
//!
//! foca knows a member by its name, and everything else is in its [`Identity`]. A member that is
//! down has *vanished*, unless it announced that it left.

mod peers;
mod swim;
#[cfg(test)]
mod tests;

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use foca::Timer;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::ForgetError;
use super::identity::{Identity, Phase};
use super::wire::{Gossip, MemberList, Record};
pub(super) use peers::Peer;
use swim::{Effects, Outbox, Swim, SwimMember, log, swim};

const SPREAD_PERIOD: Duration = Duration::from_millis(200);
/// A member that is down is remembered, and looked for, at least this long.
const REMEMBER: Duration = Duration::from_secs(3600);

pub(super) struct Membership {
    swim: Swim,
    outbox: Outbox,
    /// foca's list as last seen, with what foca does not record.
    peers: HashMap<Arc<str>, Peer>,
    forget_after: Duration,
    next_spread: Instant,
    pub joined_at: Option<Instant>,
}

impl Membership {
    pub fn new(me: Identity, forget_after: Duration, now: Instant) -> Self {
        let seed = me.incarnation;
        Self {
            swim: swim(me, seed),
            outbox: Outbox {
                now,
                timers: BinaryHeap::new(),
                effects: Effects::default(),
            },
            peers: HashMap::new(),
            forget_after,
            next_spread: now,
            joined_at: None,
        }
    }

    pub fn me(&self) -> &Identity {
        self.swim.identity()
    }

    pub fn peer(&self, name: &str) -> Option<&Peer> {
        self.peers.get(name)
    }

    pub fn peer_by_incarnation(&self, incarnation: u64) -> Option<&Peer> {
        self.peers
            .values()
            .find(|peer| peer.id().incarnation == incarnation)
    }

    /// The other members that are live, suspect or draining.
    pub fn active(&self) -> impl Iterator<Item = &Peer> {
        self.peers.values().filter(|peer| peer.is_active())
    }

    pub fn has_peers(&self) -> bool {
        self.active().next().is_some()
    }

    pub fn active_addresses(&self) -> Vec<SocketAddr> {
        self.active().map(|peer| peer.id().address).collect()
    }

    /// Members that went down without leaving, even if purges no longer wait for them.
    pub fn missing(&self) -> impl Iterator<Item = &Peer> {
        self.peers
            .values()
            .filter(|peer| !peer.is_active() && peer.id().phase != Phase::Left)
    }

    /// Missing members that purges still wait for, and for how long each has been gone.
    pub fn vanished(&self, now: Instant) -> impl Iterator<Item = (&Identity, Duration)> {
        let missing = self
            .missing()
            .map(move |peer| (peer.id(), peer.down_for(now)));
        missing.filter(|&(_, gone)| gone < self.forget_after)
    }

    /// A digest of the incarnations that must confirm a purge, this one included.
    pub fn confirmers(&self, now: Instant) -> u64 {
        let others = self
            .active()
            .map(Peer::id)
            .chain(self.vanished(now).map(|(id, _)| id));
        let hashes = others
            .chain([self.me()])
            .map(|id| xxh3_64_with_seed(id.name.as_bytes(), id.incarnation));
        hashes.fold(0, |digest, hash| digest ^ hash)
    }

    pub fn member_list(&self, holds_copies: bool, now: Instant) -> MemberList {
        let record = |peer: &Peer| Record {
            member: peer.member.clone(),
            down_for: peer.down_for(now).as_millis() as u64,
        };
        MemberList {
            sender: self.me().clone(),
            holds_copies,
            others: self.peers.values().map(record).collect(),
        }
    }

    pub fn take_effects(&mut self) -> Effects {
        std::mem::take(&mut self.outbox.effects)
    }

    /// When [`Self::tick`] next has something to do.
    pub fn deadline(&self) -> Option<Instant> {
        let timer = self.outbox.timers.peek().map(|Reverse((due, _))| *due);
        timer
            .into_iter()
            .chain(self.has_news().then_some(self.next_spread))
            .min()
    }

    fn has_news(&self) -> bool {
        self.swim.updates_backlog() > 0 && self.swim.num_members() > 0 && !self.has_left()
    }

    fn has_left(&self) -> bool {
        self.me().phase == Phase::Left
    }

    pub fn tick(&mut self, now: Instant) {
        self.outbox.now = now;
        while self
            .outbox
            .timers
            .peek()
            .is_some_and(|Reverse((due, _))| *due <= now)
        {
            if let Some(Reverse((_, timer))) = self.outbox.timers.pop()
                && !self.is_refuted(&timer)
            {
                log(self.swim.handle_timer(timer, &mut self.outbox));
            }
        }
        if self.has_news() && self.next_spread <= now {
            self.next_spread = now + SPREAD_PERIOD;
            log(self.swim.gossip(&mut self.outbox));
        }
        self.review(None);
    }

    /// Whether `timer` ends a suspicion that has been refuted. foca would keep the member, and yet
    /// tell it that it is down, which costs it a catch-up.
    fn is_refuted(&self, timer: &Timer<Identity>) -> bool {
        let Timer::ChangeSuspectToDown {
            member_id,
            incarnation,
            ..
        } = timer
        else {
            return false;
        };
        self.peer(&member_id.name)
            .is_some_and(|peer| peer.id() == member_id && peer.member.incarnation() != *incarnation)
    }

    /// Delays every timer, so that a stall of this node does not make peers look dead.
    pub fn postpone(&mut self, by: Duration) {
        let timers = self.outbox.timers.drain();
        self.outbox.timers = timers
            .map(|Reverse((due, timer))| Reverse((due + by, timer)))
            .collect();
    }

    /// Takes in a datagram.
    pub fn receive(&mut self, from: u64, gossip: &Gossip<'_>, now: Instant) {
        if self.has_left() {
            return;
        }
        self.outbox.now = now;
        log(self.swim.handle_data(gossip.swim, &mut self.outbox));
        self.review(Some(from));
        if let Some(peer) = self.hear(from, gossip.holds_copies) {
            peer.fingerprint = Some(gossip.fingerprint);
        }
    }

    /// Merges another node's member list, ignoring other holders of our name.
    pub fn merge(&mut self, member_list: &MemberList, now: Instant) {
        if self.has_left() {
            return;
        }
        self.outbox.now = now;
        let remember = self.forget_after.max(REMEMBER);
        let news: Vec<&Record> = (member_list.others.iter())
            .filter(|record| Duration::from_millis(record.down_for) < remember)
            .filter(|record| self.believes(&record.member))
            .collect();
        let unknown: Vec<&Record> = (news.iter().copied())
            .filter(|record| {
                self.peer_by_incarnation(record.member.id().incarnation)
                    .is_none()
            })
            .collect();
        // Merge the sender first, so that a refutation has a recipient.
        self.apply([SwimMember::alive(member_list.sender.clone())], true);
        self.apply(news.iter().map(|record| record.member.clone()), false);
        self.review(None);

        self.hear(member_list.sender.incarnation, member_list.holds_copies);
        for record in unknown {
            let id = record.member.id();
            let Some(peer) = self.peers.get_mut(&id.name).filter(|peer| peer.id() == id) else {
                continue;
            };
            // Until the member says so itself, assume that it holds copies if the list's sender
            // does.
            peer.held_copies = member_list.holds_copies;
            if let Some(since) = &mut peer.down_since {
                *since = now
                    .checked_sub(Duration::from_millis(record.down_for))
                    .unwrap_or(now);
            }
        }
        // Only a datagram carries the SWIM incarnation number that clears a suspicion.
        let suspected = |record: &&Record| {
            record.member.id() == self.me() && record.member.state() == foca::State::Suspect
        };
        if news.iter().any(suspected) {
            log(self
                .swim
                .announce(member_list.sender.clone(), &mut self.outbox));
        }
    }

    fn believes(&self, member: &SwimMember) -> bool {
        let id = member.id();
        if id.name == self.me().name {
            return id == self.me();
        }
        // After a partition each side lists the other as down. Ignore that for members we still
        // see.
        let is_with_us = self
            .peer(&id.name)
            .is_some_and(|peer| peer.is_active() && peer.id() == id);
        !(is_with_us && member.state() == foca::State::Down)
    }

    /// Makes this node's identity outrank another with its name.
    pub fn outrank(&mut self, other: &Identity, now: Instant) {
        if other.generation >= self.me().generation {
            let generation = other.generation.saturating_add(1);
            self.publish(
                Identity {
                    generation,
                    ..self.me().clone()
                },
                now,
            );
        }
    }

    pub fn enter(&mut self, phase: Phase, now: Instant) {
        if phase > self.me().phase {
            self.publish(
                Identity {
                    phase,
                    ..self.me().next()
                },
                now,
            );
        }
        if self.has_left() {
            self.outbox.timers.clear();
        }
    }

    pub fn forget(&mut self, name: &str, now: Instant) -> Result<(), ForgetError> {
        if name == &*self.me().name || self.peer(name).is_some_and(Peer::is_active) {
            return Err(ForgetError::Live(name.into()));
        }
        let missing = self.missing().find(|peer| &*peer.id().name == name);
        let id = missing
            .ok_or_else(|| ForgetError::Unknown(name.into()))?
            .id()
            .clone();
        self.outbox.now = now;
        self.apply(
            [SwimMember::down(Identity {
                phase: Phase::Left,
                ..id
            })],
            true,
        );
        self.review(None);
        Ok(())
    }

    /// Drops members that have been down for long.
    pub fn prune(&mut self, now: Instant) {
        let remember = self.forget_after.max(REMEMBER);
        for (_, peer) in self
            .peers
            .extract_if(|_, peer| peer.down_for(now) >= remember)
        {
            log(self
                .swim
                .handle_timer(Timer::RemoveDown(peer.id().clone()), &mut self.outbox));
        }
    }

    /// Forgets the peers' view fingerprints, which are out of date once our view changes.
    pub fn forget_fingerprints(&mut self) {
        self.peers
            .values_mut()
            .for_each(|peer| peer.fingerprint = None);
    }

    pub fn publish(&mut self, me: Identity, now: Instant) {
        self.outbox.now = now;
        log(self.swim.change_identity(me, &mut self.outbox));
        // foca starts probing again only once it is given updates.
        self.apply([], false);
        let everyone: Vec<Identity> = self.active().map(|peer| peer.id().clone()).collect();
        for id in everyone {
            log(self.swim.announce(id, &mut self.outbox));
        }
        self.outbox.effects.changed = true;
    }

    fn apply(&mut self, updates: impl IntoIterator<Item = SwimMember>, spread: bool) {
        log(self
            .swim
            .apply_many(updates.into_iter(), spread, &mut self.outbox));
    }

    fn hear(&mut self, incarnation: u64, holds_copies: bool) -> Option<&mut Peer> {
        let peer = self
            .peers
            .values_mut()
            .find(|peer| peer.id().incarnation == incarnation && peer.is_active())?;
        if !std::mem::replace(&mut peer.has_spoken, true) {
            self.outbox.effects.changed |= peer.held_copies != holds_copies;
            peer.held_copies = holds_copies;
        }
        Some(peer)
    }
}
