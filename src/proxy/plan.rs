//! Choosing a request's stops from this node's view.

use std::sync::Arc;
use std::time::Instant;

use super::Proxy;
use crate::cluster::{Member, State, View};
use crate::message::CacheRequest;
use crate::message::{Rank, Route, Stop, Way};
use crate::routing::{Strategy, Tree};

/// How many of a key's next owners a new root asks, since several nodes may have joined together.
const PREVIOUS_OWNERS: usize = 3;

impl Proxy {
    /// The route of a client's request. The edge chooses it whole, so nodes whose views differ
    /// still agree on it.
    pub(super) fn plan(&self, ask: &CacheRequest, now: Instant) -> Route {
        if let Some(route) = self.to_holder(ask, &[]) {
            return route;
        }
        let climbs = self
            .demand
            .enters_at_leaf(self.hash(&ask.key), self.uptime(now));
        let stops = self.path(ask, climbs, &[]);
        match stops.split_first() {
            Some((here, rest)) if here.name == self.name && here.rank.is_a_root() => {
                Route::new(here.rank, Way::Up(rest.to_vec()))
            }
            _ if self.routing.strategy == Strategy::Multihash => self.plan_search(ask),
            _ if climbs => Route::new(Rank::EDGE, Way::Up(stops)),
            _ => Route::new(Rank::EDGE, Way::Direct(stops)),
        }
    }

    /// The stops from a random leaf, or else from the nearest root, with dead peers replaced by
    /// the next owners of their positions. If this node is among them, they begin with it.
    ///
    /// With zones the tree is made of this zone's nodes, and its root leads to the cluster's.
    pub(super) fn path(
        &self,
        ask: &CacheRequest,
        from_leaf: bool,
        given_up: &[Arc<str>],
    ) -> Vec<Stop> {
        let view = self.cluster.view();
        let avoids = |node: usize| self.avoids(&view.caches[node], given_up);
        let climb =
            |size: usize, from_leaf, rank: fn(u32) -> Rank, avoid: &dyn Fn(usize) -> bool| {
                let tree = Tree::new(self.routing.degree, size.max(1) as u32);
                let from = if from_leaf {
                    tree.random_leaf(&mut rand::rng())
                } else {
                    0
                };
                let path = tree
                    .path(&view.placement, self.hash(&ask.key), from, avoid)
                    .into_iter();
                path.map(|stop| Stop::new(rank(stop.position), &view.caches[stop.node]))
                    .collect::<Vec<_>>()
            };

        let mut stops = match self.zone_size(&view) {
            None => climb(view.caches.len(), from_leaf, Rank::at, &avoids),
            Some(size) => {
                let elsewhere =
                    |node: usize| view.caches[node].zone != view.me.zone || avoids(node);
                let mut stops = climb(size, from_leaf, Rank::in_zone, &elsewhere);
                // A key's first owner is also the first in its own zone: one node is both roots.
                for root in climb(1, false, Rank::at, &avoids) {
                    stops.pop_if(|zone_root| zone_root.name == root.name);
                    stops.push(root);
                }
                stops
            }
        };
        let here = stops.iter().position(|stop| stop.name == self.name);
        stops.drain(..here.unwrap_or(0));
        stops
    }

    /// The caches in this node's zone, if requests climb a tree of those first.
    pub(super) fn zone_size(&self, view: &View) -> Option<usize> {
        let zone = view
            .me
            .zone
            .as_ref()
            .filter(|_| self.routing.strategy == Strategy::Tree)?;
        let size = view
            .caches
            .iter()
            .filter(|cache| cache.zone.as_ref() == Some(zone))
            .count();
        (1..view.caches.len()).contains(&size).then_some(size)
    }

    pub(super) fn avoids(&self, member: &Member, given_up: &[Arc<str>]) -> bool {
        member.name != self.name
            && (given_up.contains(&member.name) || self.cluster.is_down(member.address))
    }

    /// With a root lost, every node turns to the same next owner: the one that will be the root
    /// once gossip has caught up. An edge that has lost a holder tries the next holder first.
    pub(super) fn to_next_owners(&self, ask: &CacheRequest, route: &Route) -> Way {
        if route.rank == Rank::EDGE
            && let Some(next) = self.to_holder(ask, &route.given_up)
            && next.rank == Rank::EDGE
        {
            return next.way;
        }
        let mut roots = self.path(ask, false, &route.given_up);
        roots.retain(|root| root.rank < route.rank);
        if roots.is_empty() {
            Way::Origin
        } else {
            Way::Up(roots)
        }
    }

    /// Those who may have been the root before this node: draining nodes whose place it takes;
    /// and, soon after it joined, the nodes whose place it took. Only the cluster's root looks
    /// beyond its zone.
    pub(super) fn previous_owners(&self, ask: &CacheRequest, route: &Route) -> Vec<Stop> {
        let view = self.cluster.view();
        let in_reach =
            |member: &&Arc<Member>| route.rank == Rank::ROOT || member.zone == view.me.zone;
        let mut previous = Vec::new();
        if let Some((caches, placement)) = &view.with_draining {
            let owners = placement
                .owners(self.hash(&ask.key), 0)
                .map(|node| &caches[node])
                .filter(in_reach);
            previous.extend(owners.take_while(|member| member.state == State::Draining));
        }
        if view.caches.iter().any(|member| member.holds_copies)
            && self
                .cluster
                .joined_at()
                .is_some_and(|at| at.elapsed() < self.warm_for)
        {
            let owners = view
                .placement
                .owners(self.hash(&ask.key), 0)
                .map(|node| &view.caches[node]);
            let warm = owners.filter(|member| member.state == State::Live && member.holds_copies);
            previous.extend(warm.filter(in_reach).take(PREVIOUS_OWNERS));
        }
        previous.retain(|member| member.name != self.name && !self.avoids(member, &route.given_up));
        previous
            .iter()
            .map(|member| Stop::new(Rank::ROOT, member))
            .collect()
    }
}
