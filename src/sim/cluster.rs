//! A cluster without sockets, which counts what its requests cost.
//!
//! Requests come in waves. Those of one wave are under way together: they join each other's
//! flights, and what they fetch is stored when the wave ends. Nothing expires.

mod replicas;
mod store;
#[cfg(test)]
mod tests;
mod views;

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use self::store::Store;
pub(super) use self::views::Views;
use super::Random;
use super::options::Shape;
use crate::placement::{KeyHash, Placement};
use crate::routing::multihash::Meter;
use crate::routing::plan::{self, Caches};
use crate::routing::zones::Nearness;
use crate::routing::{Demand, Entry, Rank, Rules, Strategy, Tree};

/// A way to run the cluster: the served strategies, and others to hold them against.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Design {
    Ring,
    /// The ring, and a copy at each edge that has counted q requests.
    EdgeCopies,
    /// A request goes to the first owner that has had fewer than `limit`, and each owner asks the
    /// origin (Mirrokni, Thorup and Zadimoghaddam).
    BoundedLoad {
        limit: u32,
    },
    /// The origin is the root, and edges keep nothing. With zones, an edge uses only the caches
    /// that are no farther away than the origin.
    Thesis,
    Leaf,
    Adaptive,
    Multihash,
}

impl Design {
    pub fn name(self) -> &'static str {
        match self {
            Self::Ring => "ring",
            Self::EdgeCopies => "ring with edge copies",
            Self::BoundedLoad { .. } => "bounded load",
            Self::Thesis => "thesis's tree",
            Self::Leaf => "tree, leaf entry",
            Self::Adaptive => "tree, adaptive entry",
            Self::Multihash => "multihash",
        }
    }

    fn rules(self, shape: Shape) -> Rules {
        let (strategy, entry) = match self {
            Self::Ring | Self::BoundedLoad { .. } => (Strategy::Ring, Entry::Adaptive),
            Self::Thesis | Self::Leaf => (Strategy::Tree, Entry::Leaf),
            Self::EdgeCopies | Self::Adaptive => (Strategy::Tree, Entry::Adaptive),
            Self::Multihash => (Strategy::Multihash, Entry::Adaptive),
        };
        Rules::new(strategy, entry, shape.degree, shape.threshold, shape.window)
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Url {
    pub id: u32,
    pub key: KeyHash,
    pub size: u64,
}

/// Everything about a cluster but its design.
#[derive(Clone, Copy)]
pub(super) struct Setup<'a> {
    pub placement: &'a Placement,
    pub views: &'a Views,
    pub shape: Shape,
    /// Bytes of bodies, and of counters, on each node.
    pub memory: u64,
    pub counter_memory: usize,
    /// Requests a wave, and requests a second.
    pub concurrency: usize,
    pub rate: f64,
}

/// What a run cost.
#[derive(Clone, Debug, Default)]
pub(super) struct Tally {
    pub requests: u32,
    pub origin_fetches: u32,
    /// By node: the requests that peers sent it, and the bodies that it sent them.
    pub asked: Vec<u32>,
    pub bodies: Vec<u32>,
    /// Bodies that went between the widest zones.
    pub crossings: u32,
    /// Copies held at the end.
    pub copies: usize,
}

impl Tally {
    pub fn hops_per_request(&self) -> f64 {
        let hops: f64 = self.asked.iter().map(|&asked| f64::from(asked)).sum();
        hops / f64::from(self.requests)
    }
}

/// A node's flights for one URL.
struct Flights {
    url: Url,
    lowest_rank: Rank,
    keep: bool,
}

struct Cluster<'a> {
    design: Design,
    placement: &'a Placement,
    views: &'a Views,
    degree: u32,
    rng: &'a mut Random,
    now: Duration,
    demands: Vec<Demand>,
    stores: Vec<Store>,
    /// By node and URL, as are `meters`.
    flights: BTreeMap<(usize, u32), Flights>,
    meters: HashMap<(usize, u32), Meter>,
    /// The URLs with more than one replica, and when those are next reviewed.
    replicated: BTreeMap<u32, Url>,
    next_review: Duration,
    /// Under bounded load: each node's requests, and each URL's latest owner.
    assigned: Vec<u32>,
    overflow: HashMap<u32, usize>,
    tally: Tally,
}

/// Sends each URL's request to the edge that it is paired with.
pub(super) fn run(
    setup: Setup,
    design: Design,
    requests: &[(usize, Url)],
    rng: &mut Random,
) -> Tally {
    let nodes = setup.placement.len();
    let demand = |_| Demand::new(design.rules(setup.shape), setup.counter_memory);
    let mut cluster = Cluster {
        design,
        placement: setup.placement,
        views: setup.views,
        degree: setup.shape.degree,
        rng,
        now: Duration::ZERO,
        demands: (0..nodes).map(demand).collect(),
        stores: (0..nodes).map(|_| Store::new(setup.memory)).collect(),
        flights: BTreeMap::new(),
        meters: HashMap::new(),
        replicated: BTreeMap::new(),
        next_review: Duration::ZERO,
        assigned: vec![0; nodes],
        overflow: HashMap::new(),
        tally: Tally {
            asked: vec![0; nodes],
            bodies: vec![0; nodes],
            ..Tally::default()
        },
    };
    for wave in requests.chunks(setup.concurrency) {
        cluster.now = Duration::from_secs_f64(f64::from(cluster.tally.requests) / setup.rate);
        for &(edge, url) in wave {
            cluster.request(edge, url);
        }
        cluster.land_flights();
        cluster.retire_replicas();
    }
    cluster.tally.copies = cluster.stores.iter().map(Store::len).sum();
    cluster.tally
}

impl Cluster<'_> {
    fn request(&mut self, edge: usize, url: Url) {
        self.tally.requests += 1;
        if self.design == Design::Thesis {
            return self.climb_to_origin(edge, url);
        }
        if self.answers(edge, url, Rank::EDGE) {
            return self.meter(edge, url, false);
        }
        match self.design {
            Design::Multihash => self.search(edge, url),
            Design::BoundedLoad { limit } => {
                let node = self.owner_with_room(url, limit);
                self.climb(edge, url, &[(Rank::ROOT, node)]);
            }
            _ => match self.demands[edge].entry_level(url.key, self.now) {
                0 => self.ask_root(edge, url),
                level => self.enter(edge, url, level),
            },
        }
    }

    fn ask_root(&mut self, edge: usize, url: Url) {
        let path = self.plan(edge, url, 0);
        let (_, root) = path[0];
        let size = Some(url.size).filter(|_| self.stores[root].holds(url.id));
        if self.design == Design::Adaptive
            && root != edge
            && let Some(referral) = self.demands[root].refer(url.key, || size, self.now)
        {
            self.demands[edge].remember_level(url.key, referral.level, self.now);
            if !referral.takes_small_body {
                self.tally.asked[root] += 1;
                return self.enter(edge, url, referral.level);
            }
        }
        self.climb(edge, url, &path);
    }

    fn enter(&mut self, edge: usize, url: Url, level: u8) {
        let path = self.plan(edge, url, level);
        self.climb(edge, url, &path);
    }

    fn plan(&mut self, edge: usize, url: Url, level: u8) -> Vec<(Rank, usize)> {
        let caches = self.views.of(edge, self.placement);
        plan::path(&caches, self.degree, url.key, level, self.rng)
    }

    fn climb_to_origin(&mut self, edge: usize, url: Url) {
        let view = self.views.of(edge, self.placement);
        let reach = self.views.nearness(edge, self.origin_of(url));
        let zones = view.zones();
        let is_unused = |node| view.avoids(node) || !zones.holds(reach, node);
        let size = match reach {
            Nearness::FAR => view.count(),
            _ => (0..view.count()).filter(|&node| !is_unused(node)).count(),
        };
        let tree = Tree::new(self.degree, size as u32);
        let leaf = tree.random_leaf(self.rng);
        let owner = |at| self.placement.place_avoiding(url.key, at, is_unused);
        let path: Vec<_> = std::iter::successors(Some(leaf), |&below| tree.parent(below))
            .take_while(|&position| position != 0)
            .filter_map(|at| Some((Rank::at(at), owner(at)?)))
            .collect();
        self.climb(edge, url, &path);
    }

    /// The node in whose zone the URL's origin stands. Nodes lie in random zones, so any will do.
    fn origin_of(&self, url: Url) -> usize {
        url.id as usize % self.placement.len()
    }

    /// Asks each node in turn, and the origin if none of them answers.
    fn climb(&mut self, mut from: usize, url: Url, path: &[(Rank, usize)]) {
        for &(rank, node) in path {
            self.transfer(node, from, url);
            if self.answers(node, url, rank) {
                return self.meter(node, url, node != from);
            }
            from = node;
        }
        self.tally.origin_fetches += 1;
        self.count_crossing(self.origin_of(url), from);
    }

    /// One request between nodes, and the body that comes back.
    fn transfer(&mut self, sender: usize, receiver: usize, url: Url) {
        if sender != receiver {
            self.demands[sender].count_sent(url.size, self.now);
            self.tally.asked[sender] += 1;
            self.tally.bodies[sender] += 1;
            self.count_crossing(sender, receiver);
        }
    }

    fn count_crossing(&mut self, sender: usize, receiver: usize) {
        self.tally.crossings += u32::from(self.views.nearness(sender, receiver) == Nearness::FAR);
    }

    /// Whether a node has a copy, or a flight to join. If not, it starts one.
    fn answers(&mut self, node: usize, url: Url, rank: Rank) -> bool {
        if self.stores[node].touch(url.id) {
            return true;
        }
        let keep = self.demands[node].count(url.key, rank.seat(), self.now);
        let joins = self
            .flights
            .get(&(node, url.id))
            .is_some_and(|flights| flights.lowest_rank <= rank);
        let flights = self.flights.entry((node, url.id)).or_insert(Flights {
            url,
            lowest_rank: rank,
            keep,
        });
        flights.lowest_rank = flights.lowest_rank.min(rank);
        flights.keep |= keep;
        joins
    }

    fn land_flights(&mut self) {
        for ((node, _), flights) in std::mem::take(&mut self.flights) {
            if flights.keep {
                self.stores[node].insert(flights.url, !flights.lowest_rank.is_a_root());
            }
        }
    }

    /// A full node stays full, so a URL's owner changes only when that owner fills.
    fn owner_with_room(&mut self, url: Url, limit: u32) -> usize {
        let full = |node: usize| self.assigned[node] >= limit;
        let latest = self
            .overflow
            .get(&url.id)
            .copied()
            .filter(|&node| !full(node));
        let owner = latest
            .or_else(|| self.placement.place_avoiding(url.key, 0, full))
            .expect("the limit is above the mean load");
        self.overflow.insert(url.id, owner);
        self.assigned[owner] += 1;
        owner
    }
}
