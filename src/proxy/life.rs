//! The life of a request, top to bottom.
//!
//! ```text
//! client ─▶ 1 look locally ─▶ 2 bypass? ─▶ 3 count ─▶ 4 join a flight ─▶ reply
//!                 │ hit           │ yes        ▲              │ none
//!                 ▼               ▼            │              ▼
//!               reply          origin        peer ◀── 5 climb the tree ──▶ origin, at the root
//! ```

use std::future::{Ready, ready};
use std::sync::Arc;
use std::time::Instant;

use futures_util::future::{BoxFuture, Either};
use http::header::RANGE;
use http::{Request, Response};

use super::Proxy;
use super::client::Client;
use super::compression::Form;
use super::door::{self, Arrival};
use super::flight::{Boarded, Flight};
use super::reply::Reply;
use super::waiter::{Next, Waiter};
use super::way_back::Pass;
use crate::body::{Body, Upload};
use crate::message::Scope;
use crate::message::{self, CacheRequest, CacheResponse};
use crate::message::{Detail, Failure, Forward, Report, Uncached};
use crate::message::{Rank, Route, Way};
use crate::routing::{Seat, Strategy};
use crate::semantics::{Key, Refusal, Usability, Wants};
use crate::store::invalidation::Epoch;
use crate::store::{Lookup, Stored};

/// After this many flights that brought somebody else's answer, a request fetches for itself.
const MOST_FLIGHTS: usize = 4;

/// A response that is at hand, or on its way.
pub(crate) type Serving<'a> = Either<Ready<Response<Body>>, BoxFuture<'a, Response<Body>>>;

impl Proxy {
    /// Not `async`, so that a hit is answered in this call, and carries no room for a miss.
    pub fn serve_client(
        self: &Arc<Self>,
        request: Request<Upload>,
        arrival: Arrival,
    ) -> Serving<'_> {
        let now = Instant::now();
        let visit = self.begin_visit(&request, arrival.address);
        let mut client = match self.admit(request, arrival) {
            Ok(client) => client,
            Err(failure) => {
                return Either::Left(ready(self.send(Reply::failed(failure), now, visit)));
            }
        };
        self.sample(&client.key, now);
        let bounded = (self.latency.as_ref()).and_then(|latency| latency.begin(&client));
        let finish = move |reply: Reply| {
            if let Some(bounded) = bounded {
                bounded.end(&reply, now.elapsed());
            }
            self.send(reply, now, visit)
        };
        match door::redirect(&client, arrival).or_else(|| self.hit(&client, now)) {
            Some(reply) => Either::Left(ready(finish(reply))),
            None => Either::Right(Box::pin(async move {
                let pass = match self.miss(&client).await {
                    Ok(reply) => return finish(reply),
                    Err(pass) => pass,
                };
                self.restore_strong_tag(&mut client).await;
                let passed = Box::pin(self.bypass(client, pass.reason)).await;
                finish(pass.choose(passed))
            })),
        }
    }

    /// Step 1, the hot path: a fresh copy is served with no hop and no wait.
    fn hit(&self, client: &Client, now: Instant) -> Option<Reply> {
        if client.never_cached.is_some() || !self.cluster.is_current(now) {
            return None;
        }
        let headers = &client.parts.headers;
        let Lookup::Copy(copy) = self.store.lookup(&client.key, headers, now) else {
            return None;
        };
        let head = &copy.head;
        let wants = Wants::of(&client.site.policy, headers);
        // These headers are not yet as the origin would see them.
        if head.variant.varies_on_forwarding()
            || head.slices.is_some()
            || message::usability(head, headers, wants, now) != Usability::Fresh
        {
            return None;
        }
        let form = self.form_for(client, head, Some(copy.body.len() as u64));
        let body = match form {
            Form::Compressed(how) => self.compressed_copy(&client.key, head, how, now)?,
            Form::Only | Form::Plain => copy.share_body(),
        };
        copy.count_hit();
        self.meter(&client.key, &copy, now);
        let report = Report {
            ttl: Some(head.ttl(now)),
            ..Report::default()
        };
        Some(self.reply_from(client, head, (form, body.into()), report, now))
    }

    /// Fails if the request is to go to the origin as it is.
    async fn miss(self: &Arc<Self>, client: &Client) -> Result<Reply, Pass> {
        if let Some(reply) = self.answer_here(client).await {
            return Ok(reply);
        }
        if let Some(reason) = client.never_cached {
            return Err(reason.into());
        }
        self.cluster.current().await;
        if self.recall(&client.key, &client.site).await {
            match self.hit(client, Instant::now()) {
                Some(reply) => return Ok(reply),
                None => self.store.forget_use(&client.key),
            }
        }

        let ask = Arc::new(self.ask_for(client));
        let now = Instant::now();
        if let Some(reason) = self.spares_a_full_fetch(client, &ask, now) {
            return Err(reason.into());
        }
        let mut answer = self.obtain_recalled(&ask, self.plan(&ask, now)).await;
        if answer.is_sliced() {
            match Box::pin(self.join_slices(client, &ask, &mut answer)).await {
                Ok(()) => {}
                // Nothing has been sent yet.
                Err(failure) if failure.is_about_slices() => return Err(Uncached::TooLarge.into()),
                Err(failure) => answer = CacheResponse::failed(failure),
            }
        }
        self.instruments.hops.observe(answer.trail.hops.into());
        if client.wants_less_than_whole() {
            answer = Box::pin(self.check_shortcuts(client, &ask, answer)).await?;
        }
        Ok(self.reply_with(client, &ask, answer)?)
    }

    /// Step 2, for a request that wants less than the whole response. The whole is normally
    /// fetched, to be stored; where it will not be, the request goes to the origin as it is.
    fn spares_a_full_fetch(
        &self,
        client: &Client,
        ask: &CacheRequest,
        now: Instant,
    ) -> Option<Uncached> {
        if !client.wants_less_than_whole() || ask.wants.only_if_cached() {
            return None;
        }
        let held = self.look(ask, now).0;
        if held.is_some_and(|copy| ask.usability(&copy.head, now) != Usability::Rejected) {
            return None;
        }
        let headers = &client.parts.headers;
        let too_large = || self.markers.get(&ask.key, Scope::Ranges, now);
        (ask.is_authorized()
            .then_some(Uncached::Response(Refusal::Authorization)))
        .or_else(|| self.markers.bypass(&ask.key, ask.has_credentials, now))
        .or_else(|| too_large().filter(|_| headers.contains_key(RANGE)))
    }

    /// Steps 1 to 5 at one rank.
    pub(super) async fn obtain(
        self: &Arc<Self>,
        ask: &Arc<CacheRequest>,
        route: Route,
    ) -> CacheResponse {
        self.recall(&ask.key, &ask.site).await;
        self.obtain_recalled(ask, route).await
    }

    /// The same, once the disk has been asked. Clients' and peers' requests meet here.
    pub(super) async fn obtain_recalled(
        self: &Arc<Self>,
        ask: &Arc<CacheRequest>,
        route: Route,
    ) -> CacheResponse {
        let mut waiter = Waiter::new(ask, self.marks.epoch());
        let mut counted = None;
        if route.rank == Rank::HOLDER {
            self.restore_pins(&ask.key, Instant::now());
            counted = Some(true);
        }
        for _ in 0..MOST_FLIGHTS {
            // 1. Look locally.
            let now = Instant::now();
            let (held, forward) = self.look_for(&mut waiter, now);
            if let Some(answer) = held
                .as_ref()
                .and_then(|copy| self.use_copy(ask, copy, &route, now))
            {
                return answer;
            }
            if ask.wants.only_if_cached() && route.rank == Rank::ROOT {
                return CacheResponse::failed(Failure::NotCached);
            }

            // 2. Bypass.
            if self
                .markers
                .bypass(&ask.key, ask.has_credentials, now)
                .is_some()
            {
                return self.alone(ask, route.by(Way::Origin), false).await;
            }

            // 3. Count. Waiters count too, once each.
            let keep = *counted.get_or_insert_with(|| self.count(ask, route.rank, now));
            if ask.wants.only_if_cached()
                || held.is_some_and(|copy| copy.head.is_validated_at_every_use())
            {
                return self.alone(ask, route, keep).await;
            }

            // 4. Join a flight, or start one, which 5. climbs the tree.
            let suits = |flight: &Flight| self.suits(&waiter, flight, now);
            let boarded = self
                .flights
                .board(ask, route.rank, self.marks.epoch(), suits);
            let (Boarded::First(ticket) | Boarded::Waiter { ticket, .. }) = &boarded;
            if keep {
                ticket.flight.keep();
            }
            let (ticket, early) = match boarded {
                Boarded::First(ticket) => {
                    return self.or_stale(ask, self.launch(ticket, route).await);
                }
                Boarded::Waiter { ticket, early } => (ticket, early),
            };
            match self.wait(&mut waiter, ticket, early, forward).await {
                Next::Answer(answer) => return self.or_stale(ask, *answer),
                Next::Regroup => {}
                Next::Alone => break,
            }
        }
        self.alone(ask, route, counted == Some(true)).await
    }

    /// The copy that suits `ask`, fresh or not, and why the request would have to go on.
    pub(super) fn look(&self, ask: &CacheRequest, now: Instant) -> (Option<Arc<Stored>>, Forward) {
        self.look_for(&mut Waiter::new(ask, Epoch(0)), now)
    }

    fn look_for(&self, waiter: &mut Waiter, now: Instant) -> (Option<Arc<Stored>>, Forward) {
        let ask = waiter.ask;
        match self.store.lookup(&ask.key, &ask.headers, now) {
            Lookup::Copy(copy) => {
                waiter.sibling = Some(Arc::clone(&copy.head));
                match ask.usability(&copy.head, now) {
                    Usability::Rejected => (Some(copy), Forward::Request),
                    _ => (Some(copy), Forward::Stale),
                }
            }
            Lookup::OtherVariant(head) => {
                waiter.sibling = Some(head);
                (None, Forward::VaryMiss)
            }
            Lookup::Nothing => (None, Forward::UriMiss),
        }
    }

    /// Answers from `copy`, if it is fresh or may be served stale.
    fn use_copy(
        self: &Arc<Self>,
        ask: &CacheRequest,
        copy: &Arc<Stored>,
        route: &Route,
        now: Instant,
    ) -> Option<CacheResponse> {
        if route.rank.is_a_root() {
            self.store.promote(&ask.key, copy);
        }
        let detail = match ask.usability(&copy.head, now) {
            Usability::Fresh => None,
            Usability::Tolerated => Some(Detail::MaxStale),
            Usability::WhileRevalidating => {
                if !copy.is_backing_off(now) && !ask.wants.only_if_cached() {
                    self.refresh(ask, copy, route, now);
                }
                Some(Detail::StaleWhileRevalidate)
            }
            _ if copy.is_backing_off(now) && ask.tolerates_on_error(&copy.head, now) => {
                Some(Detail::StaleIfError)
            }
            Usability::Stale | Usability::Rejected => return None,
        };
        self.meter(&ask.key, copy, now);
        Some(CacheResponse::stored(copy, detail, now))
    }

    /// Starts a flight that nobody waits for, unless one is under way. Those of all nodes meet
    /// at the root, so the cluster refreshes once.
    fn refresh(self: &Arc<Self>, ask: &CacheRequest, copy: &Stored, route: &Route, now: Instant) {
        let ask = Arc::new(CacheRequest {
            refresh: true,
            original: None,
            ..ask.clone()
        });
        let mut waiter = Waiter::new(&ask, self.marks.epoch());
        waiter.sibling = Some(Arc::clone(&copy.head));
        let suits = |flight: &Flight| self.suits(&waiter, flight, now);
        match self.flights.board(&ask, route.rank, waiter.began, suits) {
            Boarded::First(ticket) => {
                ticket.flight.keep();
                drop(self.launch(ticket, route.clone()));
            }
            Boarded::Waiter { ticket, .. } => ticket.flight.keep(),
        }
    }

    /// Counts a request at its seat. True once the count has reached the threshold q.
    fn count(&self, ask: &CacheRequest, rank: Rank, now: Instant) -> bool {
        let seat = rank.position().map_or(Seat::Edge, Seat::Position);
        self.demand
            .count(self.hash(&ask.key), seat, self.uptime(now))
            || self.replication.holds(&ask.key)
    }

    /// Under multihash, copies follow the rate at which they serve rather than a count of misses.
    fn meter(&self, key: &Key, copy: &Stored, now: Instant) {
        if self.routing.strategy == Strategy::Multihash {
            self.replication.record(key, copy, self.uptime(now));
        }
    }

    /// Fetches for this request only, side by side with any others.
    pub(super) async fn alone(
        self: &Arc<Self>,
        ask: &Arc<CacheRequest>,
        route: Route,
        keep: bool,
    ) -> CacheResponse {
        // Boxed: few requests come here, and all would carry the room for a fetch.
        self.or_stale(ask, Box::pin(self.fly_alone(ask, route, keep)).await)
    }

    /// Replaces a failure with a stale copy, where stale-if-error allows it.
    fn or_stale(&self, ask: &CacheRequest, answer: CacheResponse) -> CacheResponse {
        if matches!(answer.failure(), None | Some(Failure::NotCached)) {
            return answer;
        }
        // Looked up anew, since a purge may have come during the fetch.
        let now = Instant::now();
        match self.look(ask, now).0 {
            Some(copy) if ask.tolerates_on_error(&copy.head, now) => {
                let mut stale = CacheResponse::stored(&copy, Some(Detail::StaleIfError), now);
                stale.report.forward = Some(Forward::Stale);
                stale.report.status = answer.report.status;
                stale.report.collapsed = answer.report.collapsed;
                CacheResponse {
                    trail: answer.trail,
                    ..stale
                }
            }
            _ => answer,
        }
    }
}
