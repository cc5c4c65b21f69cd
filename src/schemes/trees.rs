//! Who holds each position of a URL's tree, in this node's view of the members.

use std::sync::Arc;
use std::time::Duration;

use super::Layout;
use crate::cluster::{Member, State, View};
use crate::config::Config;
use crate::message::{Rank, Route, Stop};
use crate::peer::Peers;
use crate::placement::{KeyHash, Placement, Seed};
use crate::routing::plan::{self, Caches};
use crate::routing::zones::{Nearness, Zones};
use crate::routing::{Strategy, Tree};
use crate::semantics::{Key, Slice};

/// How many of a key's next owners a new root asks, since several nodes may have joined together.
const PREVIOUS_OWNERS: usize = 3;
/// Owners tried for a copy that is handed over. The first may be leaving too.
const HEIRS: usize = 3;

pub(crate) struct Trees {
    peers: Arc<Peers>,
    seed: Seed,
    degree: u32,
    /// Stands in for the view's zones under a strategy that gives a zone no tree of its own.
    no_zones: Option<Zones>,
    /// For how long after joining this node looks for copies at their previous roots.
    warm_for: Duration,
    copies: usize,
}

impl Trees {
    pub(super) fn new(config: &Config, peers: Arc<Peers>) -> Self {
        Self {
            peers,
            seed: Seed::new(&config.cluster.seed),
            degree: config.routing.degree,
            no_zones: (config.routing.strategy != Strategy::Tree).then(Zones::default),
            warm_for: config.cluster.warm_for,
            copies: config.cluster.copies,
        }
    }

    pub fn degree(&self) -> u32 {
        self.degree
    }

    pub(super) fn hash(&self, key: &Key) -> KeyHash {
        hash(self.seed, key)
    }

    /// The stops from a random position at `level`: see [`plan::path`].
    pub fn path(&self, key: &Key, level: u8, given_up: &[Arc<str>]) -> Vec<Stop> {
        self.path_of(self.hash(key), level, given_up)
    }

    /// The roots of this node's zones from the inside out, and the cluster's.
    pub fn roots(&self, key: &Key, given_up: &[Arc<str>]) -> Vec<Stop> {
        self.path(key, 0, given_up)
    }

    fn path_of(&self, hash: KeyHash, level: u8, given_up: &[Arc<str>]) -> Vec<Stop> {
        let view = self.peers.cluster().view();
        let caches = Seen {
            trees: self,
            view: &view,
            given_up,
        };
        let path = plan::path(&caches, self.degree, hash, level, &mut rand::rng());
        let stop = |(rank, node): (Rank, usize)| Stop::new(rank, &view.caches[node]);
        path.into_iter().map(stop).collect()
    }

    fn roots_of_url(&self, key: &Key) -> Vec<Stop> {
        self.path_of(self.seed.hash(key.url().as_bytes()), 0, &[])
    }

    /// The other nodes that may fetch the head of the URL that `key` is, or is a slice of.
    pub fn other_roots_of_url(&self, key: &Key) -> Vec<Stop> {
        let mut roots = self.roots_of_url(key);
        roots.retain(|root| !self.peers.is_me(&root.name));
        roots
    }

    /// Those who may have been the root before this node: draining nodes whose place it takes;
    /// and, soon after it joined, the nodes whose place it took. A root looks no further than
    /// the zone that it is the root of.
    pub fn previous_roots(&self, key: &Key, route: &Route) -> Vec<Stop> {
        let cluster = self.peers.cluster();
        let (view, hash) = (cluster.view(), self.hash(key));
        let zone = route.rank.root_of().unwrap_or(Nearness::SAME);
        let in_reach = |member: &&Member| view.me.nearness(member) >= zone;
        let mut previous = Vec::new();
        if let Some((caches, placement)) = &view.with_draining {
            let owners = owners(caches, placement, hash, 0).filter(in_reach);
            previous.extend(owners.take_while(|member| member.state == State::Draining));
        }
        if view.caches.iter().any(|member| member.holds_copies)
            && (cluster.joined_at()).is_some_and(|at| at.elapsed() < self.warm_for)
        {
            let owners = owners(&view.caches, &view.placement, hash, 0);
            let warm = owners.filter(|member| member.state == State::Live && member.holds_copies);
            previous.extend(warm.filter(in_reach).take(PREVIOUS_OWNERS));
        }
        // A node that stands in for a dead root need not be a keeper, since those differ in zone.
        let has_keepers = self.copies > 1 && route.rank == Rank::ROOT;
        let keepers = if has_keepers {
            self.keepers(key)
        } else {
            Vec::new()
        };
        if keepers
            .first()
            .is_some_and(|root| !self.peers.is_me(&root.name))
        {
            previous.extend(keepers[1..].iter().map(Arc::as_ref));
        }
        let others = previous.into_iter();
        let others = others.filter(|member| self.is_a_live_peer(member, &route.given_up));
        others.map(|member| Stop::new(Rank::ROOT, member)).collect()
    }

    /// The nodes to offer this draining node's copy of `key` to, in order.
    pub fn heirs(&self, key: &Key) -> Vec<Stop> {
        let (view, hash) = (self.peers.cluster().view(), self.hash(key));
        // The copy stays in the widest zone that this node was the root of. That is the one just
        // narrow enough to hold none of the owners before it.
        let before = (view.with_draining.iter())
            .flat_map(|(caches, placement)| owners(caches, placement, hash, 0))
            .take_while(|owner| !self.peers.is_me(&owner.name));
        let nearest = before.map(|owner| view.me.nearness(owner)).max();
        let nearest = nearest.filter(|_| self.zones(&view).narrowest().is_some());
        let zone = nearest.map_or(Nearness::FAR, |it| Nearness(it.0.saturating_add(1)));
        owners(&view.caches, &view.placement, hash, 0)
            .filter(|member| self.is_a_live_peer(member, &[]) && view.me.nearness(member) >= zone)
            .take(HEIRS)
            .map(|member| Stop::new(Rank::ROOT, member))
            .collect()
    }

    /// The `cluster.copies` nodes that are to keep `key` for good: its root, and then each time the
    /// next owner among those whose zones are farthest from the others'.
    pub fn keepers(&self, key: &Key) -> Vec<Arc<Member>> {
        let (view, hash) = (self.peers.cluster().view(), self.hash(key));
        let mut keepers = Vec::<Arc<Member>>::new();
        while keepers.len() < self.copies {
            let closeness = |node: usize| {
                let cache = &view.caches[node];
                let is_chosen = keepers.iter().any(|keeper| Arc::ptr_eq(keeper, cache));
                (is_chosen, keepers.iter().map(|it| it.nearness(cache)).max())
            };
            let least = (0..view.caches.len()).map(closeness).min();
            let is_passed_over = |node| closeness(node).0 || Some(closeness(node)) != least;
            match view.placement.place_avoiding(hash, 0, is_passed_over) {
                Some(next) => keepers.push(Arc::clone(&view.caches[next])),
                None => break,
            }
        }
        keepers
    }

    pub fn has_zones(&self) -> bool {
        self.zones(&self.peers.cluster().view())
            .narrowest()
            .is_some()
    }

    /// The root of the URL that `key` is a slice of, if it lies in the zone whose root has `rank`.
    pub fn root_of_url_within(&self, key: &Key, rank: Rank) -> Option<Stop> {
        let zone = rank.root_of().filter(|zone| *zone > Nearness::FAR)?;
        let root = self.roots_of_url(key).pop()?;
        let view = self.peers.cluster().view();
        let member = view.caches.iter().find(|cache| cache.name == root.name)?;
        (view.me.nearness(member) >= zone).then_some(root)
    }

    pub(super) fn layout(&self, key: &Key, is_only_a_root: bool) -> Layout {
        let (view, hash) = (self.peers.cluster().view(), self.hash(key));
        let zones = self.zones(&view);
        let owner = |zone, position| {
            let is_outside = |node| !zones.holds(zone, node);
            let owner = view.placement.place_avoiding(hash, position, is_outside)?;
            Some(Arc::clone(&view.caches[owner].name))
        };
        let name = |zone: Nearness| zones.name(zone).map(str::to_owned);
        let (zone, size) = (zones.narrowest()).unwrap_or((Nearness::FAR, view.caches.len()));
        let size = if is_only_a_root { 1 } else { size as u32 };
        let wider = zones.wider().iter();
        Layout {
            shape: Tree::new(self.degree, size),
            nodes: (0..size).map_while(|at| owner(zone, at)).collect(),
            zone: zones.narrowest().and_then(|_| name(zone)),
            wider: (wider.filter_map(|&zone| name(zone).zip(owner(zone, 0)))).collect(),
            root: owner(Nearness::FAR, 0),
        }
    }

    fn zones<'a>(&'a self, view: &'a View) -> &'a Zones {
        self.no_zones.as_ref().unwrap_or(&view.zones)
    }

    fn is_a_live_peer(&self, member: &Member, given_up: &[Arc<str>]) -> bool {
        !self.peers.is_me(&member.name) && !self.peers.avoids(member, given_up)
    }
}

/// What places `key`. The slice that came with a URL's head shares that URL's tree.
pub(super) fn hash(seed: Seed, key: &Key) -> KeyHash {
    match Slice::of(key) {
        Some(slice) if slice.shares_the_urls_tree => seed.hash(key.url().as_bytes()),
        _ => seed.hash(key.as_str().as_bytes()),
    }
}

/// The members that would hold `position`, each if all before it were gone.
fn owners<'a>(
    caches: &'a [Arc<Member>],
    placement: &'a Placement,
    hash: KeyHash,
    position: u32,
) -> impl Iterator<Item = &'a Member> {
    placement.owners(hash, position).map(|node| &*caches[node])
}

/// A view, as one request sees it.
struct Seen<'a> {
    trees: &'a Trees,
    view: &'a View,
    given_up: &'a [Arc<str>],
}

impl Caches for Seen<'_> {
    fn placement(&self) -> &Placement {
        &self.view.placement
    }

    fn is_me(&self, node: usize) -> bool {
        self.trees.peers.is_me(&self.view.caches[node].name)
    }

    fn avoids(&self, node: usize) -> bool {
        (self.trees.peers).avoids(&self.view.caches[node], self.given_up)
    }

    fn zones(&self) -> &Zones {
        self.trees.zones(self.view)
    }
}
