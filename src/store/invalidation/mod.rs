//! Invalidations: which copies may no longer be served, agreed on without clocks. They are like
//! Varnish's bans.
//!
//! Each incarnation of a node (one run of its process) is an issuer, which numbers its
//! invalidations 1, 2, 3... A node applies each issuer's in order, so one number for each issuer,
//! its frontier, says all that it has. Applying one raises the local [`Epoch`]. A copy records the
//! epoch at which its fetch began, and only later invalidations count against it.
//!
//! The log keeps the newest invalidations, for peers that are behind. The index keeps each for
//! longer: until a sweep has applied it to every stored copy. Then only a floor is left of it.

mod entry;
mod fallback;
mod floors;
mod index;
mod mirror;
mod patterns;
mod saved;
mod sweeps;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, VecDeque};
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::RwLock;
use serde::{Deserialize, Serialize};
use tokio::sync::{Notify, watch};
use xxhash_rust::xxh3::xxh3_64_with_seed;

pub(crate) use entry::InvalidationKind;
pub(super) use entry::{Entry, UrlHashes};
pub use entry::{Epoch, Invalidation, InvalidationId, Tag, Validity};
use entry::{Spellings, Target};
use fallback::Meaning;
pub(super) use index::Appendix;
use index::Index;
pub use patterns::Pattern;
pub(super) use saved::{Later, Snapshot};
pub(super) use sweeps::{Reach, Swept};

/// What an invalidation takes in the log, the index (which may be half empty) and the floors.
const BYTES_PER_INVALIDATION: usize = 320;
const FLOORS_PER_INVALIDATION: usize = 4;
/// The upper end keeps a whole log within one message between peers.
const LOG_LENGTH: std::ops::RangeInclusive<usize> = 16..=1 << 18;
/// How many invalidations of each [`Reach`] may wait for a sweep after they have left the log:
/// this, or a quarter of the log. A small log turns over within one pause of a busy machine.
const LEAST_BACKLOG: usize = 1 << 14;

/// For each issuer, the number of its newest invalidation that a node has.
pub type Frontier = BTreeMap<u64, u64>;

/// The invalidations that one node has and another lacks.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Delta {
    /// Invalidations that the sender has dropped from its log, each with its issuer's earlier ones.
    lost: Vec<InvalidationId>,
    invalidations: Vec<(InvalidationId, Entry)>,
}

impl Delta {
    pub fn is_empty(&self) -> bool {
        self.lost.is_empty() && self.invalidations.is_empty()
    }
}

/// How many invalidations of each kind were applied.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct InvalidationCounts {
    pub url: u64,
    pub prefix: u64,
    pub tag: u64,
    pub all: u64,
    /// Times that this node had missed more than a peer's log kept.
    pub gaps: u64,
}

/// The invalidations that this node knows.
pub struct Invalidations {
    issuer: u64,
    /// A copy of `state.epoch`, which hits read without the lock.
    epoch: AtomicU64,
    state: RwLock<State>,
    changed: Notify,
    /// By [`Reach`], wakes the sweep.
    urgent: [Notify; 2],
    /// Notified when a sweep has ended.
    advanced: Notify,
    /// The epoch up to which invalidations are safe from a restart. Without a disk, all are.
    saved: watch::Sender<Epoch>,
    /// The epoch up to which the other process of an upgrade has them too.
    mirrored: watch::Sender<Epoch>,
    unmirrored: Notify,
}

impl Invalidations {
    /// `issuer` is random, and new each time that a node starts.
    pub fn new(issuer: u64, memory_bytes: usize) -> Self {
        let capacity =
            (memory_bytes / BYTES_PER_INVALIDATION).clamp(*LOG_LENGTH.start(), *LOG_LENGTH.end());
        Self {
            issuer,
            epoch: AtomicU64::new(0),
            changed: Notify::new(),
            urgent: Default::default(),
            advanced: Notify::new(),
            saved: watch::Sender::new(Epoch(u64::MAX)),
            mirrored: watch::Sender::new(mirror::ALONE),
            unmirrored: Notify::new(),
            state: RwLock::new(State {
                epoch: Epoch(0),
                issuers: BTreeMap::new(),
                log: VecDeque::new(),
                capacity,
                index: Index::new(
                    capacity * FLOORS_PER_INVALIDATION,
                    LEAST_BACKLOG.max(capacity / 4),
                ),
                preambles: fallback::Reader::default(),
                last_wide_purge: Epoch(0),
                counts: InvalidationCounts::default(),
            }),
        }
    }

    pub fn issuer(&self) -> u64 {
        self.issuer
    }

    pub fn epoch(&self) -> Epoch {
        Epoch(self.epoch.load(Ordering::Acquire))
    }

    /// How many invalidations the log keeps.
    pub fn capacity(&self) -> usize {
        self.state.read().capacity
    }

    /// Applies a new invalidation of this node's own. It takes a number for each of its entries.
    pub fn issue(&self, invalidation: Invalidation) -> InvalidationId {
        let mut state = self.state.write();
        let mut id = InvalidationId {
            issuer: self.issuer,
            seq: state.seq(self.issuer),
        };
        for entry in invalidation.entries() {
            id.seq += 1;
            state.append(id, entry);
        }
        self.publish(&state);
        id
    }

    /// The strongest invalidation on a copy applied after `since`. To remember a `Valid`, read
    /// [`Self::epoch`] first and make that the copy's new `since`.
    pub fn validity(&self, schemeless: &str, tags: &[Tag], since: Epoch) -> Validity {
        if since >= self.epoch() {
            return Validity::Valid;
        }
        let (url, state) = (Spellings::of(schemeless), self.state.read());
        state.index.validity(&url, tags, since, Swept::default())
    }

    /// What a peer must have before it may answer for this URL, given that it has everything up to
    /// `since`: for each issuer, the newest later invalidation that could name the URL.
    pub fn needs(&self, schemeless: &str, since: Epoch) -> Vec<InvalidationId> {
        if since >= self.epoch() {
            return Vec::new();
        }
        let (url, state) = (Spellings::of(schemeless), self.state.read());
        let wide = state
            .issuers
            .values()
            .flat_map(|issuer| [issuer.wide, issuer.lost])
            .flatten();
        let mut needs: Vec<InvalidationId> = wide
            .chain(
                url.iter()
                    .flat_map(|text| state.index.invalidations_on(text))
                    .copied(),
            )
            .filter(|applied| applied.epoch > since)
            .map(|applied| applied.id)
            .collect();
        needs.sort_unstable_by(|a, b| b.cmp(a));
        needs.dedup_by_key(|id| id.issuer);
        needs
    }

    pub fn covers(&self, ids: &[InvalidationId]) -> bool {
        ids.is_empty() || {
            let state = self.state.read();
            ids.iter().all(|id| state.seq(id.issuer) >= id.seq)
        }
    }

    /// The number of an issuer's newest invalidation here, or 0.
    pub fn seq(&self, issuer: u64) -> u64 {
        self.state.read().seq(issuer)
    }

    /// The frontier, and the epoch at which it stood so.
    pub fn frontier(&self) -> (Frontier, Epoch) {
        let state = self.state.read();
        let seqs = state.issuers.iter().map(|(&id, issuer)| (id, issuer.seq));
        (seqs.collect(), state.epoch)
    }

    /// A hash of the frontier, and the epoch at which it stood so.
    pub fn digest(&self) -> (u64, Epoch) {
        let state = self.state.read();
        let digest = state.issuers.iter().fold(0, |digest, (&id, issuer)| {
            digest ^ xxh3_64_with_seed(&issuer.seq.to_le_bytes(), id)
        });
        (digest, state.epoch)
    }

    /// Everything beyond another node's frontier.
    pub fn beyond(&self, frontier: &Frontier) -> Delta {
        self.state
            .read()
            .delta(|issuer| frontier.get(&issuer).copied().unwrap_or(0))
    }

    /// This node's own invalidations after its `seq`th.
    pub fn issued_after(&self, seq: u64) -> Delta {
        self.state
            .read()
            .delta(|issuer| if issuer == self.issuer { seq } else { u64::MAX })
    }

    /// Applies each invalidation that is next in its issuer's order, and ignores the others. No
    /// peer can know more of this node's own than it does.
    pub fn apply(&self, delta: &Delta) {
        if delta.is_empty() {
            return;
        }
        let mut state = self.state.write();
        for &id in &delta.lost {
            if id.issuer != self.issuer && id.seq > state.seq(id.issuer) {
                state.skip_to(id);
            }
        }
        for &(id, entry) in &delta.invalidations {
            if id.issuer != self.issuer && id.seq.checked_sub(1) == Some(state.seq(id.issuer)) {
                state.append(id, entry);
            }
        }
        self.publish(&state);
    }

    pub fn counts(&self) -> InvalidationCounts {
        self.state.read().counts
    }

    /// Call this under the state's write lock.
    fn publish(&self, state: &State) {
        self.epoch.store(state.epoch.0, Ordering::Release);
        self.changed.notify_one();
        self.unmirrored.notify_one();
        for reach in [Reach::Urls, Reach::Full] {
            if state.is_sweep_urgent(reach) {
                self.urgent[reach as usize].notify_one();
            }
        }
    }
}

/// An invalidation, and the epoch that applying it began.
#[derive(Clone, Copy, Serialize, Deserialize)]
struct Applied {
    id: InvalidationId,
    epoch: Epoch,
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Issuer {
    seq: u64,
    /// Its newest invalidation on more than one URL.
    wide: Option<Applied>,
    /// Its newest invalidation that is not in the log. All later ones are.
    lost: Option<Applied>,
}

struct State {
    epoch: Epoch,
    issuers: BTreeMap<u64, Issuer>,
    log: VecDeque<(Applied, Entry)>,
    capacity: usize,
    index: Index,
    preambles: fallback::Reader,
    last_wide_purge: Epoch,
    counts: InvalidationCounts,
}

impl State {
    fn seq(&self, issuer: u64) -> u64 {
        self.issuers.get(&issuer).map_or(0, |issuer| issuer.seq)
    }

    fn advance(&mut self, id: InvalidationId) -> (Applied, &mut Issuer) {
        self.epoch.0 += 1;
        let issuer = self.issuers.entry(id.issuer).or_default();
        issuer.seq = id.seq;
        (
            Applied {
                id,
                epoch: self.epoch,
            },
            issuer,
        )
    }

    fn append(&mut self, id: InvalidationId, invalidation: Entry) {
        if self.log.len() >= self.capacity {
            self.drop_oldest();
        }
        let (applied, issuer) = self.advance(id);
        if !matches!(invalidation.target, Target::Url(_)) {
            issuer.wide = Some(applied);
        }
        self.push(applied, invalidation);
    }

    /// Logs an entry, and indexes what it means.
    fn push(&mut self, applied: Applied, entry: Entry) {
        self.log.push_back((applied, entry));
        let is_pattern = match self.preambles.read(applied.id.issuer, entry.target) {
            Meaning::Nothing => return,
            Meaning::Itself => false,
            Meaning::Pattern(text) => self.index.patterns.insert(text, entry.soft, applied.epoch),
        };
        if is_pattern {
            self.counts.prefix += 1;
            return;
        }
        if !entry.soft && !matches!(entry.target, Target::Url(_)) {
            self.last_wide_purge = applied.epoch;
        }
        self.index.insert(entry, applied);
        match entry.target {
            _ if fallback::is_preamble(entry.target) => {}
            Target::Url(_) => self.counts.url += 1,
            Target::Prefix { .. } => self.counts.prefix += 1,
            Target::Tag(_) => self.counts.tag += 1,
            Target::All => self.counts.all += 1,
        }
    }

    /// A fallback goes with its preamble: alone in a saved log, it would be applied at a restart.
    fn drop_oldest(&mut self) {
        let mut follows_preamble = false;
        while let Some((applied, entry)) = self.log.pop_front() {
            self.retire(applied, entry);
            if follows_preamble {
                self.index.retired_fallback = applied.epoch;
            }
            follows_preamble = fallback::is_preamble(entry.target);
            if !follows_preamble {
                break;
            }
        }
    }

    fn retire(&mut self, applied: Applied, entry: Entry) {
        self.index.retire(entry.target, applied.epoch);
        let issuer = self.issuers.entry(applied.id.issuer).or_default();
        if issuer.lost.is_none_or(|lost| lost.id.seq < applied.id.seq) {
            issuer.lost = Some(applied);
        }
    }

    /// Skips invalidations that no log has any more, and purges every copy instead: any of them may
    /// have been a hard purge, which revalidation cannot be trusted to detect.
    fn skip_to(&mut self, id: InvalidationId) {
        let (applied, issuer) = self.advance(id);
        issuer.lost = Some(applied);
        self.preambles.reset(id.issuer);
        self.index.purge_before(applied.epoch);
        self.last_wide_purge = applied.epoch;
        self.counts.gaps += 1;
    }

    fn delta(&self, has: impl Fn(u64) -> u64) -> Delta {
        let mut lost = Vec::new();
        let mut after = BTreeMap::new();
        let mut count = 0_usize;
        for (&id, issuer) in &self.issuers {
            let mut seq = has(id);
            if let Some(gap) = issuer.lost.filter(|gap| gap.id.seq > seq) {
                lost.push(gap.id);
                seq = gap.id.seq;
            }
            if seq < issuer.seq {
                after.insert(id, seq);
                count = count.saturating_add((issuer.seq - seq) as usize);
            }
        }
        // From the newest end, so that the cost follows how far the other node is behind.
        let newest_first = self
            .log
            .iter()
            .rev()
            .map(|&(applied, invalidation)| (applied.id, invalidation));
        let mut invalidations: Vec<_> = newest_first
            .filter(|(id, _)| after.get(&id.issuer).is_some_and(|&seq| id.seq > seq))
            .take(count)
            .collect();
        invalidations.reverse();
        Delta {
            lost,
            invalidations,
        }
    }
}
