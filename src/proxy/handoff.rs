//! Handing root copies to their next owners before leaving.
//!
//! The leaver does not push bodies. It asks the next owner to probe it, so a copy changes hands
//! under the same guards as on any other hop: purges, rules and age.

use std::cmp::Reverse;
use std::sync::Arc;
use std::time::Instant;

use futures_util::StreamExt;
use http_body_util::BodyExt;

use super::Proxy;
use super::wire::{Purpose, Reply};
use crate::message::{CacheRequest, Content};
use crate::message::{Rank, Route, Stop, Way};
use crate::semantics::Key;
use crate::store::Stored;

const AT_ONCE: usize = 16;
/// Owners tried for one copy. The first may be leaving too.
const HEIRS: usize = 3;

impl Proxy {
    /// Hands over the fresh root copies, hottest first. The caller limits the time.
    pub async fn hand_off(self: &Arc<Self>) {
        let now = Instant::now();
        let mut copies: Vec<_> = self.store.iter().collect();
        copies.retain(|(_, copy)| {
            copy.is_at_root() && copy.head.terms().is_fresh(copy.head.age(now))
        });
        copies.sort_by_cached_key(|(_, copy)| Reverse(copy.hits()));
        futures_util::stream::iter(copies)
            .for_each_concurrent(AT_ONCE, |(key, copy)| self.hand_over(key, copy))
            .await;
    }

    async fn hand_over(&self, key: Key, copy: Arc<Stored>) {
        let Some(ask) = self
            .settings
            .load()
            .request(key, copy.head.variant.request_fields())
        else {
            return;
        };
        let view = self.cluster.view();
        // A zone's copy stays in its zone. The cluster's goes to the new root, wherever that is.
        let was_the_root = view
            .with_draining
            .as_ref()
            .is_none_or(|(caches, placement)| {
                placement
                    .place(self.hash(&ask.key), 0)
                    .is_some_and(|node| caches[node].name == self.name)
            });
        let stays_in_zone = !was_the_root && self.zone_size(&view).is_some();
        let owners = view
            .placement
            .owners(self.hash(&ask.key), 0)
            .map(|node| &view.caches[node]);
        let heirs: Vec<_> = owners
            .filter(|member| member.name != self.name && !self.avoids(member, &[]))
            .filter(|member| !stays_in_zone || member.zone == self.zone)
            .take(HEIRS)
            .map(|member| Stop::new(Rank::ROOT, member))
            .collect();
        for heir in heirs {
            if self.offer(&ask, &heir).await {
                self.instruments.handed_over.inc();
                return;
            }
        }
    }

    /// Asks `heir` to take this node's copy, and says whether it did.
    pub(super) async fn offer(&self, ask: &CacheRequest, heir: &Stop) -> bool {
        let purpose = Purpose::Adopt {
            name: Arc::clone(&self.name),
            address: self.cluster.me().address,
            rank: heir.rank,
        };
        matches!(
            self.ask_peer(heir, ask, purpose, None).await,
            Some(Reply::Adopted)
        )
    }

    /// Takes a copy from `donor`, to hold at its rank, and says whether it arrived whole.
    pub(super) async fn adopt(self: &Arc<Self>, ask: &Arc<CacheRequest>, donor: Stop) -> bool {
        if !self.cluster.is_ready() {
            return false;
        }
        let rank = donor.rank;
        let answer = self
            .alone(ask, Route::new(rank, Way::Donor(donor)), true)
            .await;
        let Content::Shared(mut shared) = answer.content else {
            return false;
        };
        while let Some(frame) = shared.body.frame().await {
            if frame.is_err() {
                return false;
            }
        }
        // A drain that began meanwhile may have listed its copies before this one was stored.
        let uptime = self.uptime(Instant::now());
        self.cluster.is_ready()
            && (rank == Rank::ROOT || self.replication.take_on(&ask.key, uptime))
    }
}
