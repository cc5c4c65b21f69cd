//! Deciding, once for the whole cluster, whether a response is shared and on what terms.
//!
//! The rules themselves are in [`semantics::assess`], whose refusals `Cache-Status` names.

use std::sync::Arc;
use std::time::{Instant, SystemTime};

use http::{HeaderMap, Response, StatusCode};
use http_body::Body as _;

use super::by_address::vary_by_host;
use super::{Fetched, Fill};
use crate::body::Body;
use crate::cache::{Admission, Upstream};
use crate::message::{Content, Failure, Private, Shared, ShownHost, StaleReason, take_fields};
use crate::origin;
use crate::semantics::{self, Refusal, SLICE, Slices, Storable, Validators};
use crate::store::{Head, Provenance};

/// A response that has begun to arrive is kept whole up to here: hanging up on it wastes what the
/// origin has already put in its socket, which can be a few MiB.
const WORTH_SLICING: u64 = 4 * SLICE;

impl<U: Upstream, A: Admission> Fill<'_, U, A> {
    /// `None` if the response lacks its body and may not be sliced, so that it must be fetched whole
    /// after all.
    pub(super) fn judge(&self, fetched: Fetched, now: Instant) -> Option<Content> {
        let (cache, request) = (self.cache, self.request);
        let (mut response, slices) = (fetched.response, fetched.slices);
        let status = response.status();
        let assessed = self.assess(status, response.headers());
        let may_slice =
            || (assessed.as_ref()).is_ok_and(|it| Slices::suit(it.terms, response.headers()));
        let (may_slice, failure) = (may_slice(), Failure::of_status(status));
        let is_for_one_host = self.host == ShownHost::Client
            || semantics::redirects_to_an_address(status, response.headers(), &request.key);
        // An error page may go to waiters too.
        if is_for_one_host && (assessed.is_ok() || failure.is_some()) {
            vary_by_host(response.headers_mut());
        }
        let storable = match assessed {
            _ if slices.is_some() && !may_slice => return None,
            Ok(storable) => storable,
            Err(refusal) => {
                origin::allow_silence(&response);
                return Some(self.private(response, refusal, request.original.is_none()));
            }
        };
        // An error page with a lifetime must not displace the copy that is to stand in for it.
        if let Some(failure) = failure
            && (self.held).is_some_and(|copy| request.tolerates_on_error(&copy.head, now))
        {
            return Some(Content::Failed(failure));
        }
        // Nor must a stranger's login page.
        if request.is_gated()
            && slices.is_none()
            && let Some(copy) = self.held
            && semantics::may_ask_for_a_login(response.headers(), &copy.head.fields.to_map())
        {
            let as_asked = request.original.is_none();
            return Some(self.private(response, Refusal::Authorization, as_asked));
        }

        let (mut parts, mut body) = response.into_parts();
        // Under `authorize`, the origin must know the copy's tag.
        let may_retag = !request.is_gated() || Validators::of(&parts.headers).strong().is_some();
        let slices = slices.or_else(|| {
            let length = body.length().filter(|_| may_slice)?;
            let by_range = self.slices_of(status, &parts.headers, length);
            by_range.or_else(|| {
                let in_order = || {
                    Slices::in_order(
                        &mut parts.headers,
                        storable.terms,
                        length,
                        fetched.body_id.0,
                    )
                };
                (may_retag && self.needs_the_disk(status, length)).then(in_order)?
            })
        });
        for sibling in cache.store.copies(&request.key, now) {
            (sibling.head.variant).lend_vary(&request.headers, &mut parts.headers);
        }
        let personal = take_fields(&mut parts.headers, &storable.personal);
        let provenance = Provenance {
            terms: storable.terms,
            body_id: fetched.body_id,
            age: storable.age,
            received: now,
            born: self.born,
        };
        let head = Head::new(&request.headers, status, &parts.headers, provenance);
        let head = Arc::new(head.sliced(slices).fetched_by(&request.headers));
        if slices.is_some() && !body.is_end_stream() {
            let body = std::mem::replace(&mut body, Body::empty());
            cache.cut_into_slices(request, &head, body, self.born, now);
        } else if body.length().is_none() && may_slice && may_retag && self.allows_slices(status) {
            body = self.spilling(&head, body);
        }
        let mut shared = Shared {
            head,
            body,
            personal,
            stale_reason: (!storable.terms.lifetime.is_zero()).then_some(StaleReason::JustFetched),
        };
        if request.is_gated() {
            shared.mark_as_own();
        }
        Some(Content::Shared(shared))
    }

    pub(super) fn assess(
        &self,
        status: StatusCode,
        fields: &HeaderMap,
    ) -> Result<Storable, Refusal> {
        // It may be about the parameters that the key leaves out, or repeat them in `Location`.
        if self.request.sent.is_some() && !status.is_success() {
            return Err(Refusal::Status);
        }
        let (policy, request) = (self.request.policy(), &self.request.headers);
        semantics::assess(
            &policy,
            request,
            status,
            fields,
            self.sent,
            SystemTime::now(),
        )
    }

    pub(super) fn private(
        &self,
        response: Response<Body>,
        refusal: Refusal,
        as_asked: bool,
    ) -> Content {
        let status = response.status();
        let redirects = status.is_redirection() && status != StatusCode::NOT_MODIFIED;
        Content::Private(Private {
            response,
            refusal,
            as_asked,
            is_diversion: redirects && self.held.is_some_and(|copy| copy.head.status.is_success()),
        })
    }

    /// How to slice a whole response of `length` bytes, if it is large and its origin allows it.
    pub(super) fn slices_of(
        &self,
        status: StatusCode,
        fields: &HeaderMap,
        length: u64,
    ) -> Option<Slices> {
        let least = WORTH_SLICING.min(self.cache.largest_body()).max(SLICE);
        let is_worth_it = self.allows_slices(status) && length > least;
        (is_worth_it && !self.ignores_ranges).then(|| Slices::of_whole(fields, length))?
    }

    /// Whether a body is too large for memory, and yet so small that the disk keeps all its slices.
    /// The loss of one could be made good only by fetching them all.
    fn needs_the_disk(&self, status: StatusCode, length: u64) -> bool {
        let room = self.cache.store.disk().map_or(0, |disk| disk.limit() / 2);
        let least = self.cache.largest_body().max(SLICE);
        self.allows_slices(status) && least < length && length <= room
    }

    fn allows_slices(&self, status: StatusCode) -> bool {
        self.may_slice && status == StatusCode::OK
    }
}
