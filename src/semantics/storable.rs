//! Whether a response may be stored, and so shared (RFC 9111 3).

use std::time::{Duration, SystemTime};

use http::header::{AUTHORIZATION, CONTENT_TYPE, COOKIE, SET_COOKIE};
use http::{HeaderMap, HeaderName, StatusCode};
use serde::{Deserialize, Serialize};

use super::credentials::{has_credentials, has_credentials_beside_cookies};
use super::dialects::Dialect;
use super::directives::{Directive, Directives};
use super::freshness::{explicit_lifetime, heuristic_lifetime, initial_age};
use super::overrides::{Overrides, is_personal};
use super::syntax::{lines, without_parameters};
use super::terms::Terms;
use super::validators::Validators;
use super::vary::varied_names;

/// The lifetime of a copy under `authorize` that has none. Each check validates it as well.
const CHECKED_AT_EACH_USE: Duration = Duration::from_secs(24 * 60 * 60);

/// What becomes of a response that has `Set-Cookie`.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, Hash, strum::IntoStaticStr, strum::VariantArray,
)]
#[strum(serialize_all = "lowercase")]
pub enum SetCookie {
    /// Never stored or shared.
    #[default]
    Pass,
    /// Stored without the field, which goes to the first request alone.
    Strip,
    /// Stored and shared as it is.
    Store,
}

/// The choices that the RFCs leave to the operator.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Policy {
    pub set_cookie: SetCookie,
    /// Whether a client's `no-cache`, `no-store`, `max-age`, `min-fresh` and `max-stale` count.
    pub client_reload: bool,
    /// The longest lifetime to guess when the origin states none. Zero turns guessing off.
    pub heuristic_max: Duration,
    /// Whether to guess for the answer to a request with `Cookie`.
    pub heuristic_with_cookie: bool,
    /// The `stale-if-error` of a response that states none and does not forbid stale use.
    pub stale_if_error: Duration,
    /// In order.
    pub dialects: Vec<Dialect>,
    pub overrides: Overrides,
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            set_cookie: SetCookie::default(),
            client_reload: false,
            heuristic_max: Duration::from_secs(24 * 60 * 60),
            heuristic_with_cookie: false,
            stale_if_error: Duration::ZERO,
            dialects: Vec::new(),
            overrides: Overrides::default(),
        }
    }
}

/// A response that may be stored, and on what terms.
#[derive(Clone, Debug, PartialEq)]
pub struct Storable {
    pub terms: Terms,
    /// Its age when it was received.
    pub age: Duration,
    /// Those of its fields that go to the first request alone, and are not stored.
    pub personal: Vec<HeaderName>,
}

/// Why a response is neither stored nor shared. Metrics, logs and `Cache-Status` show its name.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    Hash,
    Serialize,
    Deserialize,
    strum::Display,
    strum::IntoStaticStr,
    strum::VariantArray,
)]
#[strum(serialize_all = "kebab-case")]
#[serde(rename_all = "kebab-case")]
pub enum Refusal {
    NoStore,
    Private,
    /// The request had `Authorization`, and the response does not allow sharing; or it had that or
    /// a field named like a credential, and the response states no lifetime.
    Authorization,
    SetCookie,
    /// `Vary` has `*`, or something else that is no field name.
    VaryStar,
    /// The status is never stored, or only with a stated lifetime.
    Status,
    /// No lifetime and no validator: a copy could never be used.
    NoLifetime,
    /// The request had `Cookie`, and the response states no lifetime.
    Cookie,
    EventStream,
    RequestNoStore,
    /// The request was a HEAD, and the body is not worth fetching for it.
    Head,
}

/// Whether a response is a stream of server-sent events, which has no end.
pub fn is_event_stream(response: &HeaderMap) -> bool {
    lines(response, CONTENT_TYPE)
        .any(|media_type| without_parameters(media_type).eq_ignore_ascii_case(b"text/event-stream"))
}

/// Whether a `response` is HTML though the `copy` is not, as when a stranger is asked to log in.
pub fn may_ask_for_a_login(response: &HeaderMap, copy: &HeaderMap) -> bool {
    let is_html = |fields: &HeaderMap| {
        lines(fields, CONTENT_TYPE)
            .any(|it| without_parameters(it).eq_ignore_ascii_case(b"text/html"))
    };
    is_html(response) && !is_html(copy)
}

/// Judges the answer to a GET that was `sent`, and whose head was `received`, at these times.
pub fn assess(
    policy: &Policy,
    request: &HeaderMap,
    status: StatusCode,
    response: &HeaderMap,
    sent: SystemTime,
    received: SystemTime,
) -> Result<Storable, Refusal> {
    let mut directives = Directives::of(response);
    if policy.overrides.make_public {
        (directives.private, directives.no_store) = (false, false);
    }
    if policy.overrides.authorize {
        check_authorizable(status, response)?;
        (directives.private, directives.no_cache, directives.public) = (false, false, true);
    }
    check_request(policy, request, &directives)?;
    check_response(policy, status, response, &directives)?;

    let explicit = explicit_lifetime(&directives, response, received);
    if explicit.is_none() && !directives.public && !cacheable_by_default(status) {
        return Err(Refusal::Status);
    }
    let mut stated = directives.no_cache.then_some(Duration::ZERO).or(explicit);
    let (age, overrides) = (initial_age(response, sent, received), policy.overrides);
    let rules_apply = overrides.authorize
        || (overrides != Overrides::default() && !is_personal(policy, request, response, received));
    if rules_apply && let Some(lifetime) = overrides.lifetime_of(status, stated.is_some()) {
        // A rule's lifetime counts from now, however old the response already is.
        stated = Some(if lifetime.is_zero() {
            lifetime
        } else {
            age + lifetime
        });
        directives.no_cache = false;
    }
    if overrides.authorize && stated.is_none_or(|lifetime| lifetime <= age) {
        stated = Some(age + CHECKED_AT_EACH_USE);
    }
    let lifetime =
        stated.unwrap_or_else(|| heuristic_lifetime(response, received).min(policy.heuristic_max));
    if rules_apply && !lifetime.is_zero() {
        let window = &mut directives.stale_while_revalidate;
        *window = window.or(overrides.stale_while_revalidate);
    }
    let terms = Terms::new(lifetime, &directives);
    if terms.usable_until().is_zero() && !Validators::of(response).any() {
        return Err(Refusal::NoLifetime);
    }
    // Not even kept for revalidation, where it would displace the anonymous visitors' copy.
    if stated.is_none() {
        check_anonymous(policy, request)?;
    }

    Ok(Storable {
        terms: match directives.stale_if_error {
            Some(_) => terms,
            None => terms.with_error_window(policy.stale_if_error),
        },
        age,
        personal: personal_fields(policy, response, directives.withheld),
    })
}

/// Only an entity tag lets the origin say that a copy is what another client would get.
fn check_authorizable(status: StatusCode, response: &HeaderMap) -> Result<(), Refusal> {
    match (status, Validators::of(response).has_tag()) {
        (StatusCode::OK, true) => Ok(()),
        (StatusCode::OK, false) => Err(Refusal::Authorization),
        _ => Err(Refusal::Status),
    }
}

/// Fails if the answer to `request` may be personal unless the origin says otherwise.
pub(super) fn check_anonymous(policy: &Policy, request: &HeaderMap) -> Result<(), Refusal> {
    if request.contains_key(AUTHORIZATION)
        || (!policy.overrides.make_public && has_credentials_beside_cookies(request))
    {
        Err(Refusal::Authorization)
    } else if request.contains_key(COOKIE) && !policy.heuristic_with_cookie {
        Err(Refusal::Cookie)
    } else {
        Ok(())
    }
}

/// Checked first, so that a refusal caused by one client's request is reported as such.
fn check_request(
    policy: &Policy,
    request: &HeaderMap,
    directives: &Directives,
) -> Result<(), Refusal> {
    if request.contains_key(AUTHORIZATION) && !directives.allow_authorized() {
        Err(Refusal::Authorization)
    } else if policy.client_reload && Directive::all(request).any(|d| d.is("no-store")) {
        Err(Refusal::RequestNoStore)
    } else {
        Ok(())
    }
}

fn check_response(
    policy: &Policy,
    status: StatusCode,
    response: &HeaderMap,
    directives: &Directives,
) -> Result<(), Refusal> {
    if never_stored(status) || directives.must_understand && !understood(status) {
        Err(Refusal::Status)
    } else if directives.no_store && !directives.must_understand {
        // Beside `must-understand`, `no-store` is meant for caches that do not (5.2.2.3).
        Err(Refusal::NoStore)
    } else if directives.private {
        Err(Refusal::Private)
    } else if is_event_stream(response) {
        Err(Refusal::EventStream)
    } else if policy.set_cookie == SetCookie::Pass && response.contains_key(SET_COOKIE) {
        Err(Refusal::SetCookie)
    } else if varied_names(response).is_none() {
        Err(Refusal::VaryStar)
    } else {
        Ok(())
    }
}

fn personal_fields(
    policy: &Policy,
    response: &HeaderMap,
    mut names: Vec<HeaderName>,
) -> Vec<HeaderName> {
    if policy.set_cookie == SetCookie::Strip {
        names.push(SET_COOKIE);
    }
    names.retain(|name| response.contains_key(name));
    names.sort_unstable_by(|a, b| a.as_str().cmp(b.as_str()));
    names.dedup();
    names
}

/// Whether a status describes one request or its sender, rather than the URL.
pub fn is_about_the_request(status: StatusCode) -> bool {
    never_stored(status) || (status.is_client_error() && !matches!(status.as_u16(), 404 | 410))
}

/// Whether an error page that cannot be stored may go to others who waited for it.
pub fn is_public_error(request: &HeaderMap, response: &HeaderMap) -> bool {
    let directives = Directives::of(response);
    !(has_credentials(request)
        || directives.private
        || directives.no_store
        || !directives.withheld.is_empty()
        || response.contains_key(SET_COOKIE))
}

/// Answers to one request's range, conditions or connection, and those that RFC 6585 bars.
fn never_stored(status: StatusCode) -> bool {
    matches!(
        status.as_u16(),
        100..=199 | 206 | 226 | 304 | 407 | 408 | 412 | 416 | 417 | 428 | 429 | 431 | 511
    )
}

/// RFC 9110 15.1, and 451 by RFC 7725.
fn cacheable_by_default(status: StatusCode) -> bool {
    matches!(
        status.as_u16(),
        200 | 203 | 204 | 300 | 301 | 308 | 404 | 405 | 410 | 414 | 451 | 501
    )
}

/// The statuses whose caching rules we know: those of RFC 9110, and 451.
fn understood(status: StatusCode) -> bool {
    matches!(
        status.as_u16(),
        200..=205 | 300..=303 | 307 | 308 | 400..=417 | 421 | 422 | 426 | 451 | 500..=505
    )
}
