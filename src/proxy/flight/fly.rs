//! The task behind a flight. It outlives the request that started it: it fetches, tells the
//! waiters, feeds them the body, and keeps a copy.

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use http_body::Body as _;
use http_body_util::BodyExt;
use tokio::sync::oneshot;

use super::spool::{Cut, Reader};
use super::unshared::ErrorPage;
use super::{Boarded, Flight, Landing, Ticket};
use crate::body::Body;
use crate::message::Scope;
use crate::message::{CacheRequest, CacheResponse, Content, Shared, StaleReason};
use crate::message::{Detail, Failure, Report, Uncached};
use crate::message::{Rank, Route, Way};
use crate::metrics::Counted;
use crate::proxy::Proxy;
use crate::routing::Strategy;
use crate::semantics::Usability;
use crate::store::{Head, Stored};

/// However the task ends, even by a panic, the flight closes and its waiters are told.
struct Flying {
    proxy: Arc<Proxy>,
    flight: Arc<Flight>,
    route: Route,
    _counted: Counted,
}

impl Drop for Flying {
    fn drop(&mut self) {
        self.proxy.flights.close(&self.flight);
        self.flight.land(Landing::Failed(Failure::OriginError));
        self.flight.spool.finish(Err(Cut::Upstream));
    }
}

impl Proxy {
    /// Starts the flight's task, and returns the answer for its first request.
    pub(in crate::proxy) fn launch(
        self: &Arc<Self>,
        ticket: Ticket,
        route: Route,
    ) -> impl Future<Output = CacheResponse> + Send + use<> {
        let (first, answer) = oneshot::channel();
        let mut flying = Flying::new(self, ticket.flight, route);
        tokio::spawn(async move {
            let (answer, held) = flying
                .proxy
                .seek(&flying.flight.ask, &mut flying.route)
                .await;
            flying.deliver(answer, held, ticket.reader, first).await;
        });
        answered(answer)
    }

    /// Fetches for one request, and stops if that leaves. Only an answer that can be stored needs
    /// a flight; an uncacheable URL costs no task.
    pub(in crate::proxy) async fn fly_alone(
        self: &Arc<Self>,
        ask: &Arc<CacheRequest>,
        mut route: Route,
        keep: bool,
    ) -> CacheResponse {
        let born = self.marks.epoch();
        let (answer, held) = self.seek(ask, &mut route).await;
        if !matches!(answer.content, Content::Shared(_)) {
            self.learn(ask, &answer, held.as_ref());
            return answer;
        }
        let ticket = self.flights.charter(ask, route.rank, born);
        if keep {
            ticket.flight.keep();
        }
        answered(self.take_off(ticket, route, answer, held)).await
    }

    /// Starts the task of a flight whose answer is at hand.
    fn take_off(
        self: &Arc<Self>,
        ticket: Ticket,
        route: Route,
        answer: CacheResponse,
        held: Option<Arc<Stored>>,
    ) -> oneshot::Receiver<CacheResponse> {
        let (first, delivered) = oneshot::channel();
        let flying = Flying::new(self, ticket.flight, route);
        tokio::spawn(flying.deliver(answer, held, ticket.reader, first));
        delivered
    }

    /// The answer, and the copy that it is to replace.
    async fn seek(
        self: &Arc<Self>,
        ask: &Arc<CacheRequest>,
        route: &mut Route,
    ) -> (CacheResponse, Option<Arc<Stored>>) {
        // Look again. Another flight may have stored its copy and closed between this request's
        // look and its boarding, and the origin would then be asked twice.
        let now = Instant::now();
        let (held, forward) = self.look(ask, now);
        let mut answer = match &held {
            Some(copy) if ask.usability(&copy.head, now) == Usability::Fresh => {
                CacheResponse::stored(copy, None, now)
            }
            _ => self.fetch(ask, route, held.as_deref()).await,
        };
        answer.report.forward = answer.report.forward.and(Some(forward));
        (answer, held)
    }

    /// Stores and shares a body that needs no fetch: `make` gives it, unless a flight has it already.
    pub(in crate::proxy) fn share(
        self: &Arc<Self>,
        ask: &Arc<CacheRequest>,
        rank: Rank,
        make: impl FnOnce() -> Shared,
    ) -> Body {
        // Its key names the very bytes, so any flight for it will do.
        let ticket = match self.flights.board(ask, rank, self.marks.epoch(), |_| true) {
            Boarded::Waiter { ticket, .. } => return Body::stream(ticket.reader),
            Boarded::First(ticket) => ticket,
        };
        let own_reader = ticket
            .flight
            .spool
            .reader()
            .expect("nothing is written yet");
        ticket.flight.keep();
        let answer = CacheResponse::new(Content::Shared(make()), Report::fetched(None));
        drop(self.take_off(ticket, Route::new(rank, Way::Origin), answer, None));
        Body::stream(own_reader)
    }
}

async fn answered(answer: oneshot::Receiver<CacheResponse>) -> CacheResponse {
    answer
        .await
        .unwrap_or_else(|_| CacheResponse::failed(Failure::OriginError))
}

impl Flying {
    fn new(proxy: &Arc<Proxy>, flight: Arc<Flight>, route: Route) -> Self {
        Self {
            proxy: Arc::clone(proxy),
            flight,
            route,
            _counted: Counted::new(&proxy.instruments.flights),
        }
    }

    /// Gives `answer` to the first request and to the waiters, and stores it in place of `held`.
    async fn deliver(
        mut self,
        mut answer: CacheResponse,
        held: Option<Arc<Stored>>,
        reader: Reader,
        first: oneshot::Sender<CacheResponse>,
    ) {
        let (proxy, flight) = (Arc::clone(&self.proxy), Arc::clone(&self.flight));
        let ask = &flight.ask;
        let Content::Shared(shared) = &mut answer.content else {
            let landing = proxy.learn(ask, &answer, held.as_ref());
            let page = Box::pin(ErrorPage::of(ask, &mut answer.content)).await;
            proxy.flights.close(&flight);
            flight.land(page.map_or(landing, |page| Landing::ErrorPage(Arc::new(page))));
            let _ = first.send(answer);
            return;
        };
        let (head, stale_reason) = (Arc::clone(&shared.head), shared.stale_reason);
        let body = std::mem::replace(&mut shared.body, proxy.read(ask, &head, reader));
        let fits = body
            .length()
            .is_none_or(|length| length <= proxy.flights.largest_body());
        flight.spool.set_length(body.length());

        proxy.markers.clear(&ask.key);
        // A copy that was worth keeping is worth renewing, and no fetch from the origin is wasted.
        if proxy.routing.strategy == Strategy::Tree
            && (held.is_some() || self.route.ended_at_origin())
        {
            flight.keep();
        }
        if !fits {
            self.mark_too_large();
            answer.report.detail = Some(Detail::Uncached(Uncached::TooLarge));
        }
        if answer.report.forward.is_some() {
            answer.report.stored |= fits && flight.keeps();
        }

        // A body that is already here is stored before anyone hears of it, so that a client who
        // has its answer finds a hit when it asks again.
        let stream = match body {
            Body::Whole(bytes) => {
                self.complete(
                    &head,
                    stale_reason,
                    Some(bytes.clone()).filter(|_| fits),
                    bytes,
                );
                None
            }
            stream => Some(stream),
        };
        flight.land(Landing::Shared {
            head: Arc::clone(&head),
            stale_reason,
            report: answer.report,
            trail: answer.trail.clone(),
        });
        let _ = first.send(answer);
        if let Some(stream) = stream {
            self.pump(&head, stale_reason, stream, fits).await;
        }
    }

    fn mark_too_large(&self) {
        let (markers, key) = (&self.proxy.markers, &self.flight.ask.key);
        markers.set(key, Scope::Ranges, Uncached::TooLarge, Instant::now());
    }

    /// Moves the body into the spool. Returning without completing it cuts every reader.
    async fn pump(
        &mut self,
        head: &Arc<Head>,
        stale_reason: Option<StaleReason>,
        mut body: Body,
        fits: bool,
    ) {
        let flight = Arc::clone(&self.flight);
        let mut received = 0;
        let last = loop {
            if !flight
                .spool
                .room(fits && flight.keeps(), flight.ask.site.origin.silence())
                .await
            {
                return;
            }
            let chunk = match body.frame().await {
                None => break Bytes::new(),
                // Trailers are dropped: a stored copy could not give them to later requests.
                Some(Ok(frame)) => frame.into_data().unwrap_or_default(),
                Some(Err(error)) => {
                    let rest =
                        self.proxy
                            .resume(&flight.ask, &mut self.route, head, received, &error);
                    if let Some(rest) = Box::pin(rest).await {
                        body = rest;
                        continue;
                    }
                    self.proxy.instruments.cut_bodies.inc();
                    tracing::debug!("the body of {:?} was cut: {error}", flight.ask.key.as_str());
                    return;
                }
            };
            if body.is_end_stream() {
                break chunk;
            }
            let (before, largest) = (received, self.proxy.flights.largest_body());
            received += chunk.len() as u64;
            if (before..received).contains(&largest) {
                self.mark_too_large();
            }
            flight.spool.push(chunk);
            self.proxy.store.make_room();
        };
        let whole = flight
            .keeps()
            .then(|| flight.spool.assemble(&last))
            .flatten()
            .map(|body| self.proxy.store.budget().own(body));
        self.complete(head, stale_reason, whole, last);
    }

    /// Stores the `whole` body if it is wanted, and only then lets readers have its `last` chunk.
    fn complete(
        &self,
        head: &Arc<Head>,
        stale_reason: Option<StaleReason>,
        whole: Option<Bytes>,
        last: Bytes,
    ) {
        let Self { proxy, flight, .. } = self;
        if let Some(body) = whole.filter(|_| flight.keeps()) {
            let now = Instant::now();
            let (at_root, rules) = (flight.rank.is_a_root(), flight.ask.site.digest);
            let copy = Stored::new(Arc::clone(head), body, at_root, rules);
            if stale_reason == Some(StaleReason::OriginFailed) {
                copy.back_off(now);
            }
            proxy
                .store
                .insert(&flight.ask.key, &flight.ask.headers, copy, now);
            proxy.instruments.count_copy(flight.rank);
            proxy.cluster.set_holds_copies(true);
        }
        proxy.flights.close(flight);
        flight.spool.push(last);
        flight.spool.finish(Ok(()));
    }
}
