//! Waiting for another request's flight: which to join, and whether its response will do.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::flight::{Flight, FlightResult};
use crate::body::Body;
use crate::clock;
use crate::message::{
    CacheRequest, CacheResponse, Content, Failure, Rank, Report, Scope, Shared, StaleReason,
    Withheld,
};
use crate::semantics::{Slice, Usability};
use crate::store::invalidation::{Epoch, Invalidations, Validity};
use crate::store::{Head, Lookup};

/// How long a flight may be under way before it is taken for one visitor's long poll.
const PATIENCE: Duration = Duration::from_secs(5);
/// How often those who must wait on look whether the URL has turned out to be personal.
const LOOK_AGAIN: Duration = Duration::from_millis(500);

/// A request, and what it has learnt about which flights to join.
pub(super) struct Waiter<'a> {
    request: &'a CacheRequest,
    invalidations: &'a Invalidations,
    /// The epoch at which it arrived. Nothing that was purged by then may answer it.
    began: Epoch,
    /// Some response for this URL, which tells what the URL varies on.
    sibling: Option<Arc<Head>>,
    /// A flight with credentials got a private response, which says nothing about this request.
    avoids_credentials: bool,
    /// The same, for a flight that a HEAD led.
    avoids_heads: bool,
    /// It has waited for a client that the origin refused. The next refusal is likely for all.
    has_seen_a_refusal: bool,
}

/// What a waiter does once its flight has a result.
pub(super) enum Waited {
    Response(Box<CacheResponse>),
    /// Look again, and join or lead a flight that suits it better.
    Regroup,
    FetchPrivately,
}

impl<'a> Waiter<'a> {
    pub fn new(request: &'a CacheRequest, invalidations: &'a Invalidations) -> Self {
        Self {
            request,
            invalidations,
            began: invalidations.epoch(),
            sibling: None,
            avoids_credentials: false,
            avoids_heads: false,
            has_seen_a_refusal: false,
        }
    }

    /// Learns from a lookup what the URL varies on.
    pub fn note(&mut self, found: &Lookup) {
        match found {
            Lookup::Copy(copy) => self.sibling = Some(Arc::clone(&copy.head)),
            Lookup::OtherVariant(head) => self.sibling = Some(Arc::clone(head)),
            Lookup::Nothing => {}
        }
    }

    /// Whether a flight is worth joining, as far as can be told yet.
    pub fn may_join(&self, flight: &Flight, now: Instant) -> bool {
        let (mine, theirs) = (self.request, &flight.request);
        // It may have begun before a reload.
        if mine.stamp().url.shape != theirs.stamp().url.shape {
            return false;
        }
        match flight.result() {
            Some(FlightResult::Shared { head, .. }) => {
                return self.may_use(flight, head, None, now);
            }
            Some(_) => return false,
            None => {}
        }
        let same_variant =
            |head: &Arc<Head>| head.variant.same_choice(&mine.headers, &theirs.headers);
        // A refresh waits for the origin, past copies above that could answer at once.
        let is_a_detour = theirs.refresh && !mine.refresh && flight.rank != Rank::ROOT;
        let validity = || (self.invalidations).validity(mine.key.schemeless(), &[], flight.born);
        !is_a_detour
            && mine.has_authorization_of(theirs)
            && self.sibling.as_ref().is_none_or(same_variant)
            && !(self.avoids_credentials && theirs.has_credentials)
            && !(self.avoids_heads && theirs.is_head())
            && (self.began <= flight.born || validity() == Validity::Valid)
    }

    /// `None` if the flight takes long, and its response may turn out to be personal. An anonymous
    /// crowd waits on, and so does any for a URL that has been shared. Most visitors have some
    /// cookie, so only a few of those leave until their responses show that the URL `passes`.
    pub async fn wait(
        &mut self,
        flight: &Flight,
        passes: impl Fn(Instant) -> bool,
    ) -> Option<FlightResult> {
        let may_be_personal = self.request.has_credentials || flight.request.has_credentials;
        if self.sibling.is_some() || !may_be_personal || Slice::of(&self.request.key).is_some() {
            return Some(flight.wait().await);
        }
        let mut until = flight.began + PATIENCE;
        loop {
            if let Ok(result) = tokio::time::timeout_at(until.into(), flight.wait()).await {
                return Some(result);
            }
            let now = clock::now();
            if !self.request.has_credentials || passes(now) || flight.lets_one_leave() {
                self.avoids_credentials = true;
                return None;
            }
            until = now + LOOK_AGAIN;
        }
    }

    /// Acts on the `result` of a flight, which it joined before that was known if `early`. `read`
    /// gives the flight's body.
    pub fn take(
        &mut self,
        flight: &Flight,
        result: FlightResult,
        early: bool,
        read: impl FnOnce(&Arc<Head>) -> Body,
        now: Instant,
    ) -> Waited {
        if self.may_fare_better(&flight.request, &result) {
            return Waited::Regroup;
        }
        let content = match result {
            FlightResult::Shared {
                head,
                stale_reason,
                report,
                trail,
            } => {
                let stale_reason = stale_reason.filter(|_| early);
                if self.may_use(flight, &head, stale_reason, now) {
                    let mut shared = Shared::new(Arc::clone(&head), read(&head));
                    shared.stale_reason = stale_reason;
                    let response = CacheResponse::new(Content::Shared(shared), report);
                    return Waited::Response(Box::new(CacheResponse { trail, ..response }));
                }
                if head.is_validated_at_every_use() {
                    return Waited::FetchPrivately;
                }
                self.sibling = Some(head);
                return Waited::Regroup;
            }
            FlightResult::Unshareable(withheld) => Content::Withheld(withheld),
            FlightResult::Refused(refusal) => Content::Withheld(Withheld {
                refusal,
                scope: None,
            }),
            FlightResult::ErrorPage(page) => page.content_for(self.request),
            FlightResult::Failed(failure) => Content::Failed(failure),
        };
        Waited::Response(Box::new(CacheResponse::new(content, Report::default())))
    }

    /// A waiter gets only what a stored copy could have served it.
    fn may_use(
        &self,
        flight: &Flight,
        head: &Head,
        stale_reason: Option<StaleReason>,
        now: Instant,
    ) -> bool {
        let request = self.request;
        // A request that began before a purge may still get the old response.
        let is_unpurged = self.began <= flight.born
            || head.validity(&request.key, self.invalidations, now) == Validity::Valid;
        let is_usable = match (request.usability(head, now), stale_reason) {
            (Usability::Fresh | Usability::Tolerated | Usability::WhileRevalidating, _) => true,
            (Usability::Stale, Some(StaleReason::JustFetched)) => true,
            (_, Some(StaleReason::OriginFailed)) => request.tolerates_on_error(head, now),
            _ => false,
        };
        is_unpurged && is_usable && head.variant.matches(&request.headers)
    }

    /// Whether `result` may be due to something that the `leader` has and this request lacks. If so,
    /// it avoids such flights from now on.
    fn may_fare_better(&mut self, leader: &CacheRequest, result: &FlightResult) -> bool {
        let (is_gated, is_first) = (self.request.is_gated(), !self.has_seen_a_refusal);
        let may_be_the_leaders = match result {
            FlightResult::Refused(_) if is_first || is_gated => {
                self.has_seen_a_refusal = true;
                return true;
            }
            // Under `authorize`, the leader may be a stranger who got a login page, or whose
            // credentials made the origin fail.
            FlightResult::Unshareable(_) if is_first && is_gated => {
                self.has_seen_a_refusal = true;
                return true;
            }
            FlightResult::Failed(Failure::OriginUnavailable | Failure::OriginError) if is_gated => {
                return true;
            }
            FlightResult::Unshareable(withheld) => withheld.scope != Some(Scope::Everyone),
            FlightResult::Refused(_) => true,
            // The origin's own error page could not be passed on.
            FlightResult::Failed(Failure::OriginUnavailable | Failure::OriginError) => true,
            _ => false,
        };
        let credentials = leader.has_credentials && !self.request.has_credentials;
        let head = leader.is_head() && !self.request.is_head();
        self.avoids_credentials |= may_be_the_leaders && credentials;
        self.avoids_heads |= may_be_the_leaders && head;
        may_be_the_leaders && (credentials || head)
    }
}
