//! What a replica does on its own: push the next when it is busy, retire when it is idle, and
//! move down into a gap.

use std::time::Instant;

use futures_util::future::join_all;
use futures_util::{StreamExt, stream};

use super::{Multihash, Places};
use crate::clock;
use crate::message::{CacheRequest, LiveSettings};
use crate::routing::multihash::{EndSearch, Family, Verdict, less_loaded};
use crate::semantics::Key;
use crate::store::Store;

/// Reviews in each smoothing interval. Gaps are looked for in one of them.
const REVIEWS: u32 = 4;
const AT_ONCE: usize = 32;

impl Multihash {
    /// Tends this node's replicas. It never returns.
    pub async fn tend(&self, store: &Store, settings: &LiveSettings) {
        for round in (0..REVIEWS).cycle() {
            tokio::time::sleep(self.settings.interval / REVIEWS).await;
            let (now, compacts) = (clock::now(), round == 0);
            let meters = self.meters.iter_mut();
            let reviews =
                meters.map(|mut meter| (meter.key().clone(), meter.review(self.uptime(now))));
            let due: Vec<_> =
                (reviews.filter(|(_, it)| compacts || *it != Verdict::Stay)).collect();
            let tend = async |(key, verdict): (Key, Verdict)| {
                let now = clock::now();
                let newest = store.copies(&key, now).into_iter().next();
                let fields = newest.map(|copy| copy.head.variant.request_fields());
                let request = (settings.load()).request(key.clone(), fields.unwrap_or_default());
                match request {
                    Some(request) if self.stays(&request, verdict, compacts).await => {}
                    _ => self.retire(&key, store, now),
                }
            };
            stream::iter(due).for_each_concurrent(AT_ONCE, tend).await;
        }
    }

    /// Acts on the review of one replica, and says whether this node is to keep its copies.
    async fn stays(&self, request: &CacheRequest, verdict: Verdict, compacts: bool) -> bool {
        let places = self.places(&request.key, &[]);
        let family = |own| Some((own, *places.families.iter().find(|it| it.contains(own))?));
        // The members may have changed, so that no search leads here any more.
        let Some((own, family)) = places.own.and_then(family) else {
            return false;
        };
        match verdict {
            Verdict::Retire if own == 0 => {
                self.meters.remove(&request.key);
                return true;
            }
            Verdict::Retire if self.is_last(request, &places, family, own).await => return false,
            Verdict::Push => self.push(request, &places).await,
            _ => {}
        }
        !(compacts && self.fill_gap(request, &places, family, own).await)
    }

    /// Adds a replica at the end of the prefix; with two choices, of the one whose next node has
    /// less to do.
    async fn push(&self, request: &CacheRequest, places: &Places) {
        let ends = (places.families.iter()).map(|family| self.end_of(request, places, *family));
        if let Some(index) = less_loaded(join_all(ends).await.into_iter().flatten())
            && (self.peers.offer(&places.stops[index as usize], request)).await
        {
            self.pushed.inc();
        }
    }

    /// A family's first free index, and the load on its node.
    async fn end_of(
        &self,
        request: &CacheRequest,
        places: &Places,
        family: Family,
    ) -> Option<(u32, f64)> {
        let mut search = EndSearch::new(family);
        let mut load = 0.0;
        while let Some(index) = search.probe() {
            let gauge = self.gauge(request, places, index).await?;
            search.report(index, gauge.rate.is_some());
            // The search ends at the last free index that it probes.
            if gauge.rate.is_none() {
                load = gauge.load;
            }
        }
        Some((search.first_free()?, load))
    }

    async fn is_last(
        &self,
        request: &CacheRequest,
        places: &Places,
        family: Family,
        own: u32,
    ) -> bool {
        let Some(next) = family.after(own) else {
            return true;
        };
        let gauge = self.gauge(request, places, next).await;
        gauge.is_none_or(|gauge| gauge.rate.is_none())
    }

    /// The paper's compact(p). True if this replica has moved to a lower index.
    async fn fill_gap(
        &self,
        request: &CacheRequest,
        places: &Places,
        family: Family,
        own: u32,
    ) -> bool {
        let Some(lower) = family.compact(own, self.settings.compact, &mut rand::rng()) else {
            return false;
        };
        let gauge = self.gauge(request, places, lower).await;
        gauge.is_some_and(|gauge| gauge.rate.is_none())
            && (self.peers.offer(&places.stops[lower as usize], request)).await
    }

    fn retire(&self, key: &Key, store: &Store, now: Instant) {
        self.meters.remove(key);
        for copy in store.copies(key, now) {
            store.remove(key, &copy);
        }
        self.retired.inc();
    }
}
