//! What follows from an answer that cannot be stored: for those who waited for it, for the URL's
//! next requests, and for the copy that it was to replace.

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use http::{HeaderMap, Response, StatusCode};

use super::Landing;
use crate::proxy::Proxy;
use crate::proxy::ask::{Answer, Ask, Content, Private, Withheld};
use crate::proxy::markers::Scope;
use crate::proxy::report::{Failure, Uncached};
use crate::semantics::{self, Refusal, Variant};
use crate::store::Stored;

/// The origin's own page for a failure. It is not stored, but all who waited for it may have it.
pub(in crate::proxy) struct ErrorPage {
    failure: Failure,
    refusal: Refusal,
    status: StatusCode,
    headers: HeaderMap,
    variant: Variant,
    body: Bytes,
}

impl ErrorPage {
    /// `None` unless `content` is such a page, is small, and cannot be personal.
    pub(super) async fn of(ask: &Ask, content: &mut Content) -> Option<Self> {
        let Content::Private(Private {
            response,
            refusal,
            as_asked,
        }) = content
        else {
            return None;
        };
        let failure = Failure::of_status(response.status())?;
        let lacks_its_body = *as_asked && ask.is_head();
        if lacks_its_body || !semantics::is_public_error(&ask.headers, response.headers()) {
            return None;
        }
        Some(Self {
            failure,
            refusal: *refusal,
            body: response.body_mut().gather().await?.clone(),
            status: response.status(),
            variant: Variant::of(&ask.headers, response.headers()),
            headers: response.headers().clone(),
        })
    }

    pub fn content_for(&self, waiter: &Ask) -> Content {
        if !self.variant.matches(&waiter.headers) {
            return Content::Failed(self.failure);
        }
        let mut response = Response::new(self.body.clone().into());
        *response.status_mut() = self.status;
        *response.headers_mut() = self.headers.clone();
        Content::Private(Private {
            response,
            refusal: self.refusal,
            as_asked: false,
        })
    }
}

impl Proxy {
    /// Sets a marker, or backs off after a failure, and says what to tell the waiters.
    pub(super) fn learn(&self, ask: &Ask, answer: &Answer, held: Option<&Arc<Stored>>) -> Landing {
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
fn landing_after(ask: &Ask, private: &Private) -> Landing {
    let (status, refusal) = (private.response.status(), private.refusal);
    let is_about_the_client = refusal == Refusal::RequestNoStore
        || status.is_server_error()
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
