//! `routing.strategy = "multihash"`: replicas that follow demand.
//!
//! A node is a replica of a URL while it has a meter for it. The role outlasts any one copy: a
//! replica whose copy is stale, purged or of another variant refills from replica 0, which alone
//! asks the origin. Replica i has rank i.

mod search;
mod tend;

use std::sync::Arc;
use std::time::{Duration, Instant};

use dashmap::DashMap;
use prometheus::IntGauge;

use super::trees;
use crate::config::{self, Config};
use crate::message::{Rank, Route, Stop, Way};
use crate::metrics::{IntCounter, Registry};
use crate::peer::Peers;
use crate::peer::wire::Gauge;
use crate::placement::Seed;
use crate::routing::multihash::{Family, Meter, Replicas, Thresholds};
use crate::semantics::{Key, KeyHasher};

/// The URLs that one node meters at most.
const MOST_METERS: usize = 4096;
/// Replica 0 is metered only after this many requests from peers in a window, so that the many cold
/// URLs cost nothing.
pub(super) const WARM: u32 = 8;

pub(super) struct Multihash {
    settings: config::Multihash,
    thresholds: Thresholds,
    seed: Seed,
    peers: Arc<Peers>,
    meters: DashMap<Key, Meter, KeyHasher>,
    /// Meters count in time since then.
    started: Instant,
    metered: IntGauge,
    pushed: IntCounter,
    retired: IntCounter,
}

/// Where one URL's replicas would live, in this node's view.
struct Places {
    /// By index.
    stops: Vec<Stop>,
    families: Vec<Family>,
    /// This node's index, if it is among them.
    own: Option<u32>,
}

impl Places {
    /// To replica `index`, and from there to replica 0 if need be.
    fn way_to(&self, index: u32) -> Way {
        let indices = if index == 0 { &[0][..] } else { &[index, 0] };
        let stops = (indices.iter()).filter_map(|&index| self.stops.get(index as usize));
        Way::Up(stops.cloned().collect())
    }
}

impl Multihash {
    pub fn new(config: &Config, peers: Arc<Peers>, registry: &Registry, now: Instant) -> Self {
        let settings = config.multihash.clone();
        Self {
            thresholds: Thresholds::new(
                settings.push_above,
                settings.retire_below,
                settings.interval,
            ),
            settings,
            seed: Seed::new(&config.cluster.seed),
            peers,
            meters: DashMap::default(),
            started: now,
            metered: registry.gauge(
                "replicas",
                "URLs whose rate this node meters, under multihash.",
            ),
            pushed: registry.counter("replicas_pushed_total", "Replicas that this node added."),
            retired: registry.counter(
                "replicas_retired_total",
                "Replicas that this node gave up or moved.",
            ),
        }
    }

    /// A replica serves its own clients; any other edge searches.
    pub fn plan(&self, key: &Key) -> Route {
        match self.holds(key).then(|| self.places(key, &[]).own).flatten() {
            Some(index) => Route::new(Rank::at(index), Way::Up(Vec::new())),
            None => Route::new(Rank::EDGE, Way::Search),
        }
    }

    /// The names of the nodes that the replicas of `key` would live on, by index.
    pub fn nodes(&self, key: &Key) -> Vec<Arc<str>> {
        let stops = self.places(key, &[]).stops.into_iter();
        stops.map(|stop| stop.name).collect()
    }

    pub fn holds(&self, key: &Key) -> bool {
        self.meters.contains_key(key)
    }

    pub fn count_hit(&self, key: &Key, now: Instant) {
        if let Some(mut meter) = self.meters.get_mut(key) {
            meter.record_hit(self.uptime(now));
        }
    }

    /// Counts a response to a peer that took this node for a replica. False if it has no meter.
    pub fn count_sent(&self, key: &Key, bytes: u64, now: Instant) -> bool {
        let meter = self.meters.get_mut(key);
        (meter.map(|mut meter| meter.record_sent(bytes, self.uptime(now)))).is_some()
    }

    /// Makes this node a replica, if it has room for one more.
    pub fn take_on(&self, key: &Key, now: Instant) -> bool {
        if self.meters.len() >= MOST_METERS {
            return self.holds(key);
        }
        let new = || Meter::new(self.thresholds, self.uptime(now));
        self.meters.entry(key.clone()).or_insert_with(new);
        true
    }

    pub fn own_gauge(&self, key: &Key, now: Instant) -> Gauge {
        let now = self.uptime(now);
        let rate = self.meters.get(key).map(|meter| meter.rate(now));
        let load = self.meters.iter().map(|meter| meter.rate(now)).sum();
        Gauge { rate, load }
    }

    pub fn measure(&self) {
        self.metered.set(self.meters.len() as i64);
    }

    fn places(&self, key: &Key, given_up: &[Arc<str>]) -> Places {
        let (view, hash) = (self.peers.cluster().view(), trees::hash(self.seed, key));
        let avoid = |node: usize| self.peers.avoids(&view.caches[node], given_up);
        let replicas = Replicas::new(&view.placement, hash, self.settings.max_replicas, avoid);
        let stop = |(index, &node): (u32, &usize)| Stop::new(Rank::at(index), &view.caches[node]);
        let stops: Vec<_> = (0..).zip(replicas.nodes()).map(stop).collect();
        let own = stops.iter().position(|stop| self.peers.is_me(&stop.name));
        Places {
            stops,
            families: replicas.families(self.settings.choices).collect(),
            own: own.map(|index| index as u32),
        }
    }

    fn uptime(&self, now: Instant) -> Duration {
        now.saturating_duration_since(self.started)
    }
}
