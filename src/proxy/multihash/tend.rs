//! What a replica does on its own: push the next when it is busy, retire when it is idle, and
//! move down into a gap.

use std::sync::Arc;
use std::time::Instant;

use futures_util::future::join_all;
use futures_util::{StreamExt, stream};

use super::search::Layout;
use crate::message::CacheRequest;
use crate::proxy::Proxy;
use crate::routing::Strategy;
use crate::routing::multihash::{EndSearch, Family, Verdict, less_loaded};
use crate::semantics::Key;

/// Reviews in each smoothing interval. Gaps are looked for in one of them.
const REVIEWS: u32 = 4;
const AT_ONCE: usize = 32;

impl Proxy {
    /// Tends this node's replicas for as long as it runs, if the strategy has any.
    pub async fn tend_replicas(self: Arc<Self>) {
        if self.routing.strategy != Strategy::Multihash {
            return;
        }
        for round in (0..REVIEWS).cycle() {
            tokio::time::sleep(self.replication.settings.interval / REVIEWS).await;
            let now = self.uptime(Instant::now());
            let meters = self.replication.meters.iter_mut();
            let verdicts: Vec<_> = meters
                .map(|mut meter| (meter.key().clone(), meter.review(now)))
                .collect();
            let due = verdicts
                .into_iter()
                .filter(|(_, verdict)| round == 0 || *verdict != Verdict::Stay);
            stream::iter(due)
                .for_each_concurrent(AT_ONCE, |(key, verdict)| {
                    self.tend(key, verdict, round == 0)
                })
                .await;
        }
    }

    async fn tend(&self, key: Key, verdict: Verdict, compacts: bool) {
        let newest = self.store.copies(&key, Instant::now()).into_iter().next();
        let fields = newest.map(|copy| copy.head.variant.request_fields());
        let Some(ask) = self
            .settings
            .load()
            .request(key.clone(), fields.unwrap_or_default())
        else {
            return self.retire(&key);
        };
        let layout = self.layout(&ask, &[]);
        let place = layout.index_of(&self.name).and_then(|index| {
            Some((
                index,
                *layout
                    .families
                    .iter()
                    .find(|family| family.contains(index))?,
            ))
        });
        match (place, verdict) {
            // The members have changed, and no search leads here any more.
            (None, _) => self.retire(&ask.key),
            (Some((0, _)), Verdict::Retire) => drop(self.replication.meters.remove(&ask.key)),
            (Some((index, family)), _) => {
                if verdict == Verdict::Push {
                    self.push(&ask, &layout).await;
                }
                let is_spare =
                    verdict == Verdict::Retire && self.is_last(&ask, &layout, family, index).await;
                if is_spare || (compacts && self.fill_gap(&ask, &layout, family, index).await) {
                    self.retire(&ask.key);
                }
            }
        }
    }

    /// Adds a replica at the end of the prefix; with two choices, of the one whose next node has
    /// less to do.
    async fn push(&self, ask: &CacheRequest, layout: &Layout) {
        let ends = layout
            .families
            .iter()
            .map(|family| self.end_of(ask, layout, *family));
        if let Some(index) = less_loaded(join_all(ends).await.into_iter().flatten())
            && self.offer(ask, &layout.stops[index as usize]).await
        {
            self.instruments.replicas_pushed.inc();
        }
    }

    /// A family's first free index, and the load on its node.
    async fn end_of(
        &self,
        ask: &CacheRequest,
        layout: &Layout,
        family: Family,
    ) -> Option<(u32, f64)> {
        let mut search = EndSearch::new(family);
        let mut load = 0.0;
        while let Some(index) = search.probe() {
            let gauge = self.gauge(ask, layout, index).await?;
            search.report(index, gauge.rate.is_some());
            // The search ends at the last free index that it probes.
            if gauge.rate.is_none() {
                load = gauge.load;
            }
        }
        Some((search.first_free()?, load))
    }

    async fn is_last(&self, ask: &CacheRequest, layout: &Layout, family: Family, own: u32) -> bool {
        match family.after(own) {
            Some(next) => self
                .gauge(ask, layout, next)
                .await
                .is_none_or(|gauge| gauge.rate.is_none()),
            None => true,
        }
    }

    /// The paper's compact(p). True if this replica has moved to a lower index.
    async fn fill_gap(
        &self,
        ask: &CacheRequest,
        layout: &Layout,
        family: Family,
        own: u32,
    ) -> bool {
        let Some(lower) = family.compact(own, self.replication.settings.compact, &mut rand::rng())
        else {
            return false;
        };
        self.gauge(ask, layout, lower)
            .await
            .is_some_and(|gauge| gauge.rate.is_none())
            && self.offer(ask, &layout.stops[lower as usize]).await
    }

    fn retire(&self, key: &Key) {
        self.replication.meters.remove(key);
        for copy in self.store.copies(key, Instant::now()) {
            self.store.remove(key, &copy);
        }
        self.instruments.replicas_retired.inc();
    }
}
