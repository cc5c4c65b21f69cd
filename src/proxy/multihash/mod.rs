//! `routing.strategy = "multihash"`: replicas that follow demand.
//!
//! To be a replica of a URL is to have a meter for it. The role outlasts any one copy: a replica
//! whose copy is stale, purged or of another variant refills from replica 0, which alone asks the
//! origin. Replica i has rank i.

mod search;
mod tend;

use std::time::Duration;

use dashmap::DashMap;

use super::wire::Gauge;
use crate::config;
use crate::routing::multihash::{Meter, Thresholds};
use crate::semantics::Key;
use crate::store::Stored;

/// The URLs that one node meters at most.
const MOST_METERS: usize = 4096;
/// Replica 0 is metered only after this many hits, so that the many cold URLs cost nothing.
const WARM: u32 = 8;

pub(super) struct Replication {
    settings: config::Multihash,
    thresholds: Thresholds,
    meters: DashMap<Key, Meter>,
}

impl Replication {
    pub fn new(settings: &config::Multihash) -> Self {
        Self {
            thresholds: Thresholds::new(
                settings.push_above,
                settings.retire_below,
                settings.interval,
            ),
            settings: settings.clone(),
            meters: DashMap::new(),
        }
    }

    pub fn holds(&self, key: &Key) -> bool {
        self.meters.contains_key(key)
    }

    /// The URLs that are metered here.
    pub fn len(&self) -> usize {
        self.meters.len()
    }

    /// Counts a request that `copy` served.
    pub fn record(&self, key: &Key, copy: &Stored, now: Duration) {
        let metered = self
            .meters
            .get_mut(key)
            .map(|mut meter| meter.record(now))
            .is_some();
        if !metered && copy.is_at_root() && copy.hits() >= WARM {
            self.take_on(key, now);
        }
    }

    /// Makes this node a replica, if it has room for one more.
    pub fn take_on(&self, key: &Key, now: Duration) -> bool {
        if self.meters.len() >= MOST_METERS {
            return self.holds(key);
        }
        self.meters
            .entry(key.clone())
            .or_insert_with(|| Meter::new(self.thresholds, now));
        true
    }

    pub fn gauge(&self, key: &Key, now: Duration) -> Gauge {
        let rate = self.meters.get(key).map(|meter| meter.rate(now));
        Gauge {
            rate,
            load: self.meters.iter().map(|meter| meter.rate(now)).sum(),
        }
    }
}
