//! Handing root copies to their next owners before leaving, and taking them.
//!
//! The leaver does not push bodies. It asks the next owner to probe it, so a copy changes hands
//! under the same guards as on any other hop: purges, rules and age.

use std::cmp::Reverse;
use std::sync::Arc;
use std::time::Instant;

use futures_util::{StreamExt, stream};
use http_body_util::BodyExt;

use crate::clock;
use crate::message::{CacheRequest, Content, LiveSettings, Rank, Route, Stop, Way};
use crate::metrics::{IntCounter, Registry};
use crate::peer::Peers;
use crate::schemes::Schemes;
use crate::semantics::Key;
use crate::store::Stored;
use crate::upstream::NodeCache;

const AT_ONCE: usize = 16;

pub(crate) struct Handoff {
    settings: Arc<LiveSettings>,
    peers: Arc<Peers>,
    schemes: Arc<Schemes>,
    cache: Arc<NodeCache>,
    handed_over: IntCounter,
}

impl Handoff {
    pub fn new(
        settings: Arc<LiveSettings>,
        peers: Arc<Peers>,
        schemes: Arc<Schemes>,
        cache: Arc<NodeCache>,
        registry: &Registry,
    ) -> Arc<Self> {
        Arc::new(Self {
            settings,
            peers,
            schemes,
            cache,
            handed_over: registry
                .counter("handed_over_total", "Copies handed over while draining."),
        })
    }

    /// Hands over the fresh root copies, hottest first. The caller limits the time.
    pub async fn hand_over_all(&self, now: Instant) {
        let mut copies: Vec<_> = self.cache.store().iter().collect();
        copies.retain(|(_, copy)| {
            copy.is_at_root() && copy.head.terms().is_fresh(copy.head.age(now))
        });
        copies.sort_by_cached_key(|(_, copy)| Reverse(copy.hits()));
        let hand_over = |(key, copy)| self.hand_over(key, copy);
        stream::iter(copies)
            .for_each_concurrent(AT_ONCE, hand_over)
            .await;
    }

    async fn hand_over(&self, key: Key, copy: Arc<Stored>) {
        let Some(request) = self.settings.load().request_for(key, &copy) else {
            return;
        };
        for heir in self.schemes.trees().heirs(&request.key) {
            if self.peers.offer(&heir, &request).await {
                return self.handed_over.inc();
            }
        }
    }

    /// Takes a copy from `donor`, to hold at its rank, and says whether it arrived whole.
    pub(super) async fn adopt(&self, request: &Arc<CacheRequest>, donor: Stop) -> bool {
        let (cluster, rank) = (self.peers.cluster(), donor.rank);
        if !cluster.is_ready() {
            return false;
        }
        // Stored anew, a copy would be offered back to its other keepers for ever.
        if rank == Rank::ROOT
            && let Some(copy) = self.cache.fresh_copy(request, clock::now())
        {
            self.cache.store().promote(&request.key, &copy);
            return cluster.is_ready();
        }
        let route = Route::new(rank, Way::Donor(donor));
        let response = self.cache.fetch_privately(request, Some(route), true).await;
        let Content::Shared(mut shared) = response.content else {
            return false;
        };
        while let Some(frame) = shared.body.frame().await {
            if frame.is_err() {
                return false;
            }
        }
        // A drain that began meanwhile may have listed its copies before this one was stored.
        cluster.is_ready() && self.schemes.adopt(&request.key, rank, clock::now())
    }
}
