//! The steps of a request at one position, be it from a client or from a peer.
//!
//! ```text
//! 1 look up ─▶ 2 hit-for-pass? ─▶ 3 count ─▶ 4 join a flight, or lead one ─▶ 5 fetch
//!     │ usable       │ yes                       │ joined
//!     ▼              ▼                           ▼
//!  the copy       the origin             that flight's response
//! ```

use std::sync::Arc;
use std::time::Instant;

use futures_util::future::BoxFuture;

use super::fill::Fill;
use super::flight::{Commitment, FlightTask, Handle, Joined};
use super::waiter::{Waited, Waiter};
use super::{Admission, Cache, Next, Upstream};
use crate::body::Body;
use crate::clock;
use crate::message::{
    CacheRequest, CacheResponse, Content, Detail, Failure, Forward, Rank, Report, Route, Scope,
    Shared, Uncached, Way,
};
use crate::metrics::Counted;
use crate::semantics::{Refusal, Slice, Usability};
use crate::store::{Lookup, Stored};

/// After this many flights whose responses did not suit it, a request fetches for itself.
const MOST_FLIGHTS: usize = 4;

impl<U: Upstream, A: Admission> Cache<U, A> {
    /// Answers `request` by `route`; or, without one, as a request that enters the cluster here.
    pub async fn get(
        self: &Arc<Self>,
        request: &Arc<CacheRequest>,
        route: Option<Route>,
    ) -> CacheResponse {
        self.load_from_disk(&request.key, &request.site, request.rules)
            .await;
        self.get_loaded(request, route, clock::now()).await
    }

    /// As [`Self::get`], for a caller that has just called [`Self::load_from_disk`].
    pub async fn get_loaded(
        self: &Arc<Self>,
        request: &Arc<CacheRequest>,
        route: Option<Route>,
        mut now: Instant,
    ) -> CacheResponse {
        let key = &request.key;
        let passes = |now| self.hit_for_pass.passes(request, now).is_some();
        let only_if_cached = request.wants.only_if_cached();
        // With no copy to look at, a request that is to pass needs no route.
        if route.is_none() && !only_if_cached && passes(now) {
            self.admission.restore(key, Rank::HOLDER, &self.store, now);
            if self.store.copies(key, now).is_empty() {
                return self.fetch_privately(request, None, false).await;
            }
        }
        let route = route.unwrap_or_else(|| self.upstream.plan(request, now));
        self.admission.restore(key, route.rank, &self.store, now);

        let mut waiter = Waiter::new(request, self.store.invalidations());
        let mut keep = None;
        for _ in 0..MOST_FLIGHTS {
            // 1. Look up.
            let found = self
                .store
                .lookup(key, &request.headers, request.stamp(), now);
            waiter.note(&found);
            let (held, forward) = classify(request, found, now);
            let usable = |copy| self.use_copy(request, copy, &route, now);
            if let Some(response) = held.as_ref().and_then(usable) {
                return response;
            }
            if only_if_cached && route.rank == Rank::ROOT {
                return CacheResponse::failed(Failure::NotCached);
            }

            // 2. A URL that was uncacheable just now goes straight to the origin.
            if passes(now) {
                let route = route.by(Way::Origin);
                return self.fetch_privately(request, Some(route), false).await;
            }

            // 3. Count. Waiters count too, once each.
            let keep = *keep.get_or_insert_with(|| self.admission.count_miss(key, route.rank, now));
            if only_if_cached || held.is_some_and(|copy| copy.head.is_validated_at_every_use()) {
                break;
            }

            // 4. Join a flight, or lead one, which 5. fetches.
            let suits = |flight: &_| waiter.may_join(flight, now);
            let (handle, early) = match self.flights.join(request, route.rank, self.epoch(), suits)
            {
                Joined::Leader(handle) => {
                    handle.flight.keep_if(keep);
                    let response = FlightTask::start(self, handle, route).await;
                    return self.or_stale(request, response);
                }
                Joined::Waiter { handle, early } => (handle, early),
            };
            handle.flight.keep_if(keep);
            let waiting = Counted::new(&self.metrics.waiters);
            let result = waiter.wait(&handle.flight, passes).await;
            drop(waiting);
            now = clock::now();
            let result = match result {
                Some(result) => result,
                // Not by the route, where it would wait as long again.
                None if request.has_credentials => {
                    drop(handle);
                    let route = route.by(Way::Origin);
                    return self.fetch_privately(request, Some(route), false).await;
                }
                None => continue,
            };
            let Handle { flight, reader } = handle;
            let read = |head: &_| self.read(&flight.request, head, reader);
            match waiter.take(&flight, result, early, read, now) {
                Waited::Response(mut response) => {
                    (response.report.forward, response.report.collapsed) = (Some(forward), true);
                    return self.or_stale(request, *response);
                }
                Waited::Regroup => {}
                Waited::FetchPrivately => break,
            }
        }
        (self.fetch_privately(request, Some(route), keep == Some(true))).await
    }

    /// The copy that suits `request`, fresh or not, and why the request would have to go on.
    pub fn look(&self, request: &CacheRequest, now: Instant) -> (Option<Arc<Stored>>, Forward) {
        let found = self
            .store
            .lookup(&request.key, &request.headers, request.stamp(), now);
        classify(request, found, now)
    }

    /// A fresh copy of at most `largest` bytes, if there is one.
    pub fn fresh(
        &self,
        request: &CacheRequest,
        largest: u64,
        now: Instant,
    ) -> Option<CacheResponse> {
        let copy = self.fresh_copy(request, now)?;
        (copy.body.len() as u64 <= largest).then(|| CacheResponse::stored(&copy, None, now))
    }

    pub fn fresh_copy(&self, request: &CacheRequest, now: Instant) -> Option<Arc<Stored>> {
        let is_fresh = |copy: &Arc<Stored>| request.usability(&copy.head, now) == Usability::Fresh;
        self.look(request, now).0.filter(is_fresh)
    }

    /// Why the whole response is not worth fetching for a client who wants less, if it is not.
    pub fn reason_to_pass(
        &self,
        request: &CacheRequest,
        has_range: bool,
        now: Instant,
    ) -> Option<Uncached> {
        let is_usable =
            |copy: Arc<Stored>| request.usability(&copy.head, now) != Usability::Rejected;
        if request.wants.only_if_cached() || self.look(request, now).0.is_some_and(is_usable) {
            return None;
        }
        let too_large = || self.hit_for_pass.get(&request.key, Scope::Ranges, now);
        (request.is_authorized() && !request.is_gated())
            .then_some(Uncached::Response(Refusal::Authorization))
            .or_else(|| self.hit_for_pass.passes(request, now))
            .or_else(|| too_large().filter(|_| has_range))
    }

    /// Answers from `copy`, if it is fresh or may be served stale.
    fn use_copy(
        self: &Arc<Self>,
        request: &CacheRequest,
        copy: &Arc<Stored>,
        route: &Route,
        now: Instant,
    ) -> Option<CacheResponse> {
        if route.rank.is_a_root() {
            self.store.promote(&request.key, copy);
        }
        let detail = match request.usability(&copy.head, now) {
            Usability::Fresh => None,
            Usability::Tolerated => Some(Detail::MaxStale),
            Usability::WhileRevalidating => {
                if !copy.is_backing_off(now) && !request.wants.only_if_cached() {
                    self.refresh(request, copy, route, now);
                }
                Some(Detail::StaleWhileRevalidate)
            }
            _ if copy.is_backing_off(now) && request.tolerates_on_error(&copy.head, now) => {
                Some(Detail::StaleIfError)
            }
            // The origin is retried in the background, since it may well hang again.
            Usability::Stale
                if !request.refresh
                    && (copy.has_failed_lately(now) || request.site.origin.is_failing(now))
                    && request.tolerates_on_error(&copy.head, now) =>
            {
                if !request.wants.only_if_cached() {
                    self.refresh(request, copy, route, now);
                }
                Some(Detail::StaleIfError)
            }
            Usability::Stale | Usability::Rejected => return None,
        };
        self.admission.count_hit(&request.key, now);
        Some(CacheResponse::stored(copy, detail, now))
    }

    /// Starts a flight that nobody waits for, unless one is under way. Those of all nodes meet
    /// at the root, so the cluster refreshes once.
    fn refresh(
        self: &Arc<Self>,
        request: &CacheRequest,
        copy: &Arc<Stored>,
        route: &Route,
        now: Instant,
    ) {
        let request = Arc::new(CacheRequest {
            refresh: true,
            original: None,
            ..request.clone()
        });
        let mut waiter = Waiter::new(&request, self.store.invalidations());
        waiter.note(&Lookup::Copy(Arc::clone(copy)));
        let suits = |flight: &_| waiter.may_join(flight, now);
        match self.flights.join(&request, route.rank, self.epoch(), suits) {
            Joined::Leader(handle) => {
                handle.flight.keep_if(true);
                drop(FlightTask::start(self, handle, route.clone()));
            }
            Joined::Waiter { handle, .. } => handle.flight.keep_if(true),
        }
    }

    /// Fetches for one request, side by side with any others, and stops if that request leaves.
    /// Without a `route` it asks the origin.
    pub async fn fetch_privately(
        self: &Arc<Self>,
        request: &Arc<CacheRequest>,
        route: Option<Route>,
        keep: bool,
    ) -> CacheResponse {
        // Boxed, or the future of every request would be as large as a fetch.
        let response = Box::pin(async move {
            let (born, is_planned) = (self.epoch(), route.is_some());
            let mut route = route.unwrap_or(Route::new(Rank::EDGE, Way::Origin));
            let commitment = Commitment::default();
            let (response, held) = self.look_and_fetch(request, &mut route, &commitment).await;
            let now = clock::now();
            // Only what can be stored needs a task, and a rank.
            if !matches!(response.content, Content::Shared(_)) {
                self.note_unshared(request, &response, held.as_ref(), now);
                return response;
            }
            if !is_planned {
                route.rank = self.upstream.plan(request, now).rank;
            }
            let handle = self.flights.private(request, route.rank, born);
            handle.flight.keep_if(keep);
            FlightTask::start_with(self, handle, route, response, held).await
        });
        self.or_stale(request, response.await)
    }

    /// Step 5: the response, and the copy that it is to replace.
    pub(super) async fn look_and_fetch(
        self: &Arc<Self>,
        request: &Arc<CacheRequest>,
        route: &mut Route,
        commitment: &Commitment,
    ) -> (CacheResponse, Option<Arc<Stored>>) {
        // Look again. Another flight may have stored its copy and closed between this request's
        // look and its joining, and the origin would then be asked twice.
        let now = clock::now();
        let (held, forward) = self.look(request, now);
        let mut response = match &held {
            Some(copy) if request.usability(&copy.head, now) == Usability::Fresh => {
                CacheResponse::stored(copy, None, now)
            }
            _ => {
                self.fetch(request, route, held.as_deref(), commitment)
                    .await
            }
        };
        response.report.forward = response.report.forward.and(Some(forward));
        (response, held)
    }

    /// Gets a response from wherever `route` leads. On return, `route` leads to its source.
    pub(super) async fn fetch(
        self: &Arc<Self>,
        request: &Arc<CacheRequest>,
        route: &mut Route,
        held: Option<&Stored>,
        commitment: &Commitment,
    ) -> CacheResponse {
        if route.rank.is_a_root()
            && request.key.is_of_a_part()
            && let Some(slice) = Box::pin(self.borrow_slice_nearby(request, route)).await
        {
            return slice;
        }
        match self.upstream.follow(request, route, held).await {
            Next::Response(response) => return response,
            Next::Here(route) => return self.get_boxed(request, Some(route)).await,
            Next::Origin => {}
        }
        // Hit-for-pass and lost peers lead here from any rank.
        if request.wants.only_if_cached() {
            return CacheResponse::failed(Failure::NotCached);
        }
        if let Some(slice) = Slice::of(&request.key) {
            return Box::pin(self.fetch_slice(request, slice)).await;
        }
        match Fill::new(self, request, held, commitment, clock::now())
            .run()
            .await
        {
            Ok((status, content)) => CacheResponse::new(content, Report::fetched(Some(status))),
            Err(failure) => CacheResponse::new(Content::Failed(failure), Report::fetched(None)),
        }
    }

    /// Ends the recursion of types from [`Self::get`] through [`Self::fetch`].
    pub(super) fn get_boxed<'a>(
        self: &'a Arc<Self>,
        request: &'a Arc<CacheRequest>,
        route: Option<Route>,
    ) -> BoxFuture<'a, CacheResponse> {
        Box::pin(self.get(request, route))
    }

    /// Stores and shares a body that needs no fetch. `make` gives it, unless a flight has it already.
    pub fn share(
        self: &Arc<Self>,
        request: &Arc<CacheRequest>,
        rank: Rank,
        make: impl FnOnce() -> Shared,
    ) -> Body {
        // Its key names the very bytes, so any flight for it will do.
        let handle = match self.flights.join(request, rank, self.epoch(), |_| true) {
            Joined::Waiter { handle, .. } => return Body::stream(handle.reader),
            Joined::Leader(handle) => handle,
        };
        let body = Body::stream(handle.second_reader());
        handle.flight.keep_if(true);
        let response = CacheResponse::new(Content::Shared(make()), Report::fetched(None));
        let route = Route::new(rank, Way::Origin);
        drop(FlightTask::start_with(self, handle, route, response, None));
        body
    }

    /// Replaces a failure with a stale copy, where stale-if-error allows it.
    fn or_stale(&self, request: &CacheRequest, response: CacheResponse) -> CacheResponse {
        if matches!(response.failure(), None | Some(Failure::NotCached)) {
            return response;
        }
        // Looked up anew, since a purge may have come during the fetch.
        let now = clock::now();
        match self.look(request, now).0 {
            Some(copy) if request.tolerates_on_error(&copy.head, now) => {
                let mut stale = CacheResponse::stored(&copy, Some(Detail::StaleIfError), now);
                stale.report.forward = Some(Forward::Stale);
                stale.report.status = response.report.status;
                stale.report.collapsed = response.report.collapsed;
                stale.trail = response.trail;
                stale
            }
            _ => response,
        }
    }
}

fn classify(request: &CacheRequest, found: Lookup, now: Instant) -> (Option<Arc<Stored>>, Forward) {
    match found {
        Lookup::Copy(copy) => match request.usability(&copy.head, now) {
            Usability::Rejected => (Some(copy), Forward::Request),
            _ => (Some(copy), Forward::Stale),
        },
        Lookup::OtherVariant(_) => (None, Forward::VaryMiss),
        Lookup::Nothing => (None, Forward::UriMiss),
    }
}
