//! The response to a [`CacheRequest`](super::CacheRequest), and whom it may be given to.

use std::sync::Arc;
use std::time::Instant;

use http::{HeaderMap, HeaderName, HeaderValue, Response};
use serde::{Deserialize, Serialize};

use super::{Detail, Failure, Report, Trail, Uncached};
use crate::body::{Body, SMALL};
use crate::semantics::Refusal;
use crate::store::{Head, Stored};

const OWN: HeaderName = HeaderName::from_static("treering-own");

pub(crate) struct CacheResponse {
    pub content: Content,
    /// What this node did.
    pub report: Report,
    pub trail: Trail,
}

pub(crate) enum Content {
    Shared(Shared),
    Private(Private),
    /// The request waited for a response that was private. Its edge is to ask the origin: were
    /// this node to do it, the waiters at each level below would have to sit out one more fetch.
    Withheld(Withheld),
    Failed(Failure),
}

/// A response that may be stored, and given to other requests.
pub(crate) struct Shared {
    pub head: Arc<Head>,
    pub body: Body,
    /// Fields for the request that caused it, such as a stripped `Set-Cookie`.
    pub personal: HeaderMap,
    pub stale_reason: Option<StaleReason>,
}

/// Why a response serves those who waited for it, even if it is stale.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum StaleReason {
    /// It left the origin while they waited, with a lifetime above zero. Without this allowance,
    /// `max-age=1` would stampede a slow origin.
    JustFetched,
    OriginFailed,
}

/// A response for one request, which is not stored.
pub(crate) struct Private {
    pub response: Response<Body>,
    pub refusal: Refusal,
    /// Whether it answers the client's own method, range and conditions, rather than a fill.
    pub as_asked: bool,
    /// Whether it redirects away from a page that the root holds, as when a bot is challenged.
    pub is_diversion: bool,
}

/// Why a flight's response was for its first request alone.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Withheld {
    pub refusal: Refusal,
    /// The requests that will fare the same.
    pub scope: Option<Scope>,
}

/// The requests for a URL that a hit-for-pass marker applies to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Scope {
    Everyone,
    #[serde(rename = "with-cookie")]
    WithCredentials,
    /// The body is too large to keep, so fetching all of it for a range would be a waste.
    Ranges,
    /// Its slices have failed, so it is fetched whole.
    Slices,
}

impl CacheResponse {
    pub fn new(content: Content, mut report: Report) -> Self {
        match content {
            Content::Shared(_) => {}
            Content::Private(Private { refusal, .. })
            | Content::Withheld(Withheld { refusal, .. }) => {
                report.detail = Some(Detail::Uncached(Uncached::Response(refusal)));
            }
            Content::Failed(failure) => report.detail = Some(Detail::Failed(failure)),
        }
        Self {
            content,
            report,
            trail: Trail::default(),
        }
    }

    pub fn failed(failure: Failure) -> Self {
        Self::new(Content::Failed(failure), Report::default())
    }

    /// A response from the store; `detail` says why, if the copy is stale.
    pub fn stored(copy: &Stored, detail: Option<Detail>, now: Instant) -> Self {
        copy.count_hit();
        let mut shared = Shared::new(Arc::clone(&copy.head), copy.body.clone().into());
        if detail == Some(Detail::StaleIfError) {
            shared.stale_reason = Some(StaleReason::OriginFailed);
        }
        let report = Report {
            ttl: Some(copy.head.ttl(now)),
            detail,
            ..Report::default()
        };
        Self::new(Content::Shared(shared), report)
    }

    pub fn is_sliced(&self) -> bool {
        matches!(&self.content, Content::Shared(shared) if shared.head.slices.is_some())
    }

    /// Why the origin gave nothing of use, if it did not.
    pub fn failure(&self) -> Option<Failure> {
        match &self.content {
            Content::Shared(_) | Content::Withheld(_) => None,
            Content::Private(private) => Failure::of_status(private.response.status()),
            Content::Failed(failure) => Some(*failure),
        }
    }
}

impl Shared {
    pub fn new(head: Arc<Head>, body: Body) -> Self {
        Self {
            head,
            body,
            personal: HeaderMap::new(),
            stale_reason: None,
        }
    }

    /// Says that the origin gave it for this very request. As a `personal` field, the mark crosses
    /// links, and reaches neither waiters nor the store.
    pub fn mark_as_own(&mut self) {
        self.personal.insert(OWN, HeaderValue::from_static("?1"));
    }

    pub fn take_own_mark(&mut self) -> bool {
        self.personal.remove(OWN).is_some()
    }
}

impl Private {
    pub fn is_small(&self) -> bool {
        (self.response.body().length()).is_some_and(|length| length <= SMALL)
    }

    /// Whether it can wait unread, to be sent if a second request for the URL fails. An origin
    /// with one thread would not answer that while it waits to write a large body.
    pub fn is_worth_keeping(&self) -> bool {
        self.response.status().as_u16() < 400 && self.is_small()
    }
}

/// Moves the fields called `names` into a map of their own.
pub(crate) fn take_fields(headers: &mut HeaderMap, names: &[HeaderName]) -> HeaderMap {
    let mut taken = HeaderMap::new();
    for name in names {
        for value in headers.get_all(name) {
            taken.append(name, value.clone());
        }
        headers.remove(name);
    }
    taken
}
