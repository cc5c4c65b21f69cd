//! Where a flight fetches from: up the URL's tree, past dead peers, and at last from the origin.

use std::sync::Arc;
use std::time::Instant;

use super::Proxy;
use super::ask::{Answer, Ask};
use super::report::{Failure, Forward};
use super::route::{Rank, Route, Stop, Way};
use super::wire::{Purpose, Reply};
use crate::cluster::{Member, State, View};
use crate::routing::Tree;
use crate::store::Stored;

/// How many of a key's next owners a new root asks, since several nodes may have joined together.
const PREVIOUS_OWNERS: usize = 3;

impl Proxy {
    /// The route of a client's request. The edge chooses it whole, so nodes whose views differ
    /// still agree on it.
    pub(super) fn plan(&self, ask: &Ask, now: Instant) -> Route {
        let climbs = self.demand.enters_at_leaf(ask.hash, self.uptime(now));
        let stops = self.path(ask, climbs, &[]);
        match stops.last() {
            Some(root) if root.name == self.name => Route::new(Rank::ROOT, Way::Up(Vec::new())),
            Some(root) if !climbs => Route::new(Rank::EDGE, Way::Direct(root.clone())),
            _ => Route::new(Rank::EDGE, Way::Up(stops)),
        }
    }

    /// The stops from a random leaf, or else from the root, with dead peers replaced by the next
    /// owners of their positions. If this node is among them, they begin with it.
    fn path(&self, ask: &Ask, from_leaf: bool, given_up: &[Arc<str>]) -> Vec<Stop> {
        let view = self.cluster.view();
        if view.caches.is_empty() {
            return Vec::new();
        }
        let tree = Tree::new(self.routing.degree, view.caches.len() as u32);
        let from = if from_leaf {
            tree.random_leaf(&mut rand::rng())
        } else {
            0
        };
        let avoid = |node: usize| self.avoids(&view.caches[node], given_up);
        let path = tree.path(&view.placement, ask.hash, from, avoid);
        let here = path
            .iter()
            .position(|stop| view.caches[stop.node].name == self.name);
        let stops = path[here.unwrap_or(0)..].iter();
        stops
            .map(|stop| Stop::new(Rank::at(stop.position), &view.caches[stop.node]))
            .collect()
    }

    pub(super) fn avoids(&self, member: &Member, given_up: &[Arc<str>]) -> bool {
        member.name != self.name
            && (given_up.contains(&member.name) || self.cluster.is_down(member.address))
    }

    /// Gets an answer from the first stop that gives one. On return, `route` leads to it.
    pub(super) async fn fetch(
        self: &Arc<Self>,
        ask: &Arc<Ask>,
        route: &mut Route,
        held: Option<&Stored>,
        forward: Forward,
    ) -> Answer {
        loop {
            let Some(stop) = route.next().cloned() else {
                match route.way {
                    Way::Origin => return self.fetch_from_origin(ask, held, forward).await,
                    _ if route.rank != Rank::ROOT => route.way = self.to_next_owner(ask, route),
                    _ => match self.ask_previous_owners(ask, route, held, forward).await {
                        Some(answer) => return answer,
                        None => route.way = Way::Origin,
                    },
                }
                continue;
            };
            if stop.name == self.name {
                let mut onward = route.by(Way::Up(route.beyond().to_vec()));
                onward.rank = stop.rank;
                return Box::pin(self.obtain(ask, onward)).await;
            }
            if route.given_up.contains(&stop.name) {
                route.give_up();
                continue;
            }
            let purpose = match route.way {
                Way::Donor(_) => Purpose::Probe,
                _ => Purpose::climb(route, &stop),
            };
            match self.ask_peer(&stop, ask, purpose, held, forward).await {
                Some(Reply::Answer(answer)) => return *answer,
                _ if matches!(route.way, Way::Donor(_)) => {
                    return Answer::failed(Failure::NotCached);
                }
                Some(Reply::Hot) => {
                    self.demand
                        .remember_hot(ask.hash, self.uptime(Instant::now()));
                    route.way = Way::Up(self.path(ask, true, &route.given_up));
                }
                Some(Reply::Declined | Reply::Adopted) => route.way = Way::Origin,
                None => {
                    self.instruments.failovers.inc();
                    route.give_up();
                }
            }
        }
    }

    /// With its root lost, every node turns to the same next owner: the one that will be the
    /// root once gossip has caught up.
    fn to_next_owner(&self, ask: &Ask, route: &Route) -> Way {
        let root = self.path(ask, false, &route.given_up);
        if root.is_empty() {
            Way::Origin
        } else {
            Way::Up(root)
        }
    }

    /// Before a root troubles the origin, it probes those who may have been the root before it.
    async fn ask_previous_owners(
        &self,
        ask: &Ask,
        route: &mut Route,
        held: Option<&Stored>,
        forward: Forward,
    ) -> Option<Answer> {
        if held.is_some() {
            return None;
        }
        let donors = self.previous_owners(ask, &self.cluster.view(), &route.given_up);
        for donor in donors {
            let reply = self
                .ask_peer(&donor, ask, Purpose::Probe, None, forward)
                .await;
            if let Some(Reply::Answer(answer)) = reply {
                route.way = Way::Donor(donor);
                return Some(*answer);
            }
        }
        None
    }

    /// Draining nodes whose place this one takes; and, soon after it joined, the nodes whose
    /// place it took.
    fn previous_owners(&self, ask: &Ask, view: &View, given_up: &[Arc<str>]) -> Vec<Stop> {
        let draining = view.with_draining.iter().flat_map(|(caches, placement)| {
            let owners = placement.owners(ask.hash, 0).map(move |node| &caches[node]);
            owners.take_while(|member| member.state == State::Draining)
        });
        let is_new = self
            .cluster
            .joined_at()
            .is_some_and(|at| at.elapsed() < self.warm_for);
        let displaced = view
            .placement
            .owners(ask.hash, 0)
            .map(|node| &view.caches[node]);
        let displaced = displaced
            .filter(|member| member.state == State::Live && member.holds_copies)
            .filter(|member| member.name != self.name);
        let worth_asking = is_new && view.caches.iter().any(|member| member.holds_copies);
        draining
            .chain(displaced.take(if worth_asking { PREVIOUS_OWNERS } else { 0 }))
            .filter(|member| member.name != self.name && !self.avoids(member, given_up))
            .map(|member| Stop::new(Rank::ROOT, member))
            .collect()
    }
}
