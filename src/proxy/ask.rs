//! A request for a cacheable URL, and its answer, in the form that they keep from hop to hop.

use std::sync::Arc;
use std::time::{Duration, Instant};

use http::header::AUTHORIZATION;
use http::{HeaderMap, Response};
use serde::{Deserialize, Serialize};

use super::markers::Scope;
use super::original::Original;
use super::report::{Detail, Failure, Report, Uncached};
use super::settings::Site;
use crate::body::{Body, SMALL};
use crate::placement::KeyHash;
use crate::semantics::{Key, Policy, Refusal, Usability, Wants};
use crate::site::Matched;
use crate::store::{Head, Stored};

/// A GET for a whole response. Ranges and conditions stay at the edge, which applies them.
#[derive(Clone)]
pub(super) struct Ask {
    pub key: Key,
    pub hash: KeyHash,
    pub site: Arc<Site>,
    pub rules: Matched,
    /// As the origin would get them. `Host` is there only if the client used an address as that.
    pub headers: HeaderMap,
    pub wants: Wants,
    /// Whether the origin may know who is asking: see [`crate::semantics::has_credentials`].
    pub has_credentials: bool,
    /// A background refresh, which stale-while-revalidate must not answer.
    pub refresh: bool,
    /// A refresh ahead of expiry, which a copy that is about to expire must not answer either.
    pub ahead: bool,
    /// Where the client's range begins. If the URL is cold, the root starts with that slice.
    pub offset: u64,
    /// Set if the client asked for something other than this.
    pub original: Option<Arc<Original>>,
}

impl Ask {
    pub fn policy(&self) -> Policy {
        let mut policy = self.site.rules.policy(self.rules, &self.site.policy);
        // A query may be a signature that expires, or ask for something that changes.
        if self.key.target().contains('?') {
            policy.heuristic_max = Duration::ZERO;
        }
        policy
    }

    pub fn is_head(&self) -> bool {
        self.original.as_ref().is_some_and(|original| original.head)
    }

    pub fn is_authorized(&self) -> bool {
        self.headers.contains_key(AUTHORIZATION)
    }

    pub fn has_authorization_of(&self, other: &Self) -> bool {
        self.headers.get_all(AUTHORIZATION) == other.headers.get_all(AUTHORIZATION)
    }

    pub fn usability(&self, head: &Head, now: Instant) -> Usability {
        match usability(head, &self.headers, self.wants, now) {
            Usability::WhileRevalidating if self.refresh => Usability::Stale,
            Usability::Fresh if self.ahead && head.is_expiring(now) => Usability::Stale,
            usability => usability,
        }
    }

    /// Whether `head` may stand in for an origin that fails.
    pub fn tolerates_on_error(&self, head: &Head, now: Instant) -> bool {
        let terms = head.terms();
        // Nobody reads a refresh's answer, and so it heeds the back-off of the nodes above.
        (self.refresh || terms.usable_on_error_for(head.age(now), self.wants))
            && (terms.serves_authorized() || !self.is_authorized())
    }
}

/// What a request may do with a response of the right variant.
pub(super) fn usability(head: &Head, request: &HeaderMap, wants: Wants, now: Instant) -> Usability {
    let terms = head.terms();
    // RFC 9111 would allow it, but a visitor who has signed in expects more than the public page.
    if !terms.serves_authorized() && request.contains_key(AUTHORIZATION) {
        return Usability::Rejected;
    }
    terms.usability(head.age(now), wants)
}

pub(super) struct Answer {
    pub content: Content,
    /// What this node did.
    pub report: Report,
    pub above: Above,
}

/// The part of an answer's way that lay beyond this node.
#[derive(Clone, Default)]
pub(super) struct Above {
    /// Their `Cache-Status` entries, the farthest first.
    pub entries: String,
    pub hops: u32,
}

pub(super) enum Content {
    Shared(Shared),
    Private(Private),
    /// The request waited for an answer that was private. Its edge is to ask the origin: were this
    /// node to do it, the waiters at each level below would have to sit out one more fetch.
    Withheld(Withheld),
    Failed(Failure),
}

/// A response for one request, which is not stored.
pub(super) struct Private {
    pub response: Response<Body>,
    pub refusal: Refusal,
    /// Whether it answers the client's own method, range and conditions, rather than a fill.
    pub as_asked: bool,
    /// Whether it redirects away from a page that the root holds, as when a bot is challenged.
    pub is_diversion: bool,
}

impl Private {
    pub fn is_small(&self) -> bool {
        (self.response.body().length()).is_some_and(|length| length <= SMALL)
    }

    /// Whether it can wait unread, to be sent if a second request for the URL fails.
    pub fn is_worth_keeping(&self) -> bool {
        self.response.status().as_u16() < 400 && self.is_small()
    }
}

/// Why a flight's answer was for its first request alone.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Withheld {
    pub refusal: Refusal,
    /// The requests that will fare the same.
    pub scope: Option<Scope>,
}

pub(super) struct Shared {
    pub head: Arc<Head>,
    pub body: Body,
    /// Fields for the request that caused it, such as a stripped `Set-Cookie`.
    pub personal: HeaderMap,
    pub excuse: Option<Excuse>,
}

/// Why an answer serves those who waited for it, even if it is stale.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Excuse {
    /// It left the origin while they waited, with a lifetime above zero. Without this allowance,
    /// `max-age=1` would stampede a slow origin.
    JustFetched,
    OriginFailed,
}

impl Shared {
    pub fn new(head: Arc<Head>, body: Body) -> Self {
        Self {
            head,
            body,
            personal: HeaderMap::new(),
            excuse: None,
        }
    }
}

impl Answer {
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
            above: Above::default(),
        }
    }

    pub fn failed(failure: Failure) -> Self {
        Self::new(Content::Failed(failure), Report::default())
    }

    /// An answer from the store; `detail` says why, if the copy is stale.
    pub fn stored(copy: &Stored, detail: Option<Detail>, now: Instant) -> Self {
        copy.count_hit();
        let mut shared = Shared::new(Arc::clone(&copy.head), copy.body.clone().into());
        if detail == Some(Detail::StaleIfError) {
            shared.excuse = Some(Excuse::OriginFailed);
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
