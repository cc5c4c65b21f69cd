//! Deciding, once for the whole cluster, whether a response is shared and on what terms.

use std::sync::Arc;
use std::time::{Instant, SystemTime};

use http::{HeaderMap, StatusCode};
use http_body::Body as _;

use super::{Fetched, Fill};
use crate::body::Body;
use crate::message::Failure;
use crate::message::{Content, Private, Shared, StaleReason};
use crate::message::{ShownHost, take_fields};
use crate::origin;
use crate::proxy::by_address::vary_by_host;
use crate::semantics::{self, Refusal, SLICE, Slices, Storable};
use crate::store::{Head, Provenance, Stored};

/// A response that has begun to arrive is kept whole up to here: hanging up on it wastes what the
/// origin has already put in its socket, which can be a few MiB.
const WORTH_SLICING: u64 = 4 * SLICE;

impl Fill<'_> {
    /// `None` if the response lacks its body and may not be sliced, so that it must be fetched whole
    /// after all.
    pub(super) fn judge(&self, fetched: Fetched) -> Option<Content> {
        let Self {
            ask,
            proxy,
            held,
            born,
            ..
        } = *self;
        let Fetched {
            mut response,
            body_id,
            slices,
            ..
        } = fetched;
        let (status, now) = (response.status(), Instant::now());
        let verdict = self.assess(status, response.headers());
        let may_slice =
            (verdict.as_ref()).is_ok_and(|it| Slices::suit(it.terms, response.headers()));
        let failure = Failure::of_status(status);
        let is_for_one_host = self.host == ShownHost::Client
            || semantics::redirects_to_an_address(status, response.headers(), &ask.key);
        // An error page may go to waiters too.
        if is_for_one_host && (verdict.is_ok() || failure.is_some()) {
            vary_by_host(response.headers_mut());
        }
        let storable = match verdict {
            _ if slices.is_some() && !may_slice => return None,
            Ok(storable) => storable,
            Err(refusal) => {
                origin::allow_silence(&response);
                let as_asked = ask.original.is_none();
                return Some(Content::Private(Private {
                    response,
                    refusal,
                    as_asked,
                    is_diversion: is_diversion(status, held),
                }));
            }
        };
        // An error page with a lifetime must not displace the copy that is to stand in for it.
        if let Some(failure) = failure
            && held.is_some_and(|copy| ask.tolerates_on_error(&copy.head, now))
        {
            return Some(Content::Failed(failure));
        }

        let (mut parts, mut body) = response.into_parts();
        let slices = slices.or_else(|| {
            let length = body.length().filter(|_| may_slice)?;
            self.slices_of(status, &parts.headers, length)
        });
        for sibling in proxy.store.copies(&ask.key, now) {
            (sibling.head.variant).lend_vary(&ask.headers, &mut parts.headers);
        }
        let personal = take_fields(&mut parts.headers, &storable.personal);
        let provenance = Provenance {
            terms: storable.terms,
            body_id,
            age: storable.age,
            received: now,
            born,
        };
        let head = Head::new(&ask.headers, status, &parts.headers, provenance);
        let head = Arc::new(head.sliced(slices).fetched_by(&ask.headers));
        if slices.is_some() && !body.is_end_stream() {
            proxy.cut_into_slices(
                ask,
                &head,
                std::mem::replace(&mut body, Body::empty()),
                born,
            );
        }
        Some(Content::Shared(Shared {
            head,
            body,
            personal,
            stale_reason: (!storable.terms.lifetime.is_zero()).then_some(StaleReason::JustFetched),
        }))
    }

    pub(super) fn assess(
        &self,
        status: StatusCode,
        response: &HeaderMap,
    ) -> Result<Storable, Refusal> {
        let (policy, request) = (self.ask.policy(), &self.ask.headers);
        semantics::assess(
            &policy,
            request,
            status,
            response,
            self.sent,
            SystemTime::now(),
        )
    }

    /// How to slice a whole response of `length` bytes, if it is large and its origin allows it.
    pub(super) fn slices_of(
        &self,
        status: StatusCode,
        response: &HeaderMap,
        length: u64,
    ) -> Option<Slices> {
        let least = WORTH_SLICING
            .min(self.proxy.flights.largest_body())
            .max(SLICE);
        let is_worth_it = self.may_slice && status == StatusCode::OK && length > least;
        is_worth_it.then(|| Slices::of_whole(response, length))?
    }
}

/// See [`Private::is_diversion`].
pub(super) fn is_diversion(status: StatusCode, held: Option<&Stored>) -> bool {
    (status.is_redirection() && status != StatusCode::NOT_MODIFIED)
        && held.is_some_and(|copy| copy.head.status.is_success())
}
