//! When a copy may be used: fresh (RFC 9111 4.2), stale (RFC 5861) or immutable (RFC 8246).

use std::time::Duration;

use http::HeaderMap;
use serde::{Deserialize, Serialize};

use super::directives::Directives;
use super::wants::Wants;

/// The terms on which a response is stored. The root works them out, and they travel with it.
///
/// The serialised names are part of the peer protocol. Times are in milliseconds, and whatever is
/// missing takes the value that allows least.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Terms {
    /// The age at which it turns stale.
    #[serde(rename = "life", with = "millis")]
    pub lifetime: Duration,
    /// How long after that it may be served while a refresh is under way.
    #[serde(rename = "swr", with = "millis")]
    pub stale_while_revalidate: Duration,
    /// How long after that it may be served in place of an error.
    #[serde(rename = "sie", with = "millis")]
    pub stale_if_error: Duration,
    /// Whether a client or the operator may allow stale use that the origin did not.
    #[serde(rename = "stale")]
    pub may_be_stale: bool,
    /// Whether it may answer a request with `Authorization`.
    #[serde(rename = "auth")]
    pub authorized: bool,
    #[serde(rename = "imm")]
    pub immutable: bool,
}

/// What a copy is good for, to one request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Usability {
    Fresh,
    /// Stale, but within the request's `max-stale`.
    Tolerated,
    /// Stale, but may be served while a refresh is under way.
    WhileRevalidating,
    /// Must be validated first.
    Stale,
    /// Fresh, but the request demands validation.
    Rejected,
}

impl Terms {
    pub(super) fn new(lifetime: Duration, directives: &Directives) -> Self {
        let forbidden =
            directives.no_cache || directives.must_revalidate || directives.proxy_revalidate;
        // `s-maxage` forbids stale use too (RFC 9111 5.2.2.10). But a window stated beside it can
        // only be meant for us, so we take it as an extension that modifies it (5.2.3).
        let window = |stated: Option<Duration>| stated.filter(|_| !forbidden).unwrap_or_default();
        Self {
            lifetime: millis::floor(lifetime),
            stale_while_revalidate: window(directives.stale_while_revalidate),
            stale_if_error: window(directives.stale_if_error),
            // A response that was never fresh may be one user's own page.
            may_be_stale: !forbidden && directives.s_maxage.is_none() && !lifetime.is_zero(),
            authorized: directives.allow_authorized(),
            immutable: directives.immutable,
        }
    }

    /// If `response` was never fresh, removes any stale use that it does not itself allow. Terms
    /// from a peer or from disk may come from an earlier release that allowed more.
    #[must_use]
    pub fn checked_against(self, response: &HeaderMap) -> Self {
        if !self.lifetime.is_zero() {
            return self;
        }
        let own = Self::new(Duration::ZERO, &Directives::of(response));
        Self {
            stale_while_revalidate: self.stale_while_revalidate.min(own.stale_while_revalidate),
            stale_if_error: self.stale_if_error.min(own.stale_if_error),
            may_be_stale: false,
            ..self
        }
    }

    /// Whether the origin wants to be asked for every use, so that no fetch can serve two requests.
    pub fn is_validated_at_every_use(self) -> bool {
        self.usability(Duration::ZERO, Wants::default()) == Usability::Stale
    }

    /// Widens `stale-if-error` for the operator or a client, unless the origin forbade stale use.
    pub(super) fn with_error_window(mut self, window: Duration) -> Self {
        if self.may_be_stale {
            self.stale_if_error = self.stale_if_error.max(millis::floor(window));
        }
        self
    }

    pub fn is_fresh(self, age: Duration) -> bool {
        age < self.lifetime
    }

    /// Whether the copy may stand in for an error.
    pub fn usable_on_error(self, age: Duration) -> bool {
        self.within(self.stale_if_error, age)
    }

    /// As [`Self::usable_on_error`], but also heeds the request's own `stale-if-error`.
    pub fn usable_on_error_for(self, age: Duration, wants: Wants) -> bool {
        self.with_error_window(wants.stale_if_error())
            .usable_on_error(age)
    }

    /// The age past which these terms allow no use without validation.
    pub fn usable_until(self) -> Duration {
        let window = self.stale_while_revalidate.max(self.stale_if_error);
        self.lifetime.saturating_add(window)
    }

    /// The terms after a soft purge at this age. The stale windows count from there.
    #[must_use]
    pub fn expired_at(mut self, age: Duration) -> Self {
        self.lifetime = self.lifetime.min(millis::floor(age));
        self
    }

    /// The terms of a copy that may have been purged: no use of any kind before validation.
    #[must_use]
    pub fn withdrawn(self) -> Self {
        Self {
            authorized: self.authorized,
            ..Self::default()
        }
    }

    /// Whether the copy may answer a request with `Authorization`.
    pub fn serves_authorized(self) -> bool {
        self.authorized
    }

    pub fn usability(self, age: Duration, wants: Wants) -> Usability {
        if self.is_fresh(age) {
            if wants.accepts_fresh(age, self.lifetime - age, self.immutable) {
                Usability::Fresh
            } else {
                Usability::Rejected
            }
        } else if !wants.considers_stale(age) {
            Usability::Stale
        } else if self.within(self.stale_while_revalidate, age) {
            Usability::WhileRevalidating
        } else if self.may_be_stale && wants.tolerates(age - self.lifetime) {
            Usability::Tolerated
        } else {
            Usability::Stale
        }
    }

    fn within(self, window: Duration, age: Duration) -> bool {
        age < self.lifetime.saturating_add(window)
    }
}

mod millis {
    use std::time::Duration;

    use serde::{Deserialize, Deserializer, Serializer};

    fn count(duration: Duration) -> u64 {
        u64::try_from(duration.as_millis()).unwrap_or(u64::MAX)
    }

    /// Rounds down to what the wire carries, so that every node holds equal terms.
    pub fn floor(duration: Duration) -> Duration {
        Duration::from_millis(count(duration))
    }

    pub fn serialize<S: Serializer>(duration: &Duration, out: S) -> Result<S::Ok, S::Error> {
        out.serialize_u64(count(*duration))
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(input: D) -> Result<Duration, D::Error> {
        u64::deserialize(input).map(Duration::from_millis)
    }
}
