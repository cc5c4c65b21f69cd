//! One node's view of what is in demand: when to keep a copy, and when a URL is hot.

#[cfg(test)]
mod tests;

use std::time::Duration;

use super::counters::Counters;
use super::{Entry, Strategy};
use crate::placement::KeyHash;

/// The largest stored body, in bytes, that a root sends along when it says "hot".
pub const SMALL_BODY: u64 = 16 * 1024;

// Counts that belong to no position use indices beyond any tree.
const EDGE: u32 = u32::MAX;
const DIRECT: u32 = u32::MAX - 1;
const TOLD_HOT: u32 = u32::MAX - 2;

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
        self.degree.saturating_mul(self.threshold).max(1)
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
        self.rules.has_trees()
            && self.counters.add(key.point(DIRECT), 1, now) > self.rules.direct_limit()
    }

    /// Counts a fetch by the root, and says whether another came before it in the window.
    pub(crate) fn count_fetch(&self, key: KeyHash, now: Duration) -> bool {
        self.counters.add(key.point(0), 1, now) > 1
    }

    /// Notes, for one window, that the key's root answered "hot".
    pub fn remember_hot(&self, key: KeyHash, now: Duration) {
        // Weight the entry by the requests that it stands for, so that cold keys do not evict it.
        let requests = self.rules.direct_limit().saturating_add(1);
        self.counters.add(key.point(TOLD_HOT), requests, now);
    }

    /// Whether an edge should climb from a leaf rather than ask the root.
    pub fn enters_at_leaf(&self, key: KeyHash, now: Duration) -> bool {
        self.rules.has_trees()
            && (self.rules.entry == Entry::Leaf || self.counters.get(key.point(TOLD_HOT), now) > 0)
    }
}
