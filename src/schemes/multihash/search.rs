//! Finding a replica for a request, by random binary search.

use futures_util::future::join_all;

use super::{Multihash, Places};
use crate::clock;
use crate::message::{CacheRequest, CacheResponse, Route};
use crate::peer::wire::{Gauge, Purpose};
use crate::routing::multihash::{Family, Search, less_loaded};
use crate::store::Stored;

impl Multihash {
    /// Points `route` at a replica. The search may bring that replica's response with it.
    pub async fn search(
        &self,
        request: &CacheRequest,
        route: &mut Route,
        held: Option<&Stored>,
    ) -> Option<CacheResponse> {
        let places = self.places(&request.key, &route.given_up);
        if let (&[family], 1) = (&places.families[..], self.settings.probes) {
            return (self.search_and_fetch(request, route, held, &places, family)).await;
        }
        let searches = (places.families.iter()).map(|family| self.find(request, &places, *family));
        let found = join_all(searches).await.into_iter().flatten();
        route.way = places.way_to(less_loaded(found).unwrap_or(0));
        None
    }

    /// With one probe at a time, the probe that hits can be the request itself.
    async fn search_and_fetch(
        &self,
        request: &CacheRequest,
        route: &mut Route,
        held: Option<&Stored>,
        places: &Places,
        family: Family,
    ) -> Option<CacheResponse> {
        let mut search = Search::new(family, 1);
        loop {
            let index = search.probes(&mut rand::rng()).pop().unwrap_or(0);
            route.way = places.way_to(index);
            let stop = route.next().filter(|_| index > 0)?.clone();
            if places.own != Some(index) {
                let purpose = Purpose::climb(route, &stop, true);
                match self.peers.request(&stop, request, purpose, held).await {
                    Some(response) if response.content.is_some() => return response.content,
                    Some(_) => {}
                    None => route.shun(stop.name),
                }
            }
            search.report(index, false);
        }
    }

    /// A replica of one family, and its rate.
    async fn find(
        &self,
        request: &CacheRequest,
        places: &Places,
        family: Family,
    ) -> Option<(u32, f64)> {
        let mut search = Search::new(family, self.settings.probes);
        loop {
            let probes = search.probes(&mut rand::rng());
            if probes.is_empty() {
                return None;
            }
            let gauges = probes
                .iter()
                .map(|&index| self.gauge(request, places, index));
            let gauges = join_all(gauges).await;
            for (index, gauge) in probes.into_iter().zip(gauges) {
                match gauge.and_then(|gauge| gauge.rate) {
                    Some(rate) => return Some((index, rate)),
                    None => search.report(index, false),
                }
            }
        }
    }

    /// Probes one index. Replica 0 always counts as held. `None` if its node does not answer.
    pub(super) async fn gauge(
        &self,
        request: &CacheRequest,
        places: &Places,
        index: u32,
    ) -> Option<Gauge> {
        let stop = places.stops.get(index as usize)?;
        let mut gauge = match places.own == Some(index) {
            true => self.own_gauge(&request.key, clock::now()),
            false => self.peers.gauge(stop, request).await?,
        };
        gauge.rate = gauge.rate.or((index == 0).then_some(0.0));
        Some(gauge)
    }
}
