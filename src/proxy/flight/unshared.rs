//! What follows from an answer that cannot be stored: for those who waited for it, for the URL's
//! next requests, and for the copy that it was to replace.

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use http::header::RETRY_AFTER;
use http::{HeaderValue, Response};

use super::Landing;
use crate::body::Body;
use crate::message::Scope;
use crate::message::{CacheRequest, CacheResponse, Content, Private, Withheld};
use crate::message::{Failure, Uncached};
use crate::proxy::Proxy;
use crate::semantics::{self, Refusal, Variant};
use crate::store::Stored;

/// What the origin said when it failed. It is not stored, but tells those who waited more than
/// the cache's own page would.
pub(in crate::proxy) struct ErrorPage {
    failure: Failure,
    refusal: Refusal,
    retry_after: Option<HeaderValue>,
    /// `None` if it may be personal, or is large.
    public: Option<(Variant, Response<Bytes>)>,
}

impl ErrorPage {
    /// `None` unless `content` is such a page, and something of it may be passed on.
    pub(super) async fn of(ask: &CacheRequest, content: &mut Content) -> Option<Self> {
        let Content::Private(private) = content else {
            return None;
        };
        let response = &mut private.response;
        let failure = Failure::of_status(response.status())?;
        // Those who waited ask again, without these.
        if ask.has_credentials || (private.as_asked && ask.is_head()) {
            return None;
        }
        let body = match semantics::is_public_error(&ask.headers, response.headers()) {
            true => response.body_mut().gather().await.cloned(),
            false => None,
        };
        let public = body.map(|body| {
            let mut page = Response::new(body);
            *page.status_mut() = response.status();
            *page.headers_mut() = response.headers().clone();
            (Variant::of(&ask.headers, response.headers()), page)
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

impl Proxy {
    /// Sets a marker, or backs off after a failure, and says what to tell the waiters.
    pub(super) fn learn(
        &self,
        ask: &CacheRequest,
        answer: &CacheResponse,
        held: Option<&Arc<Stored>>,
    ) -> Landing {
        let now = Instant::now();
        let landing = match (answer.failure(), &answer.content) {
            (None, Content::Private(private)) => landing_after(ask, private),
            (None, &Content::Withheld(withheld)) => Landing::Unshareable(withheld),
            (failure, _) => Landing::Failed(failure.unwrap_or(Failure::OriginError)),
        };
        if let Landing::Unshareable(Withheld {
            refusal,
            scope: Some(scope),
        }) = landing
        {
            let reason = Uncached::Response(refusal);
            self.markers.set(&ask.key, scope, reason, now);
            if let (Scope::Everyone, Some(superseded)) = (scope, held) {
                self.store.remove(&ask.key, superseded);
            }
        }
        if let Some(copy) = held
            && !ask.wants.only_if_cached()
            && (ask.refresh || matches!(landing, Landing::Failed(_)))
        {
            copy.back_off(now);
        }
        landing
    }
}

/// Whom a private answer speaks for. One client must not switch caching off for others.
fn landing_after(ask: &CacheRequest, private: &Private) -> Landing {
    let (status, refusal) = (private.response.status(), private.refusal);
    let is_about_the_client = refusal == Refusal::RequestNoStore
        || status.is_server_error()
        || private.is_diversion
        || (semantics::is_about_the_request(status) && !semantics::is_partial(status))
        || (semantics::is_partial(status) && !private.as_asked);
    let scope = match ask.has_credentials {
        // Those who wait for these would get the same.
        _ if ask.is_authorized() || refusal == Refusal::Head => None,
        _ if is_about_the_client => return Landing::Refused(refusal),
        true => Some(Scope::WithCredentials),
        false => Some(Scope::Everyone),
    };
    Landing::Unshareable(Withheld { refusal, scope })
}
