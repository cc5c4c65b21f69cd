//! How long a response lives, and how old it is when it arrives (RFC 9111 4.2).

use std::time::{Duration, SystemTime};

use http::HeaderMap;
use http::header::{AGE, CACHE_CONTROL, DATE, EXPIRES, HeaderName, LAST_MODIFIED, PRAGMA};

use super::date::parse_date;
use super::directives::Directives;
use super::fields::has_token;
use super::syntax::{LONGEST, delta_seconds, members, sole};

/// The lifetime that the origin states, if any (4.2.1).
pub(super) fn explicit_lifetime(
    directives: &Directives,
    response: &HeaderMap,
    received: SystemTime,
) -> Option<Duration> {
    if let Some(lifetime) = directives.s_maxage.or(directives.max_age) {
        return Some(lifetime);
    }
    if directives.targeted || !response.contains_key(EXPIRES) {
        return None;
    }
    let generated = date_in(response, DATE).unwrap_or(received);
    // An invalid or repeated `Expires` has already passed (5.3).
    let expires = date_in(response, EXPIRES).unwrap_or(generated);
    Some(between(generated, expires))
}

/// A tenth of the time since the last change (4.2.2).
pub(super) fn heuristic_lifetime(response: &HeaderMap, received: SystemTime) -> Duration {
    // `Pragma` binds nobody in a response (5.4), but it is reason enough not to guess.
    if !response.contains_key(CACHE_CONTROL) && has_token(response, PRAGMA, "no-cache") {
        return Duration::ZERO;
    }
    let generated = date_in(response, DATE).unwrap_or(received);
    let modified = date_in(response, LAST_MODIFIED).unwrap_or(generated);
    Duration::from_secs(between(modified, generated).as_secs() / 10)
}

/// The corrected age (4.2.3). The apparent age, by `Date`, is left out: it is as wrong as the
/// origin's clock, and every cache that holds a response states `Age`.
pub(super) fn initial_age(
    response: &HeaderMap,
    sent: SystemTime,
    received: SystemTime,
) -> Duration {
    // Of several values the first counts, and an invalid one is ignored (5.1).
    let stated = members(response, AGE).next().and_then(delta_seconds);
    (stated.unwrap_or_default() + between(sent, received)).min(LONGEST)
}

pub(super) fn date_in(fields: &HeaderMap, name: HeaderName) -> Option<SystemTime> {
    parse_date(sole(fields, name)?)
}

fn between(earlier: SystemTime, later: SystemTime) -> Duration {
    later
        .duration_since(earlier)
        .unwrap_or_default()
        .min(LONGEST)
}
