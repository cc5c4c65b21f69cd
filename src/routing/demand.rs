//! One node's view of what is in demand: when to keep a copy, and when a URL is hot.

#[cfg(test)]
mod tests;

use std::time::Duration;

use super::counters::Counters;
use super::plan::LEAVES;
use super::{Entry, Strategy, weight};
use crate::placement::KeyHash;

/// The largest stored body, in bytes, that a root sends along when it says "hot".
pub const SMALL_BODY: u64 = 16 * 1024;

// Counts that belong to no position use indices beyond any tree.
const EDGE: u32 = u32::MAX;
const DIRECT: u32 = u32::MAX - 1;
const TOLD_HOT: u32 = u32::MAX - 2;
/// The tag of the one count that is for all URLs.
const ALL_SENT: u64 = u64::MAX;

/// A root serves a URL itself until that would be one part in this many of all that it sends.
const REAL_PART: u32 = 8;
/// A body that is not here yet may turn out as large as a slice.
const UNKNOWN_SIZE: u64 = 2 << 20;

/// A root's answer that a URL is hot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Referral {
    /// Where the edge is to enter the tree from now on.
    pub level: u8,
    /// Whether a small body is worth sending along, to spare this one request its climb.
    pub takes_small_body: bool,
}

/// The routing settings that the nodes of a cluster share. They are not a site's `[[rule]]`s.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rules {
    strategy: Strategy,
    entry: Entry,
    degree: u32,
    threshold: u32,
    window: Duration,
}

impl Rules {
    /// Trees of `degree` d, whose nodes keep a copy after `threshold` q requests in a `window`.
    pub fn new(
        strategy: Strategy,
        entry: Entry,
        degree: u32,
        threshold: u32,
        window: Duration,
    ) -> Self {
        Self {
            strategy,
            entry,
            degree,
            threshold,
            window,
        }
    }

    fn has_trees(&self) -> bool {
        self.strategy == Strategy::Tree
    }

    /// d·q: as many requests as a root's children would send it.
    fn direct_limit(&self) -> u32 {
        (self.degree.saturating_mul(self.threshold)).clamp(1, u32::MAX - u32::from(LEAVES))
    }
}

/// The part that a node plays in one request.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Seat {
    /// It took the request from a client.
    Edge,
    /// It holds this position of the URL's tree.
    Position(u32),
}

/// One node's fading request counts. Threads share it; no lock covers more than eight counts.
///
/// Every `now` is the time since one fixed start, which may be any.
#[derive(Debug)]
pub struct Demand {
    rules: Rules,
    counters: Counters,
}

impl Demand {
    /// Takes `memory_bytes` at once and never more. A count needs 33 bytes.
    pub fn new(rules: Rules, memory_bytes: usize) -> Self {
        Self {
            rules,
            counters: Counters::new(rules.window, memory_bytes),
        }
    }

    /// Counts one request, and says whether to keep a copy of its response.
    pub fn count(&self, key: KeyHash, seat: Seat, now: Duration) -> bool {
        let index = match seat {
            Seat::Position(0) => return true,
            Seat::Position(position) => position,
            Seat::Edge => EDGE,
        };
        self.rules.has_trees()
            && self.counters.add(key.point(index), 1, now) >= self.rules.threshold
    }

    /// Counts a request that came to the root straight from an edge, and says whether to answer
    /// "hot": whether d·q others came before it in the window.
    pub fn count_direct(&self, key: KeyHash, now: Duration) -> bool {
        self.refer(key, || None, now).is_some()
    }

    /// Counts a request that came to the root straight from an edge. `None` if the root is to
    /// serve it: d·q such requests in a window, or more while they are no real part of its load.
    /// Each doubling past that sends the edges one level further down.
    pub(crate) fn refer(
        &self,
        key: KeyHash,
        size: impl FnOnce() -> Option<u64>,
        now: Duration,
    ) -> Option<Referral> {
        let least = self.rules.direct_limit();
        let requests = self.rules.has_trees().then(|| self.count_at_root(key, now));
        let requests = requests.filter(|&requests| requests > least)?;
        let part = self.counters.get(ALL_SENT, now) / REAL_PART;
        let size = size().unwrap_or(UNKNOWN_SIZE);
        let allowed = least.max(part / weight(size));
        let doublings = ((requests - 1) / allowed).checked_ilog2()?;
        // The answer is sent anyway, so a body costs only its bytes.
        let sent_along = u64::from(requests - allowed).saturating_mul(size);
        let is_within_budget = doublings < 2 && sent_along <= u64::from(allowed) * SMALL_BODY;
        Some(Referral {
            level: doublings as u8 + 1,
            takes_small_body: size <= SMALL_BODY && is_within_budget,
        })
    }

    /// Counts a request that a peer sent straight to the root, and returns the window's count.
    pub(crate) fn count_at_root(&self, key: KeyHash, now: Duration) -> u32 {
        self.counters.add(key.point(DIRECT), 1, now)
    }

    /// Counts a response of `bytes` to a peer, for any URL.
    pub(crate) fn count_sent(&self, bytes: u64, now: Duration) {
        self.counters.add(ALL_SENT, weight(bytes), now);
    }

    /// Counts a fetch by the root, and says whether another came before it in the window.
    pub(crate) fn count_fetch(&self, key: KeyHash, now: Duration) -> bool {
        self.counters.add(key.point(0), 1, now) > 1
    }

    /// Notes, for one window, that the key's root answered "hot".
    pub fn remember_hot(&self, key: KeyHash, now: Duration) {
        self.remember_level(key, LEAVES, now);
    }

    /// Notes, for one window, the level that the key's root has named.
    pub(crate) fn remember_level(&self, key: KeyHash, level: u8, now: Duration) {
        // Weight the entry by the requests that it stands for, so that cold keys do not evict it.
        let count = self.rules.direct_limit() + u32::from(level.clamp(1, LEAVES));
        self.counters.set(key.point(TOLD_HOT), count, now);
    }

    /// Whether an edge should climb from a leaf rather than ask the root.
    pub fn enters_at_leaf(&self, key: KeyHash, now: Duration) -> bool {
        self.entry_level(key, now) == LEAVES
    }

    /// Where an edge should enter the tree. The root is level 0.
    pub(crate) fn entry_level(&self, key: KeyHash, now: Duration) -> u8 {
        let told = || self.counters.get(key.point(TOLD_HOT), now);
        match self.rules.entry {
            _ if !self.rules.has_trees() => 0,
            Entry::Leaf => LEAVES,
            Entry::Adaptive => told().saturating_sub(self.rules.direct_limit()) as u8,
        }
    }
}
