//! Figures for the metrics.

use std::sync::atomic::{AtomicU64, Ordering};

use super::Cluster;
use crate::store::invalidation::InvalidationCounts;

#[derive(Default)]
pub(super) struct Counters {
    pub link_failures: AtomicU64,
    pub gossip_rejected: AtomicU64,
    pub handshakes_rejected: AtomicU64,
    pub syncs_sent: AtomicU64,
}

/// All but `open_links` only ever rise.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Stats {
    /// Connections that this node has opened to peers.
    pub open_links: usize,
    pub link_failures: u64,
    pub gossip_rejected: u64,
    pub handshakes_rejected: u64,
    /// Messages that delivered or asked for invalidations.
    pub syncs_sent: u64,
    /// Times that the node caught up: at its start, after a pause, or on rejoining.
    pub catch_ups: u64,
    pub invalidations: InvalidationCounts,
}

impl Cluster {
    pub fn stats(&self) -> Stats {
        let read = |counter: &AtomicU64| counter.load(Ordering::Relaxed);
        Stats {
            open_links: self.peers.links.count_open(),
            link_failures: read(&self.counters.link_failures),
            gossip_rejected: read(&self.counters.gossip_rejected),
            handshakes_rejected: read(&self.counters.handshakes_rejected),
            syncs_sent: read(&self.counters.syncs_sent),
            catch_ups: self.catch_up.count(),
            invalidations: self.invalidations.counts(),
        }
    }
}
