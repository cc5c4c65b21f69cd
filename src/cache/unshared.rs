//! What follows from a response that cannot be stored: for those who waited for it, for the URL's
//! next requests, and for the copy that it was to replace.

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use http::header::RETRY_AFTER;
use http::{HeaderValue, Response};

use super::Cache;
use super::flight::FlightResult;
use crate::body::Body;
use crate::message::{
    CacheRequest, CacheResponse, Content, Failure, Private, Scope, Uncached, Withheld,
};
use crate::semantics::{self, Refusal, Variant};
use crate::store::Stored;

/// What the origin said when it failed. It is not stored, but tells those who waited more than
/// the cache's own page would.
pub(super) struct ErrorPage {
    failure: Failure,
    refusal: Refusal,
    retry_after: Option<HeaderValue>,
    /// `None` if it may be personal, or is large.
    public: Option<(Variant, Response<Bytes>)>,
}

impl ErrorPage {
    /// `None` unless `content` is such a page, and something of it may be passed on.
    pub async fn of(request: &CacheRequest, content: &mut Content) -> Option<Self> {
        let Content::Private(private) = content else {
            return None;
        };
        let response = &mut private.response;
        let failure = Failure::of_status(response.status())?;
        // Those who waited ask again, without these.
        if request.has_credentials || (private.as_asked && request.is_head()) {
            return None;
        }
        let body = match semantics::is_public_error(&request.headers, response.headers()) {
            true => response.body_mut().gather().await.cloned(),
            false => None,
        };
        let public = body.map(|body| {
            let mut page = Response::new(body);
            *page.status_mut() = response.status();
            *page.headers_mut() = response.headers().clone();
            (Variant::of(&request.headers, response.headers()), page)
        });
        let retry_after = response.headers().get(RETRY_AFTER).cloned();
        (public.is_some() || retry_after.is_some()).then_some(Self {
            failure,
            refusal: private.refusal,
            retry_after,
            public,
        })
    }

    pub fn content_for(&self, waiter: &CacheRequest) -> Content {
        let response = match (&self.public, &self.retry_after) {
            (Some((variant, page)), _) if variant.matches(&waiter.headers) => {
                page.clone().map(Body::from)
            }
            (_, Some(pause)) => {
                let mut own = self.failure.response();
                own.headers_mut().insert(RETRY_AFTER, pause.clone());
                own
            }
            _ => return Content::Failed(self.failure),
        };
        Content::Private(Private {
            response,
            refusal: self.refusal,
            as_asked: false,
            is_diversion: false,
        })
    }
}

impl<U, A> Cache<U, A> {
    /// Sets a hit-for-pass marker, or backs off after a failure. Returns what to tell the waiters.
    pub(super) fn note_unshared(
        &self,
        request: &CacheRequest,
        response: &CacheResponse,
        held: Option<&Arc<Stored>>,
        now: Instant,
    ) -> FlightResult {
        let result = match (response.failure(), &response.content) {
            (None, Content::Private(private)) => result_of(request, private),
            (None, &Content::Withheld(withheld)) => FlightResult::Unshareable(withheld),
            (failure, _) => FlightResult::Failed(failure.unwrap_or(Failure::OriginError)),
        };
        if let FlightResult::Unshareable(Withheld {
            refusal,
            scope: Some(scope),
        }) = result
        {
            let reason = Uncached::Response(refusal);
            self.hit_for_pass.set(&request.key, scope, reason, now);
            if let (Scope::Everyone, Some(superseded)) = (scope, held) {
                self.store.remove(&request.key, superseded);
            }
        }
        let has_failed = matches!(result, FlightResult::Failed(_));
        if let Some(copy) = held
            && !request.wants.only_if_cached()
            && (request.refresh || has_failed)
        {
            copy.back_off(has_failed, now);
        }
        result
    }
}

/// Which other requests a private response says something about. One client must not switch caching off for others.
fn result_of(request: &CacheRequest, private: &Private) -> FlightResult {
    let (status, refusal) = (private.response.status(), private.refusal);
    let is_about_the_client = refusal == Refusal::RequestNoStore
        || status.is_server_error()
        || private.is_diversion
        || (semantics::is_about_the_request(status) && !semantics::is_partial(status))
        || (semantics::is_partial(status) && !private.as_asked);
    let scope = match request.has_credentials {
        _ if !status.is_success() && (request.is_gated() || request.sent.is_some()) => {
            return FlightResult::Refused(refusal);
        }
        // A stranger may have got a page that asks for a login.
        _ if request.is_gated() => None,
        // Those who wait for these would get the same.
        _ if request.is_authorized() || refusal == Refusal::Head => None,
        _ if is_about_the_client => return FlightResult::Refused(refusal),
        true => Some(Scope::WithCredentials),
        false => Some(Scope::Everyone),
    };
    FlightResult::Unshareable(Withheld { refusal, scope })
}
