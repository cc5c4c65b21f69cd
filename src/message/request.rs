//! A request for a cacheable URL, in the form that it keeps from hop to hop.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use http::header::{AUTHORIZATION, CACHE_CONTROL, HOST, PRAGMA};
use http::{HeaderMap, HeaderValue};

use super::{Original, ShownHost, Site};
use crate::origin::Endpoint;
use crate::semantics::{self, Key, Policy, SLICE, Usability, Wants};
use crate::site::{Matched, Target};
use crate::store::{Head, Stamp};

/// A GET for a whole response. Ranges and conditions stay at the edge, which applies them.
#[derive(Clone)]
pub(crate) struct CacheRequest {
    pub key: Key,
    /// Set by [`Self::sending`].
    pub sent: Option<Arc<str>>,
    pub site: Arc<Site>,
    pub rules: Matched,
    /// As the origin would get them. `Host` is there only if the client used an address as that.
    pub headers: HeaderMap,
    pub wants: Wants,
    /// Whether the origin may know who is asking: see [`semantics::has_credentials`].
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

impl CacheRequest {
    pub fn new(site: &Arc<Site>, key: Key, headers: HeaderMap) -> Self {
        let rules = site.rules.matching(&Target::of(key.target()));
        Self::under_rules(site, rules, key, headers)
    }

    /// For a caller that knows the `rules` that match the key's path.
    pub fn under_rules(site: &Arc<Site>, rules: Matched, key: Key, headers: HeaderMap) -> Self {
        Self {
            wants: Wants::of(&site.policy, &headers),
            has_credentials: semantics::has_credentials(&headers)
                || site.rules.authorize(rules).is_some(),
            sent: None,
            site: Arc::clone(site),
            rules,
            key,
            headers,
            refresh: false,
            ahead: false,
            offset: 0,
            original: None,
        }
    }

    /// Has the origin get a target with parameters that the key leaves out.
    #[must_use]
    pub fn sending(mut self, sent: Option<Arc<str>>) -> Self {
        let is_signed = |sent: &str| semantics::is_signed(sent, &self.headers);
        self.has_credentials |= sent.as_deref().is_some_and(is_signed);
        Self { sent, ..self }
    }

    /// The target for the origin, before any rewrite.
    pub fn target(&self) -> &str {
        self.sent.as_deref().unwrap_or(self.key.target())
    }

    /// Whether the origin judges each client before it gets a copy.
    pub fn is_gated(&self) -> bool {
        self.site.rules.authorize(self.rules).is_some()
    }

    /// The request for a slice or a compressed form of this one's URL.
    pub fn for_part(&self, key: Key, headers: HeaderMap) -> Arc<Self> {
        Arc::new(Self::under_rules(&self.site, self.rules, key, headers).sending(self.sent.clone()))
    }

    pub fn policy(&self) -> Policy {
        let mut policy = self.site.rules.policy(self.rules, &self.site.policy);
        // A query may be a signature that expires, or ask for something that changes.
        if self.has_query() {
            policy.heuristic_max = Duration::ZERO;
        }
        policy
    }

    pub fn stamp(&self) -> Stamp {
        self.site.stamps.of(self.rules)
    }

    pub fn endpoint(&self) -> Endpoint {
        Endpoint::of(self.key.authority(), self.key.target())
    }

    pub fn has_query(&self) -> bool {
        self.target().contains('?')
    }

    pub fn is_head(&self) -> bool {
        self.original.as_ref().is_some_and(|original| original.head)
    }

    pub fn is_authorized(&self) -> bool {
        self.headers.contains_key(AUTHORIZATION)
    }

    /// Whether it may wait for a fetch that has the `Authorization` of `other`.
    pub fn has_authorization_of(&self, other: &Self) -> bool {
        self.is_gated()
            || self.headers.get_all(AUTHORIZATION) == other.headers.get_all(AUTHORIZATION)
    }

    /// The address that its client used as `Host`: see [`super::ShownHost`].
    pub fn address_as_host(&self) -> Option<&HeaderValue> {
        self.headers.get(HOST)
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
        // Nobody reads a refresh's response. Taking the stale copy lets the nodes above back off.
        (self.refresh || terms.usable_on_error_for(head.age(now), self.wants))
            && (terms.serves_authorized() || !self.is_authorized())
    }

    /// The indices of the slices that its client will read in a row, as far as can be told.
    pub fn slices_wanted(&self) -> Range<u64> {
        let last = match self.original.as_deref().and_then(Original::range) {
            Some(range) => semantics::last_byte_wanted(range),
            None if self.offset > 0 || self.refresh || self.is_head() => 0,
            None => u64::MAX,
        };
        self.offset / SLICE..last.max(self.offset) / SLICE + 1
    }

    /// The request for one slice of the response whose `head` this one got.
    pub fn for_slice(&self, head: &Head, index: u64) -> Option<Arc<Self>> {
        let (varied, fields) = (head.variant.request_fields(), head.fields.to_map());
        let key = head.slices?.key(&self.key, &varied, &fields, index)?;
        let mut headers = self.headers.clone();
        // The client's wishes about freshness were for the head.
        headers.remove(CACHE_CONTROL);
        headers.remove(PRAGMA);
        if ShownHost::of(head) == ShownHost::Key {
            headers.remove(HOST);
        }
        Some(self.for_part(key, headers))
    }
}

/// What a request may do with a response of the right variant.
pub(crate) fn usability(head: &Head, request: &HeaderMap, wants: Wants, now: Instant) -> Usability {
    let terms = head.terms();
    // RFC 9111 would allow it, but a visitor who has signed in expects more than the public page.
    if !terms.serves_authorized() && request.contains_key(AUTHORIZATION) {
        return Usability::Rejected;
    }
    terms.usability(head.age(now), wants)
}
