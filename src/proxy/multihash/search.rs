//! Finding a replica for a request, by random binary search.

use std::sync::Arc;
use std::time::Instant;

use futures_util::future::join_all;

use crate::message::{CacheRequest, CacheResponse};
use crate::message::{Rank, Route, Stop, Way};
use crate::proxy::Proxy;
use crate::proxy::wire::{Gauge, Purpose, Reply};
use crate::routing::multihash::{Family, Replicas, Search, less_loaded};
use crate::store::Stored;

/// Where one URL's replicas would live, in this node's view.
pub(super) struct Layout {
    /// By index.
    pub stops: Vec<Stop>,
    pub families: Vec<Family>,
}

impl Layout {
    pub fn index_of(&self, name: &str) -> Option<u32> {
        self.stops
            .iter()
            .position(|stop| &*stop.name == name)
            .map(|index| index as u32)
    }

    /// To replica `index`, and from there to replica 0 if need be.
    fn way_to(&self, index: u32) -> Way {
        let indices = if index == 0 { &[0][..] } else { &[index, 0] };
        Way::Up(
            indices
                .iter()
                .filter_map(|&index| self.stops.get(index as usize))
                .cloned()
                .collect(),
        )
    }
}

impl Proxy {
    pub(super) fn layout(&self, ask: &CacheRequest, given_up: &[Arc<str>]) -> Layout {
        let (view, settings) = (self.cluster.view(), &self.replication.settings);
        let avoid = |node: usize| self.avoids(&view.caches[node], given_up);
        let replicas = Replicas::new(
            &view.placement,
            self.hash(&ask.key),
            settings.max_replicas,
            avoid,
        );
        let nodes = (0..).zip(replicas.nodes());
        Layout {
            stops: nodes
                .map(|(index, &node)| Stop::new(Rank::at(index), &view.caches[node]))
                .collect(),
            families: replicas.families(settings.choices).collect(),
        }
    }

    /// The names of the nodes that the replicas of `ask`'s URL would live on, by index.
    pub(in crate::proxy) fn replica_nodes(&self, ask: &CacheRequest) -> Vec<Arc<str>> {
        self.layout(ask, &[])
            .stops
            .into_iter()
            .map(|stop| stop.name)
            .collect()
    }

    /// A replica serves its own clients; any other edge searches.
    pub(in crate::proxy) fn plan_search(&self, ask: &CacheRequest) -> Route {
        let own = self
            .replication
            .holds(&ask.key)
            .then(|| self.layout(ask, &[]).index_of(&self.name));
        match own.flatten() {
            Some(index) => Route::new(Rank::at(index), Way::Up(Vec::new())),
            None => Route::new(Rank::EDGE, Way::Search),
        }
    }

    /// Points `route` at a replica. The search may bring that replica's answer with it.
    pub(in crate::proxy) async fn search(
        &self,
        ask: &CacheRequest,
        route: &mut Route,
        held: Option<&Stored>,
    ) -> Option<CacheResponse> {
        let layout = self.layout(ask, &route.given_up);
        let parallel = self.replication.settings.probes;
        if let ([family], 1) = (&layout.families[..], parallel) {
            return self
                .search_and_fetch(ask, route, held, &layout, *family)
                .await;
        }
        let searches = layout
            .families
            .iter()
            .map(|family| self.find(ask, &layout, *family));
        let found = join_all(searches).await.into_iter().flatten();
        route.way = layout.way_to(less_loaded(found).unwrap_or(0));
        None
    }

    /// With one probe at a time, the probe that hits can be the request itself.
    async fn search_and_fetch(
        &self,
        ask: &CacheRequest,
        route: &mut Route,
        held: Option<&Stored>,
        layout: &Layout,
        family: Family,
    ) -> Option<CacheResponse> {
        let mut search = Search::new(family, 1);
        loop {
            let index = search.probes(&mut rand::rng()).pop().unwrap_or(0);
            route.way = layout.way_to(index);
            let stop = route.next().filter(|_| index > 0)?.clone();
            if stop.name != self.name {
                match self
                    .ask_peer(&stop, ask, Purpose::climb(route, &stop, true), held)
                    .await
                {
                    Some(Reply::Answer(answer)) => return Some(*answer),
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
        ask: &CacheRequest,
        layout: &Layout,
        family: Family,
    ) -> Option<(u32, f64)> {
        let mut search = Search::new(family, self.replication.settings.probes);
        loop {
            let probes = search.probes(&mut rand::rng());
            if probes.is_empty() {
                return None;
            }
            let gauges = join_all(probes.iter().map(|&index| self.gauge(ask, layout, index))).await;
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
        ask: &CacheRequest,
        layout: &Layout,
        index: u32,
    ) -> Option<Gauge> {
        let stop = layout.stops.get(index as usize)?;
        let mut gauge = if stop.name == self.name {
            self.replication
                .gauge(&ask.key, self.uptime(Instant::now()))
        } else {
            match self.ask_peer(stop, ask, Purpose::Gauge, None).await? {
                Reply::Gauge(gauge) => gauge,
                _ => return None,
            }
        };
        gauge.rate = gauge.rate.or((index == 0).then_some(0.0));
        Some(gauge)
    }
}
