//! How a route is chosen, and when a copy is kept. No other part knows which scheme is in use.
//!
//! | file | scheme |
//! |---|---|
//! | `trees` | random trees, and the plain ring, whose trees are just a root |
//! | `multihash` | replicas by multiple hash functions |
//! | `latency` | latency classes, which come before either |
//!
//! The algorithms themselves, free of I/O, are in [`crate::routing`].

mod latency;
mod multihash;
mod trees;

use std::sync::Arc;
use std::time::{Duration, Instant};

use http::{HeaderMap, Method};

use self::latency::Latency;
pub(crate) use self::latency::{Bounded, Published};
use self::multihash::Multihash;
pub(crate) use self::trees::Trees;
use crate::budget::Shares;
use crate::cache::{Admission, Cache, Upstream};
use crate::config::Config;
use crate::message::{CacheRequest, CacheResponse, LiveSettings, Rank, Route, Way};
use crate::metrics::Registry;
use crate::peer::Peers;
use crate::peer::wire::Gauge;
use crate::routing::{Demand, Referral, Rules, Strategy, Tree};
use crate::semantics::Key;
use crate::store::{Store, Stored};

pub(crate) struct Schemes {
    strategy: Strategy,
    peers: Arc<Peers>,
    trees: Trees,
    demand: Demand,
    multihash: Multihash,
    latency: Option<Latency>,
    /// Demand is counted in time since then.
    started: Instant,
}

/// The positions of one URL, as `explain` draws them.
pub(crate) struct Layout {
    pub shape: Tree,
    /// The node at each position.
    pub nodes: Vec<Arc<str>>,
    /// Set if the positions are those of this node's narrowest zone.
    pub zone: Option<String>,
    /// Each wider zone and its root, from the inside out.
    pub wider: Vec<(String, Arc<str>)>,
    /// The cluster's root. `None` if no member is a cache.
    pub root: Option<Arc<str>>,
}

impl Schemes {
    pub fn new(config: &Config, peers: Arc<Peers>, registry: &Registry, now: Instant) -> Arc<Self> {
        let routing = &config.routing;
        let (degree, threshold, window) = (routing.degree, routing.threshold, routing.window);
        let rules = Rules::new(routing.strategy, routing.entry, degree, threshold, window);
        Arc::new(Self {
            strategy: routing.strategy,
            trees: Trees::new(config, Arc::clone(&peers)),
            demand: Demand::new(rules, Shares::of(config.memory.limit).counters),
            multihash: Multihash::new(config, Arc::clone(&peers), registry, now),
            latency: Latency::new(config, Arc::clone(&peers), registry),
            peers,
            started: now,
        })
    }

    /// The route of a client's request. The edge chooses it whole, so nodes whose views differ
    /// still agree on it. It passes over the `ejected` members.
    pub fn plan(&self, key: &Key, ejected: &[Arc<str>], now: Instant) -> Route {
        if let Some(route) = self.to_holder(key, ejected) {
            return route;
        }
        let level = (self.demand).entry_level(self.trees.hash(key), self.uptime(now));
        let mut stops = self.trees.path(key, level, ejected);
        match stops.first() {
            Some(first) if first.rank.is_a_root() && self.peers.is_me(&first.name) => {
                Route::new(stops.remove(0).rank, Way::Up(stops))
            }
            // Replicas refill from the first, which is the root.
            _ if self.strategy == Strategy::Multihash && ejected.is_empty() => {
                self.multihash.plan(key)
            }
            _ if level > 0 => Route::new(Rank::EDGE, Way::Up(stops)),
            _ => Route::new(Rank::EDGE, Way::Direct(stops)),
        }
    }

    /// Where a route goes on once it has lost its root. Every node turns to the same next owner:
    /// the one that will be the root once gossip has caught up. An edge that has lost a holder
    /// tries the next holder first.
    pub fn next_owners(&self, key: &Key, route: &Route) -> Way {
        if route.rank == Rank::EDGE
            && let Some(next) = self.to_holder(key, &route.given_up)
            && next.rank == Rank::EDGE
        {
            return next.way;
        }
        let mut roots = self.trees.roots(key, &route.given_up);
        roots.retain(|root| root.rank < route.rank);
        match roots.is_empty() {
            true => Way::Origin,
            false => Way::Up(roots),
        }
    }

    /// Points a route that is a [`Way::Search`] at a node. The search may bring the response too.
    pub async fn search(
        &self,
        request: &CacheRequest,
        route: &mut Route,
        held: Option<&Stored>,
    ) -> Option<CacheResponse> {
        self.multihash.search(request, route, held).await
    }

    pub fn trees(&self) -> &Trees {
        &self.trees
    }

    /// Counts a request that came to the root straight from an edge. `None` unless the URL is hot.
    pub fn refer(
        &self,
        key: &Key,
        size: impl FnOnce() -> Option<u64>,
        now: Instant,
    ) -> Option<Referral> {
        (self.demand).refer(self.trees.hash(key), size, self.uptime(now))
    }

    /// Notes the level at which the root of `key` wants this edge to enter.
    pub fn remember_level(&self, key: &Key, level: u8, now: Instant) {
        (self.demand).remember_level(self.trees.hash(key), level, self.uptime(now));
    }

    /// Counts a shared response of `bytes` to a peer, which had asked this node to act at `rank`.
    pub fn count_sent(&self, key: &Key, rank: Rank, bytes: u64, now: Instant) {
        let uptime = self.uptime(now);
        if self.strategy != Strategy::Multihash {
            return self.demand.count_sent(bytes, uptime);
        }
        // A latency class's holder is no replica: its plan decides where the copies are.
        let is_metered = rank == Rank::HOLDER || self.multihash.count_sent(key, bytes, now);
        if !is_metered
            && rank == Rank::ROOT
            && self.demand.count_at_root(self.trees.hash(key), uptime) >= multihash::WARM
        {
            self.multihash.take_on(key, now);
        }
    }

    pub fn is_replica(&self, key: &Key) -> bool {
        self.multihash.holds(key)
    }

    pub fn gauge(&self, key: &Key, now: Instant) -> Gauge {
        self.multihash.own_gauge(key, now)
    }

    /// Takes on the part that comes with a copy handed over at `rank`. False if there is no room.
    pub fn adopt(&self, key: &Key, rank: Rank, now: Instant) -> bool {
        rank == Rank::ROOT || self.multihash.take_on(key, now)
    }

    /// Starts timing a client's request, if its URL is in a latency class.
    pub fn bound(&self, key: &Key, method: &Method, headers: &HeaderMap) -> Option<Bounded<'_>> {
        self.latency.as_ref()?.begin(key, method, headers)
    }

    /// This node's survey for the latency classes, unless a peer `has` it already.
    pub fn newer_survey(&self, has: Option<u64>) -> Option<Arc<Published>> {
        self.latency.as_ref()?.newer_survey(has)
    }

    pub fn layout(&self, key: &Key) -> Layout {
        let layout = self.trees.layout(key, self.strategy == Strategy::Ring);
        if self.strategy != Strategy::Multihash {
            return layout;
        }
        // Every replica refills from the first.
        let nodes = self.multihash.nodes(key);
        let size = nodes.len().max(2) as u32;
        let shape = Tree::new(size, size);
        Layout {
            shape,
            nodes,
            ..layout
        }
    }

    /// Brings the gauges that nothing else moves up to date.
    pub fn measure(&self) {
        self.multihash.measure();
    }

    /// Adds and retires replicas. It returns only if the strategy has none.
    pub async fn tend_replicas(&self, store: &Store, settings: &LiveSettings) {
        if self.strategy == Strategy::Multihash {
            self.multihash.tend(store, settings).await;
        }
    }

    /// Keeps the objects of the latency classes. It returns only if there are no classes.
    pub async fn keep_bounds<U: Upstream>(
        &self,
        cache: &Arc<Cache<U, Self>>,
        settings: &LiveSettings,
    ) {
        if let Some(latency) = &self.latency {
            latency.run(cache, settings).await;
        }
    }

    fn to_holder(&self, key: &Key, given_up: &[Arc<str>]) -> Option<Route> {
        self.latency.as_ref()?.to_holder(key, given_up)
    }

    fn uptime(&self, now: Instant) -> Duration {
        now.saturating_duration_since(self.started)
    }
}

impl Admission for Schemes {
    fn restore(&self, key: &Key, rank: Rank, store: &Store, now: Instant) {
        if let (Rank::HOLDER, Some(latency)) = (rank, &self.latency) {
            latency.restore_pins(key, store, now);
        }
    }

    /// True once the count at this position has reached the threshold q.
    fn count_miss(&self, key: &Key, rank: Rank, now: Instant) -> bool {
        rank == Rank::HOLDER
            || (self.demand).count(self.trees.hash(key), rank.seat(), self.uptime(now))
            || self.multihash.holds(key)
    }

    fn count_fetch(&self, key: &Key, rank: Rank, now: Instant) -> bool {
        // Any other position keeps a copy only once it has seen q requests.
        !rank.is_a_root() || (self.demand).count_fetch(self.trees.hash(key), self.uptime(now))
    }

    fn count_hit(&self, key: &Key, now: Instant) {
        if self.strategy == Strategy::Multihash {
            self.multihash.count_hit(key, now);
        }
    }

    fn keeps_fetches(&self) -> bool {
        self.strategy == Strategy::Tree
    }

    fn note_stored(&self) {
        self.peers.cluster().set_holds_copies(true);
    }
}
