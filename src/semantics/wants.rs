//! What a request asks of a cache (RFC 9111 5.2.1).

use std::time::Duration;

use http::HeaderMap;
use http::header::{CACHE_CONTROL, PRAGMA};

use super::directives::Directive;
use super::fields::has_token;
use super::storable::Policy;

/// The directives of a request, less those that the policy ignores.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Wants {
    no_cache: bool,
    only_if_cached: bool,
    max_age: Option<Duration>,
    min_fresh: Option<Duration>,
    max_stale: Option<Duration>,
    stale_if_error: Option<Duration>,
}

impl Wants {
    pub fn of(policy: &Policy, request: &HeaderMap) -> Self {
        let mut wants = Self::default();
        if request.contains_key(CACHE_CONTROL) {
            for directive in Directive::all(request) {
                wants.add_harmless(directive);
                if policy.client_reload {
                    wants.add_demand(directive);
                }
            }
        } else if policy.client_reload {
            wants.no_cache = has_token(request, PRAGMA, "no-cache");
        }
        wants
    }

    /// Adds the directives that apply under any policy.
    fn add_harmless(&mut self, directive: Directive<'_>) {
        if directive.is("only-if-cached") {
            self.only_if_cached = true;
        } else if directive.is("stale-if-error") {
            self.stale_if_error = self.stale_if_error.or(directive.seconds());
        }
    }

    /// The directives by which a client, rather than the origin, says what is fresh enough.
    fn add_demand(&mut self, directive: Directive<'_>) {
        if directive.is("no-cache") {
            self.no_cache = true;
        } else if directive.is("max-age") {
            self.max_age = self.max_age.or(directive.seconds());
        } else if directive.is("min-fresh") {
            self.min_fresh = self.min_fresh.or(directive.seconds());
        } else if directive.is("max-stale") {
            let unlimited = directive.argument.is_none().then_some(Duration::MAX);
            self.max_stale = self.max_stale.or(unlimited).or(directive.seconds());
        }
    }

    /// Whether the client would rather have a 504 than a fetch.
    pub fn only_if_cached(self) -> bool {
        self.only_if_cached
    }

    pub(super) fn stale_if_error(self) -> Duration {
        self.stale_if_error.unwrap_or_default()
    }

    /// A reload (`max-age`) spares an immutable copy; a forced one (`no-cache`) does not
    /// (RFC 8246 2).
    pub(super) fn accepts_fresh(self, age: Duration, left: Duration, immutable: bool) -> bool {
        !self.no_cache
            && (immutable || self.young_enough(age))
            && self.min_fresh.is_none_or(|least| left >= least)
    }

    /// `max-age` asks for a fresh copy, unless `max-stale` comes with it (5.2.1.1).
    pub(super) fn considers_stale(self, age: Duration) -> bool {
        !self.no_cache
            && self.min_fresh.is_none()
            && self.young_enough(age)
            && (self.max_age.is_none() || self.max_stale.is_some())
    }

    pub(super) fn tolerates(self, stale_for: Duration) -> bool {
        self.max_stale.is_some_and(|most| stale_for <= most)
    }

    fn young_enough(self, age: Duration) -> bool {
        self.max_age.is_none_or(|most| age < most)
    }
}
