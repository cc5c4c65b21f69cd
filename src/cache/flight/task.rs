//! The task behind a flight. It outlives the request that started it: it fetches, tells the
//! waiters, feeds them the body, and stores a copy.

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use http_body::Body as _;
use http_body_util::BodyExt;
use tokio::sync::oneshot;

use super::spool::{Cut, Reader};
use super::{Commitment, Flight, FlightResult, Handle};
use crate::body::{Body, BoxError};
use crate::budget::ALWAYS_WHOLE;
use crate::cache::unshared::ErrorPage;
use crate::cache::{Admission, Cache, Upstream};
use crate::clock;
use crate::message::{CacheResponse, Content, Detail, Failure, Route, StaleReason, Uncached};
use crate::metrics::Counted;
use crate::semantics::Slice;
use crate::store::{Head, Stored};

/// How often one body is taken up again after it has broken off.
const MOST_RESUMES: u32 = 4;

pub(in crate::cache) struct FlightTask<U, A> {
    cache: Arc<Cache<U, A>>,
    flight: Arc<Flight>,
    route: Route,
    resumes: u32,
    _counted: Counted,
}

/// However the task ends, even by a panic, the flight closes and its waiters are told.
impl<U, A> Drop for FlightTask<U, A> {
    fn drop(&mut self) {
        self.cache.flights.close(&self.flight);
        (self.flight).publish(FlightResult::Failed(Failure::OriginError));
        self.flight.spool.finish(Err(Cut::Upstream));
    }
}

impl<U: Upstream, A: Admission> FlightTask<U, A> {
    /// Spawns the task, and returns the response for the leader, who need not wait for it.
    pub fn start(
        cache: &Arc<Cache<U, A>>,
        handle: Handle,
        route: Route,
    ) -> impl Future<Output = CacheResponse> + Send + use<U, A> {
        let (mut leader, response) = oneshot::channel();
        let mut task = Self::new(cache, handle.flight, route);
        tokio::spawn(async move {
            let Self {
                cache,
                flight,
                route,
                ..
            } = &mut task;
            let commitment = Commitment::default();
            let (response, held) = tokio::select! {
                biased;
                fetched = cache.look_and_fetch(&flight.request, route, &commitment) => fetched,
                () = until_unwanted(flight, &mut leader, &commitment) => return,
            };
            task.deliver(response, held, handle.reader, leader).await;
        });
        or_error(response)
    }

    /// As [`Self::start`], for a `response` that is at hand, and that replaces the `held` copy.
    pub fn start_with(
        cache: &Arc<Cache<U, A>>,
        handle: Handle,
        route: Route,
        response: CacheResponse,
        held: Option<Arc<Stored>>,
    ) -> impl Future<Output = CacheResponse> + Send + use<U, A> {
        let (leader, delivered) = oneshot::channel();
        let task = Self::new(cache, handle.flight, route);
        tokio::spawn(task.deliver(response, held, handle.reader, leader));
        or_error(delivered)
    }

    fn new(cache: &Arc<Cache<U, A>>, flight: Arc<Flight>, route: Route) -> Self {
        Self {
            cache: Arc::clone(cache),
            flight,
            route,
            resumes: 0,
            _counted: Counted::new(&cache.metrics.flights),
        }
    }

    /// Gives `response` to the leader and to the waiters, and stores it in place of `held`.
    async fn deliver(
        mut self,
        mut response: CacheResponse,
        held: Option<Arc<Stored>>,
        reader: Reader,
        leader: oneshot::Sender<CacheResponse>,
    ) {
        let Self { cache, flight, .. } = &self;
        let (request, now) = (&flight.request, clock::now());
        let Content::Shared(shared) = &mut response.content else {
            let result = cache.note_unshared(request, &response, held.as_ref(), now);
            let page = Box::pin(ErrorPage::of(request, &mut response.content)).await;
            cache.flights.close(flight);
            flight.publish(page.map_or(result, |page| FlightResult::ErrorPage(Arc::new(page))));
            let _ = leader.send(response);
            return;
        };
        let (head, stale_reason) = (Arc::clone(&shared.head), shared.stale_reason);
        let body = std::mem::replace(&mut shared.body, cache.read(request, &head, reader));
        let fits = (body.length()).is_none_or(|length| length <= cache.largest_body());
        flight.spool.set_length(body.length());

        cache.hit_for_pass.clear(&request.key);
        // A copy that was worth keeping is worth renewing, and no fetch from the origin is wasted.
        let is_valuable = held.is_some() || self.route.ended_at_origin();
        flight.keep_if(is_valuable && cache.admission.keeps_fetches());
        let is_large = body.length().is_none_or(|length| length > ALWAYS_WHOLE);
        if is_large && flight.keeps() && cache.admission.count_fetch(&request.key, flight.rank, now)
        {
            flight.spool.mark_popular();
        }
        if !fits {
            cache.pass_ranges(&request.key, now);
            response.report.detail = Some(Detail::Uncached(Uncached::TooLarge));
        }
        if response.report.forward.is_some() {
            response.report.stored |= fits && flight.keeps();
        }

        // A body that is already here is stored before anyone hears of it, so that a client who
        // has its response finds a hit when it asks again.
        let stream = match body {
            Body::Whole(bytes) => {
                self.complete(&head, stale_reason, fits.then(|| bytes.clone()), bytes, now);
                None
            }
            stream => Some(stream),
        };
        flight.publish(FlightResult::Shared {
            head: Arc::clone(&head),
            stale_reason,
            report: response.report,
            trail: response.trail.clone(),
        });
        let _ = leader.send(response);
        if let Some(stream) = stream
            && let Some(last) = self.pump(&head, stream, fits).await
        {
            let Self { cache, flight, .. } = &self;
            if let Some(disk) = cache.store.disk()
                && flight.rank.is_a_root()
                && head.is_irreplaceable()
            {
                Box::pin(disk.until_sure_to_take_a_copy()).await;
            }
            let whole = flight.keeps().then(|| flight.spool.assemble(&last));
            let whole = whole.flatten().map(|body| cache.store.budget().own(body));
            let length = whole.as_ref().map_or(0, Bytes::len);
            self.complete(&head, stale_reason, whole, last, clock::now());
            cache.store.budget().note_growth(length);
        }
    }

    /// Moves `body` into the spool, but for its last chunk, which it returns. `None` if the body
    /// broke off or nobody wants it; dropping the task then cuts every reader.
    async fn pump(&mut self, head: &Head, mut body: Body, fits: bool) -> Option<Bytes> {
        let (mut received, mut may_switch) = (0, true);
        loop {
            let flight = &self.flight;
            let silence = flight.request.site.origin.silence();
            if !flight.spool.room(fits && flight.keeps(), silence).await {
                return None;
            }
            let frame = tokio::select! {
                biased;
                frame = body.frame() => frame,
                () = self.cache.upstream.until_slow(&self.route), if may_switch => {
                    may_switch = false;
                    body = Box::pin(self.switch(head, received)).await.unwrap_or(body);
                    continue;
                }
            };
            let chunk = match frame {
                None => return Some(Bytes::new()),
                // Trailers are dropped: a stored copy could not give them to later requests.
                Some(Ok(frame)) => frame.into_data().unwrap_or_default(),
                Some(Err(error)) => {
                    let Some(rest) = Box::pin(self.resume(head, received, &error)).await else {
                        self.cache.metrics.cut_bodies.inc();
                        let url = self.flight.request.key.as_str();
                        tracing::debug!("the body of {url:?} was cut: {error}");
                        return None;
                    };
                    body = rest;
                    continue;
                }
            };
            if body.is_end_stream() {
                return Some(chunk);
            }
            let before = received;
            received += chunk.len() as u64;
            if (before..received).contains(&self.cache.largest_body()) {
                self.cache.pass_ranges(&flight.request.key, clock::now());
            }
            self.cache.store.budget().note_growth(chunk.len());
            flight.spool.push(chunk);
            self.cache.store.make_room();
        }
    }

    /// The rest of a body that broke off at `offset`.
    async fn resume(&mut self, head: &Head, offset: u64, error: &BoxError) -> Option<Body> {
        if !self.cache.upstream.reroute(&mut self.route, error) {
            return None;
        }
        self.resumes += 1;
        match self.resumes {
            ..MOST_RESUMES => self.fetch_rest(head, offset).await,
            MOST_RESUMES => {
                (self
                    .cache
                    .rest_from_origin(&self.flight.request, head, offset))
                .await
            }
            _ => None,
        }
    }

    /// The rest of a body that comes too slowly. Without one, the slow peer is still needed.
    async fn switch(&mut self, head: &Head, offset: u64) -> Option<Body> {
        let slow = self.route.clone();
        self.route.give_up();
        let rest = self.fetch_rest(head, offset).await;
        if rest.is_none() {
            self.route = slow;
        }
        rest
    }

    /// `None` unless the route leads to the very same body.
    async fn fetch_rest(&mut self, head: &Head, offset: u64) -> Option<Body> {
        let (cache, request) = (&self.cache, &self.flight.request);
        if offset > cache.largest_body() {
            return cache.rest_from_origin(request, head, offset).await;
        }
        // The whole body is asked for, so that all who lost this peer share one fetch.
        let commitment = Commitment::default();
        let again = cache.fetch(request, &mut self.route, None, &commitment);
        let Content::Shared(again) = again.await.content else {
            return None;
        };
        let is_the_same = again.head.body_id == head.body_id
            || (again.head.status == head.status
                && again.head.validators.same_strong(&head.validators));
        is_the_same.then(|| again.body.part(offset..u64::MAX))
    }

    /// Stores the `whole` body if it is wanted, and only then lets readers have its `last` chunk.
    fn complete(
        &self,
        head: &Arc<Head>,
        stale_reason: Option<StaleReason>,
        whole: Option<Bytes>,
        last: Bytes,
        now: Instant,
    ) {
        let Self { cache, flight, .. } = self;
        let whole = whole.filter(|_| flight.keeps());
        if let Some(body) = whole.clone() {
            let request = &flight.request;
            let at_root = flight.rank.is_a_root();
            let copy = Stored::new(Arc::clone(head), body, at_root, request.stamp());
            if stale_reason == Some(StaleReason::OriginFailed) {
                copy.back_off(true, now);
            }
            (cache.store).insert(&request.key, &request.headers, copy, now);
            cache.metrics.count_copy(flight.rank);
            cache.admission.note_stored();
        }
        cache.flights.close(flight);
        if let Some(whole) = whole {
            return flight.spool.finish_with(&whole);
        }
        flight.spool.push(last);
        flight.spool.finish(Ok(()));
    }
}

/// Resolves if the leader and all waiters leave before the origin is asked. Nobody can join then.
async fn until_unwanted(
    flight: &Flight,
    leader: &mut oneshot::Sender<CacheResponse>,
    commitment: &Commitment,
) {
    leader.closed().await;
    // Nobody waits for a refresh, or for a slice that is read ahead.
    let request = &flight.request;
    if !request.refresh && Slice::of(&request.key).is_none() {
        while !commitment.is_made() {
            if flight.spool.close_unless_joined() {
                return;
            }
            flight.spool.progress().await;
        }
    }
    std::future::pending().await
}

async fn or_error(response: oneshot::Receiver<CacheResponse>) -> CacheResponse {
    (response.await).unwrap_or_else(|_| CacheResponse::failed(Failure::OriginError))
}
