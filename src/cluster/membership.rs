//! Who the members are: SWIM, as foca implements it, with no I/O and no clock.
//!
//! foca knows a member by its name, and everything else is in its [`Identity`]. A member that is
//! down has *vanished*, unless its last word was that it left.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap};
use std::net::SocketAddr;
use std::num::NonZero;
use std::sync::Arc;
use std::time::{Duration, Instant};

use foca::{Foca, NoCustomBroadcast, Notification, PostcardCodec, Timer};
use rand::SeedableRng;
use rand::rngs::StdRng;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::ForgetError;
use super::identity::{Identity, Phase};
use super::wire::{Gossip, Record, Roll};

type Swim = Foca<Identity, PostcardCodec, StdRng, NoCustomBroadcast>;
type SwimMember = foca::Member<Identity>;

const SPREAD_PERIOD: Duration = Duration::from_millis(200);
/// A member that is down is remembered, and looked for, at least this long.
const REMEMBER: Duration = Duration::from_secs(3600);

fn swim(me: Identity, seed: u64) -> Swim {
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
pub(super) struct Effects {
    pub datagrams: Vec<(Identity, Vec<u8>)>,
    /// Members that failed a probe of this node's own.
    pub suspects: Vec<SocketAddr>,
    /// Others have given this node up, or given its name to another: it may have missed marks.
    pub disowned: bool,
    /// The view may differ.
    pub changed: bool,
}

/// foca's outside world.
struct Outbox {
    now: Instant,
    timers: BinaryHeap<Reverse<(Instant, Timer<Identity>)>>,
    effects: Effects,
}

impl foca::Runtime<Identity> for Outbox {
    fn notify(&mut self, notification: Notification<'_, Identity>) {
        self.effects.disowned |= matches!(notification, Notification::Rejoin(_));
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

/// Another member, present or past.
pub(super) struct Peer {
    pub member: SwimMember,
    down_since: Option<Instant>,
    /// Whether it held copies when this node came to know it.
    pub held_copies: bool,
    /// Whether `held_copies` is its own word rather than a guess.
    has_spoken: bool,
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

    fn down_for(&self, now: Instant) -> Duration {
        self.down_since
            .map_or(Duration::ZERO, |since| now.saturating_duration_since(since))
    }
}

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
        let seed = me.life;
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

    pub fn peer_by_life(&self, life: u64) -> Option<&Peer> {
        self.peers.values().find(|peer| peer.id().life == life)
    }

    /// The other members that are live, suspect or draining.
    pub fn active(&self) -> impl Iterator<Item = &Peer> {
        self.peers.values().filter(|peer| peer.is_active())
    }

    pub fn has_peers(&self) -> bool {
        self.active().next().is_some()
    }

    /// Members that went down without a goodbye, even if purges no longer wait for them.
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

    /// A digest of the lives that must confirm a purge, this one included.
    pub fn confirmers(&self, now: Instant) -> u64 {
        let others = self
            .active()
            .map(Peer::id)
            .chain(self.vanished(now).map(|(id, _)| id));
        let hashes = others
            .chain([self.me()])
            .map(|id| xxh3_64_with_seed(id.name.as_bytes(), id.life));
        hashes.fold(0, |digest, hash| digest ^ hash)
    }

    pub fn roll(&self, holds_copies: bool, now: Instant) -> Roll {
        let record = |peer: &Peer| Record {
            member: peer.member.clone(),
            down_for: peer.down_for(now).as_millis() as u64,
        };
        Roll {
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
            if let Some(Reverse((_, timer))) = self.outbox.timers.pop() {
                log(self.swim.handle_timer(timer, &mut self.outbox));
            }
        }
        if self.has_news() && self.next_spread <= now {
            self.next_spread = now + SPREAD_PERIOD;
            log(self.swim.gossip(&mut self.outbox));
        }
        self.review(None);
    }

    /// Puts every timer off: time in which this node did not run counts against nobody.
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

    /// Takes in another node's roll. What it says of other holders of our name is left out.
    pub fn merge(&mut self, roll: &Roll, now: Instant) {
        if self.has_left() {
            return;
        }
        self.outbox.now = now;
        let remember = self.forget_after.max(REMEMBER);
        let news: Vec<&Record> = (roll.others.iter())
            .filter(|record| Duration::from_millis(record.down_for) < remember)
            .filter(|record| self.believes(&record.member))
            .collect();
        let unknown: Vec<&Record> = (news.iter().copied())
            .filter(|record| self.peer_by_life(record.member.id().life).is_none())
            .collect();
        // The sender first, so that a refutation has somebody to go to.
        self.apply([SwimMember::alive(roll.sender.clone())], true);
        self.apply(news.iter().map(|record| record.member.clone()), false);
        self.review(None);

        self.hear(roll.sender.life, roll.holds_copies);
        for record in unknown {
            let id = record.member.id();
            let Some(peer) = self.peers.get_mut(&id.name).filter(|peer| peer.id() == id) else {
                continue;
            };
            // Until it answers our greeting, it is taken to be as warm as the roll's sender.
            peer.held_copies = roll.holds_copies;
            if let Some(since) = &mut peer.down_since {
                *since = now
                    .checked_sub(Duration::from_millis(record.down_for))
                    .unwrap_or(now);
            }
        }
        // Only a datagram carries the incarnation that clears a suspicion.
        let suspected = |record: &&Record| {
            record.member.id() == self.me() && record.member.state() == foca::State::Suspect
        };
        if news.iter().any(suspected) {
            log(self.swim.announce(roll.sender.clone(), &mut self.outbox));
        }
    }

    fn believes(&self, member: &SwimMember) -> bool {
        let id = member.id();
        if id.name == self.me().name {
            return id == self.me();
        }
        // After a partition each side has the other down. Ours is still there.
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

    /// Our view has changed, so what others said of theirs is out of date.
    pub fn forget_fingerprints(&mut self) {
        self.peers
            .values_mut()
            .for_each(|peer| peer.fingerprint = None);
    }

    fn publish(&mut self, me: Identity, now: Instant) {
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

    fn hear(&mut self, life: u64, holds_copies: bool) -> Option<&mut Peer> {
        let peer = self
            .peers
            .values_mut()
            .find(|peer| peer.id().life == life && peer.is_active())?;
        if !std::mem::replace(&mut peer.has_spoken, true) {
            self.outbox.effects.changed |= peer.held_copies != holds_copies;
            peer.held_copies = holds_copies;
        }
        Some(peer)
    }

    /// Brings `peers` up to date with foca, and acts on the differences.
    fn review(&mut self, speaker: Option<u64>) {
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
            self.outbox.effects.disowned |= id.outranks(self.me());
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
            .filter(|peer| peer.id().life == id.life);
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
                if is_active && speaker != Some(id.life) {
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

    /// A node that was cut off has had nobody to tell that all the others are down. It must not
    /// tell them when it returns, and foca cannot drop its news.
    fn start_over(&mut self) {
        self.swim = swim(self.me().clone(), self.me().life ^ self.me().generation);
        self.outbox.timers.clear();
        let known: Vec<SwimMember> = self
            .peers
            .values()
            .map(|peer| peer.member.clone())
            .collect();
        self.apply(known, false);
    }
}

/// foca's errors concern one message or one probe, and it carries on after each.
fn log(outcome: Result<(), foca::Error>) {
    if let Err(error) = outcome {
        tracing::debug!(%error, "a step of gossip failed");
    }
}
