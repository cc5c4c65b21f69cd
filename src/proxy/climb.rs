//! Where a flight fetches from: up the URL's tree, past dead peers, and at last from the origin.

use std::sync::Arc;

use super::Proxy;
use super::wire::{Purpose, Reply};
use crate::message::Failure;
use crate::message::{CacheRequest, CacheResponse};
use crate::message::{Rank, Route, Stop, Way};
use crate::store::Stored;

impl Proxy {
    /// Gets an answer from the first stop that gives one. On return, `route` leads to it.
    pub(super) async fn fetch(
        self: &Arc<Self>,
        ask: &Arc<CacheRequest>,
        route: &mut Route,
        held: Option<&Stored>,
    ) -> CacheResponse {
        // Before a root goes further, it probes those who may have been the root before it.
        if held.is_none() && route.rank.is_a_root() && matches!(route.way, Way::Up(_)) {
            for donor in self.previous_owners(ask, route) {
                if let Some(answer) = Box::pin(self.probe(ask, route, donor)).await {
                    return answer;
                }
            }
        }
        loop {
            let answer = match route.way {
                Way::Origin => return self.fetch_from_origin(ask, held).await,
                Way::Search => Box::pin(self.search(ask, route, held)).await,
                _ => self.step(ask, route, held).await,
            };
            if let Some(answer) = answer {
                return answer;
            }
        }
    }

    /// Asks the next stop, or else changes the route.
    async fn step(
        self: &Arc<Self>,
        ask: &Arc<CacheRequest>,
        route: &mut Route,
        held: Option<&Stored>,
    ) -> Option<CacheResponse> {
        let Some(stop) = route.next().cloned() else {
            route.way = match route.rank {
                Rank::ROOT => Way::Origin,
                _ => self.to_next_owners(ask, route),
            };
            return None;
        };
        if stop.name == self.name {
            let mut onward = route.by(Way::Up(route.beyond().to_vec()));
            onward.rank = stop.rank;
            return Some(Box::pin(self.obtain(ask, onward)).await);
        }
        if route.given_up.contains(&stop.name) {
            route.give_up();
            return None;
        }
        if self.origin_is_nearer(ask, route) {
            route.way = Way::Origin;
            return None;
        }
        let is_donor = matches!(route.way, Way::Donor(_));
        let purpose = if is_donor {
            Purpose::Probe
        } else {
            Purpose::climb(route, &stop, false)
        };
        match self.ask_peer(&stop, ask, purpose, held).await {
            Some(Reply::Answer(answer)) => return Some(*answer),
            _ if is_donor => return Some(CacheResponse::failed(Failure::NotCached)),
            Some(Reply::Hot) => route.way = Way::Up(self.path(ask, true, &route.given_up)),
            Some(_) => route.way = Way::Origin,
            None => {
                self.instruments.failovers.inc();
                route.give_up();
            }
        }
        None
    }

    async fn probe(
        &self,
        ask: &CacheRequest,
        route: &mut Route,
        donor: Stop,
    ) -> Option<CacheResponse> {
        match self.ask_peer(&donor, ask, Purpose::Probe, None).await {
            Some(Reply::Answer(answer)) if answer.failure().is_none() => {
                route.way = Way::Donor(donor);
                return Some(*answer);
            }
            Some(_) => {}
            None => route.shun(donor.name),
        }
        None
    }
}
