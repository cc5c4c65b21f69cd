//! The cache proper: it looks up a request, makes concurrent misses share one fetch, and stores
//! what may be stored. It knows nothing of sockets or of other nodes.
//!
//! | file | job |
//! |---|---|
//! | `get` | the steps of one request; start here |
//! | `flight`, `waiter` | a fetch that others can join, and whether its response suits them |
//! | `fill` | which requests the origin gets for a miss, and whether its response may be stored |
//! | `unshared`, `hit_for_pass` | what follows from a response that is not stored |
//! | `slices`, `transfers` | large responses, in slices |
//!
//! All else comes through two traits, [`Upstream`] and [`Admission`], which the tests script.

mod fill;
mod flight;
mod get;
mod hit_for_pass;
mod metrics;
mod slices;
#[cfg(test)]
mod tests;
mod transfers;
mod unshared;
mod waiter;

use std::sync::Arc;
use std::time::Instant;

use http::{Request, Response};

use self::flight::Flights;
use self::hit_for_pass::HitForPass;
use self::metrics::Metrics;
use self::transfers::Transfers;
use crate::body::{Body, BoxError};
use crate::message::{
    CacheRequest, CacheResponse, Failure, Rank, Route, Scope, ShownHost, Site, Uncached,
};
use crate::metrics::Registry;
use crate::origin::Lane;
use crate::semantics::Key;
use crate::site::Matched;
use crate::store::invalidation::{Epoch, Validity};
use crate::store::{Disk, Head, Store, Stored};

/// Where misses go: the other nodes, and the origin. It never calls back into the cache.
pub(crate) trait Upstream: Send + Sync + 'static {
    /// The route of a request that enters the cluster at this node.
    fn plan(&self, request: &CacheRequest, now: Instant) -> Route;

    /// Follows `route` until a peer responds or the route leads elsewhere. On return, `route` leads
    /// to where the response is from.
    fn follow(
        &self,
        request: &CacheRequest,
        route: &mut Route,
        held: Option<&Stored>,
    ) -> impl Future<Output = Next> + Send;

    /// Asks the origin with a GET for the whole response, as changed by `shape`, which is not
    /// called while the request is queued.
    fn send(
        &self,
        request: &CacheRequest,
        lane: Lane,
        host: ShownHost,
        shape: impl Fn(&mut Request<Body>) + Send + Sync,
    ) -> impl Future<Output = Result<Response<Body>, Failure>> + Send;

    /// Changes `route` after its body broke off with `error`. False if trying again is of no use.
    fn reroute(&self, route: &mut Route, error: &BoxError) -> bool;

    /// Resolves if the peer that `route` leads to is ejected for its slow link.
    fn until_slow(&self, route: &Route) -> impl Future<Output = ()> + Send;

    /// A slice from another node that is still receiving its file from the origin.
    fn borrow_slice(
        &self,
        request: &CacheRequest,
    ) -> impl Future<Output = Option<CacheResponse>> + Send;

    /// For the root of a zone: a slice from the node in that zone that is still receiving its file,
    /// which spares it the way out to its own root and back. `own` gives it if that is this node.
    fn borrow_slice_nearby(
        &self,
        request: &CacheRequest,
        route: &Route,
        own: impl Future<Output = Option<CacheResponse>> + Send,
    ) -> impl Future<Output = Option<CacheResponse>> + Send;

    /// Makes one short try to learn what was purged while this node was down.
    fn catch_up(&self, disk: &Disk) -> impl Future<Output = ()> + Send;
}

/// Where a miss goes next.
pub(crate) enum Next {
    Response(CacheResponse),
    /// To another position on this node, and from there by this route.
    Here(Route),
    Origin,
}

/// Decides which of the responses that may be stored this node keeps.
pub(crate) trait Admission: Send + Sync + 'static {
    /// Puts back any evicted copies that this node must hold at `rank`.
    fn restore(&self, key: &Key, rank: Rank, store: &Store, now: Instant);

    /// Counts a request that found no usable copy, and says whether to keep its response.
    fn count_miss(&self, key: &Key, rank: Rank, now: Instant) -> bool;

    /// Counts a fetch of a large body, and says whether it is one that is fetched again and again.
    fn count_fetch(&self, key: &Key, rank: Rank, now: Instant) -> bool;

    fn count_hit(&self, key: &Key, now: Instant);

    /// Whether to keep, whatever the count, what renews a copy or comes straight from the origin.
    fn keeps_fetches(&self) -> bool;

    fn note_stored(&self);
}

pub(crate) struct Cache<U, A> {
    store: Store,
    flights: Flights,
    hit_for_pass: HitForPass,
    transfers: Transfers,
    upstream: U,
    admission: Arc<A>,
    metrics: Metrics,
}

impl<U: Upstream, A: Admission> Cache<U, A> {
    pub fn new(
        store: Store,
        memory_limit: u64,
        upstream: U,
        admission: Arc<A>,
        registry: &Registry,
    ) -> Arc<Self> {
        Arc::new(Self {
            flights: Flights::new(store.budget().clone()),
            hit_for_pass: HitForPass::new(store.budget().shares().hit_for_pass),
            store,
            transfers: Transfers::default(),
            upstream,
            admission,
            metrics: Metrics::new(registry, memory_limit),
        })
    }

    pub fn store(&self) -> &Store {
        &self.store
    }

    pub fn upstream(&self) -> &U {
        &self.upstream
    }

    /// The largest body that is stored whole.
    pub fn largest_body(&self) -> u64 {
        self.store.budget().shares().largest_body
    }

    /// What purges and writes have made of `head`, which is of `key`.
    pub fn validity(&self, key: &Key, head: &Head, now: Instant) -> Validity {
        head.validity(key, self.store.invalidations(), now)
    }

    /// The present epoch: a fetch that begins now is not affected by earlier invalidations.
    pub fn epoch(&self) -> Epoch {
        self.store.invalidations().epoch()
    }

    /// Makes range requests for `key` pass for a while, since its whole is not stored.
    pub fn pass_ranges(&self, key: &Key, now: Instant) {
        (self.hit_for_pass).set(key, Scope::Ranges, Uncached::TooLarge, now);
    }

    /// Causes `key` to be fetched whole for a while, since its slices have failed.
    pub fn keep_whole(&self, key: &Key, now: Instant) {
        (self.hit_for_pass).set(key, Scope::Slices, Uncached::TooLarge, now);
    }

    /// Brings the copies of `key` into memory if they are only on disk. False if it has none there.
    pub async fn load_from_disk(&self, key: &Key, site: &Site, rules: Matched) -> bool {
        let Some(disk) = self.store.disk() else {
            return false;
        };
        if disk.is_unsure() && disk.knows(key) {
            Box::pin(self.upstream.catch_up(disk)).await;
        }
        let accepted = || site.stamps.accepted(key.target(), rules);
        self.store.load_from_disk(key, accepted).await
    }

    /// Brings the gauges of the store up to date.
    pub fn measure(&self) {
        self.metrics.measure(&self.store);
    }
}
