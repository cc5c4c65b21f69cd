//! Lifetimes that an operator's rules put in place of the origin's.

use std::time::{Duration, SystemTime};

use http::header::{AUTHORIZATION, SET_COOKIE};
use http::{HeaderMap, StatusCode};

use super::directives::Directives;
use super::freshness::explicit_lifetime;
use super::storable::check_anonymous;
use super::{Policy, SetCookie};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Overrides {
    /// Whatever the origin states.
    pub lifetime: Option<Duration>,
    /// Where it states none.
    pub default_lifetime: Option<Duration>,
    pub not_found_lifetime: Option<Duration>,
    pub stale_while_revalidate: Option<Duration>,
    /// Disregard `private` and `no-store`.
    pub make_public: bool,
    /// The origin judges each client before it gets a copy, so one may be kept though it is personal.
    pub authorize: bool,
}

impl Overrides {
    pub(super) fn lifetime_of(self, status: StatusCode, is_stated: bool) -> Option<Duration> {
        match status.as_u16() {
            200 | 203 | 204 | 300 | 301 | 308 => self
                .lifetime
                .or(self.default_lifetime.filter(|_| !is_stated)),
            404 | 410 => self.not_found_lifetime,
            _ => None,
        }
    }
}

/// Whether a response may be meant for one visitor, so that no rule may widen its caching: it says
/// so, or it answers credentials and the origin did not itself give it a lifetime to be shared for.
pub fn is_personal(
    policy: &Policy,
    request: &HeaderMap,
    response: &HeaderMap,
    received: SystemTime,
) -> bool {
    let directives = Directives::of(response);
    let is_shared = !directives.no_cache
        && explicit_lifetime(&directives, response, received).is_some_and(|life| !life.is_zero());
    forbids_sharing(policy, response)
        || (policy.set_cookie == SetCookie::Pass && response.contains_key(SET_COOKIE))
        || (request.contains_key(AUTHORIZATION) && !directives.allow_authorized())
        || (!is_shared && check_anonymous(policy, request).is_err())
}

/// Whether a response says `private` or `no-store`, and no rule overrules it.
pub fn forbids_sharing(policy: &Policy, response: &HeaderMap) -> bool {
    let directives = Directives::of(response);
    let Overrides {
        make_public,
        authorize,
        ..
    } = policy.overrides;
    ((directives.private && !authorize) || directives.no_store) && !make_public
}
