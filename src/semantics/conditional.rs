//! Answering a client's conditions from a copy (RFC 9110 13, RFC 9111 4.3.2).

use std::ops::Range;

use http::header::{
    AGE, CACHE_CONTROL, CACHE_STATUS, CDN_CACHE_CONTROL, CONTENT_LOCATION, DATE, ETAG, EXPIRES,
    IF_MATCH, IF_MODIFIED_SINCE, IF_NONE_MATCH, IF_RANGE, IF_UNMODIFIED_SINCE, LAST_MODIFIED,
    RANGE, SET_COOKIE, VARY, VIA,
};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};

use super::freshness::date_in;
use super::range::select_range;
use super::syntax::{lines, sole};
use super::validators::Validators;

/// Those that RFC 9110 15.4.5 asks for, and those that concern the exchange and not the body.
const KEPT_IN_304: [HeaderName; 11] = [
    AGE,
    CACHE_CONTROL,
    CACHE_STATUS,
    CDN_CACHE_CONTROL,
    CONTENT_LOCATION,
    DATE,
    ETAG,
    EXPIRES,
    SET_COOKIE,
    VARY,
    VIA,
];

/// How much of a response a request gets.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Selection {
    Whole,
    /// A 304.
    NotModified,
    /// A 206 with these bytes: never none, and never past the end.
    Part(Range<u64>),
    /// A 206 with several such parts, in order and with gaps between them.
    Parts(Vec<Range<u64>>),
    /// A 416.
    Unsatisfiable,
}

impl Selection {
    /// Where its last part begins, if it is of parts.
    pub fn start(&self) -> Option<u64> {
        match self {
            Self::Part(range) => Some(range.start),
            Self::Parts(ranges) => ranges.last().map(|range| range.start),
            _ => None,
        }
    }
}

/// Whether a status stands for a 200 that a range or a condition has cut short.
pub fn is_partial(status: StatusCode) -> bool {
    matches!(
        status,
        StatusCode::PARTIAL_CONTENT | StatusCode::NOT_MODIFIED
    )
}

/// Applies the conditions and range of a GET or HEAD, in the order of RFC 9110 13.2.2.
///
/// A body of unknown `length` is never cut.
pub fn select(
    request: &HeaderMap,
    status: StatusCode,
    validators: &Validators,
    length: Option<u64>,
    head: bool,
) -> Selection {
    if status.is_success() && client_is_current(request, validators) {
        return Selection::NotModified;
    }
    match (sole(request, RANGE), length) {
        (Some(ranges), Some(length))
            if status == StatusCode::OK && !head && if_range_holds(request, validators) =>
        {
            select_range(ranges, length)
        }
        _ => Selection::Whole,
    }
}

fn client_is_current(request: &HeaderMap, validators: &Validators) -> bool {
    if request.contains_key(IF_NONE_MATCH) {
        lines(request, IF_NONE_MATCH)
            .flat_map(entity_tags)
            .any(|etag| etag == b"*" || validators.has_etag(etag))
    } else {
        date_in(request, IF_MODIFIED_SINCE).is_some_and(|time| validators.unchanged_since(time))
    }
}

fn if_range_holds(request: &HeaderMap, validators: &Validators) -> bool {
    lines(request, IF_RANGE).all(|validator| validators.has_strong(validator.trim_ascii()))
}

/// Unlike a quoted string, an entity tag has no escapes (RFC 9110 8.8.3).
fn entity_tags(line: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut quoted = false;
    line.split(move |&byte| {
        quoted ^= byte == b'"';
        byte == b',' && !quoted
    })
    .map(<[u8]>::trim_ascii)
}

/// Whether the request has a condition that only an origin may evaluate.
pub fn needs_origin(request: &HeaderMap) -> bool {
    request.contains_key(IF_MATCH) || request.contains_key(IF_UNMODIFIED_SINCE)
}

pub fn has_weak_if_match(request: &HeaderMap) -> bool {
    let mut tags = lines(request, IF_MATCH).flat_map(entity_tags);
    tags.any(|tag| tag.starts_with(b"W/"))
}

/// Puts the strong tag of `current` into `If-Match`, in place of its weak form.
pub fn strengthen_if_match(request: &mut HeaderMap, current: &Validators) {
    let tags = lines(request, IF_MATCH).flat_map(entity_tags);
    let tags = tags.map(|tag| match tag.strip_prefix(b"W/") {
        Some(strong) if current.strong_etag() == Some(strong) => strong,
        _ => tag,
    });
    if let Ok(list) = HeaderValue::try_from(tags.collect::<Vec<_>>().join(&b", "[..])) {
        request.insert(IF_MATCH, list);
    }
}

/// Without these fields a request asks for the whole response, so that its answer can be stored.
pub fn is_condition(name: &HeaderName) -> bool {
    [RANGE, IF_RANGE, IF_NONE_MATCH, IF_MODIFIED_SINCE].contains(name)
}

/// The fields of a 304 for a stored response.
pub fn not_modified_fields(stored: &HeaderMap) -> HeaderMap {
    let sole_validator = (!stored.contains_key(ETAG)).then_some(LAST_MODIFIED);
    let mut fields = HeaderMap::with_capacity(KEPT_IN_304.len());
    for name in KEPT_IN_304.into_iter().chain(sole_validator) {
        for line in stored.get_all(&name) {
            fields.append(&name, line.clone());
        }
    }
    fields
}
