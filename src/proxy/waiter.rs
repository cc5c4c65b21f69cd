//! Waiting on another request's flight: which to join, and whether its answer will do.

use std::sync::Arc;
use std::time::Instant;

use super::Proxy;
use super::flight::{Flight, Landing, Ticket};
use crate::message::Rank;
use crate::message::Scope;
use crate::message::{CacheRequest, CacheResponse, Content, Shared, StaleReason, Withheld};
use crate::message::{Failure, Forward, Report};
use crate::metrics::Counted;
use crate::semantics::Usability;
use crate::store::Head;
use crate::store::invalidation::{Epoch, Validity};

/// A request, and what it has learnt about which flights to join.
pub(super) struct Waiter<'a> {
    pub ask: &'a CacheRequest,
    /// The marks applied when it arrived. Nothing that they purged may answer it.
    pub began: Epoch,
    /// Some response for this URL, which tells what the URL varies on.
    pub sibling: Option<Arc<Head>>,
    /// A flight with credentials brought a private answer, which says nothing about this request.
    shuns_credentials: bool,
    /// So did one for a HEAD.
    shuns_heads: bool,
    /// It has waited for a client that the origin turned away. The next refusal is likely for all.
    has_seen_a_refusal: bool,
}

impl<'a> Waiter<'a> {
    pub fn new(ask: &'a CacheRequest, began: Epoch) -> Self {
        Self {
            ask,
            began,
            sibling: None,
            shuns_credentials: false,
            shuns_heads: false,
            has_seen_a_refusal: false,
        }
    }

    /// Whether it may fare better than the request that led a flight to this `landing`. It then
    /// avoids flights that would end alike.
    fn hopes_for_better(&mut self, leader: &CacheRequest, landing: &Landing) -> bool {
        let may_be_the_leaders = match landing {
            Landing::Refused(_) if !self.has_seen_a_refusal => {
                self.has_seen_a_refusal = true;
                return true;
            }
            Landing::Unshareable(withheld) => withheld.scope != Some(Scope::Everyone),
            Landing::Refused(_) => true,
            // The origin's own error page could not be passed on.
            Landing::Failed(Failure::OriginUnavailable | Failure::OriginError) => true,
            Landing::Failed(_) | Landing::ErrorPage(_) | Landing::Shared { .. } => false,
        };
        let credentials = may_be_the_leaders && leader.has_credentials && !self.ask.has_credentials;
        let head = may_be_the_leaders && leader.is_head() && !self.ask.is_head();
        self.shuns_credentials |= credentials;
        self.shuns_heads |= head;
        credentials || head
    }
}

/// What a waiter does once its flight has landed.
pub(super) enum Next {
    Answer(Box<CacheResponse>),
    /// Look again, and join or start a flight that suits it better.
    Regroup,
    /// Climb the tree by itself.
    Alone,
}

impl Proxy {
    /// Whether a flight is worth joining, as far as can be told yet.
    pub(super) fn suits(&self, waiter: &Waiter, flight: &Flight, now: Instant) -> bool {
        let (mine, theirs) = (waiter.ask, &flight.ask);
        match flight.landing() {
            Some(Landing::Shared { head, .. }) => self.fits(waiter, flight, &head, None, now),
            Some(_) => false,
            None => {
                let same_variant =
                    |head: &Arc<Head>| head.variant.same_choice(&mine.headers, &theirs.headers);
                // A refresh waits for the origin, past copies above that could answer at once.
                let detour = theirs.refresh && !mine.refresh && flight.rank != Rank::ROOT;
                !detour
                    && mine.has_authorization_of(theirs)
                    && waiter.sibling.as_ref().is_none_or(same_variant)
                    && !(waiter.shuns_credentials && theirs.has_credentials)
                    && !(waiter.shuns_heads && theirs.is_head())
                    && (waiter.began <= flight.born
                        || self.marks.validity(mine.key.schemeless(), &[], flight.born)
                            == Validity::Valid)
            }
        }
    }

    /// Sharing is storing: a waiter gets only what a cache could have served it.
    fn fits(
        &self,
        waiter: &Waiter,
        flight: &Flight,
        head: &Head,
        stale_reason: Option<StaleReason>,
        now: Instant,
    ) -> bool {
        let ask = waiter.ask;
        // A purge that came after this request began makes it no promise.
        let unpurged = waiter.began <= flight.born
            || head.validity(&ask.key, &self.marks, now) == Validity::Valid;
        let usable = match (ask.usability(head, now), stale_reason) {
            (Usability::Fresh | Usability::Tolerated | Usability::WhileRevalidating, _) => true,
            (Usability::Stale, Some(StaleReason::JustFetched)) => true,
            (_, Some(StaleReason::OriginFailed)) => ask.tolerates_on_error(head, now),
            _ => false,
        };
        unpurged && usable && head.variant.matches(&ask.headers)
    }

    pub(super) async fn wait(
        self: &Arc<Self>,
        waiter: &mut Waiter<'_>,
        Ticket { flight, reader }: Ticket,
        early: bool,
        forward: Forward,
    ) -> Next {
        let counted = Counted::new(&self.instruments.waiters);
        let landing = flight.landed().await;
        drop(counted);
        let collapsed = |report| Report {
            forward: Some(forward),
            collapsed: true,
            ..report
        };
        if waiter.hopes_for_better(&flight.ask, &landing) {
            return Next::Regroup;
        }
        let content = match landing {
            Landing::Shared {
                head,
                stale_reason,
                report,
                trail,
            } => {
                let stale_reason = stale_reason.filter(|_| early);
                if self.fits(waiter, &flight, &head, stale_reason, Instant::now()) {
                    let body = self.read(&flight.ask, &head, reader);
                    let shared = Shared {
                        stale_reason,
                        ..Shared::new(head, body)
                    };
                    let answer = CacheResponse::new(Content::Shared(shared), collapsed(report));
                    return Next::Answer(Box::new(CacheResponse { trail, ..answer }));
                }
                if head.is_validated_at_every_use() {
                    return Next::Alone;
                }
                waiter.sibling = Some(head);
                return Next::Regroup;
            }
            Landing::Unshareable(withheld) => Content::Withheld(withheld),
            Landing::Refused(refusal) => Content::Withheld(Withheld {
                refusal,
                scope: None,
            }),
            Landing::ErrorPage(page) => page.content_for(waiter.ask),
            Landing::Failed(failure) => Content::Failed(failure),
        };
        Next::Answer(Box::new(CacheResponse::new(
            content,
            collapsed(Report::default()),
        )))
    }
}
