//! Validators (RFC 9110 8.8), and revalidating a copy with them (RFC 9111 4.3).

use std::time::SystemTime;

use http::header::{
    AGE, CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_RANGE, DATE, ETAG, IF_MODIFIED_SINCE,
    IF_NONE_MATCH, LAST_MODIFIED,
};
use http::{HeaderMap, HeaderName, HeaderValue};

use super::date::parse_date;
use super::encoding::codings;
use super::fields::strip_hop_by_hop;
use super::freshness::date_in;
use super::syntax::{detached, sole};

/// Fields that describe the stored bytes, which a 304 does not change (RFC 9111 3.2).
static BOUND_TO_BODY: [HeaderName; 8] = [
    HeaderName::from_static("content-digest"),
    CONTENT_ENCODING,
    CONTENT_LENGTH,
    HeaderName::from_static("content-md5"),
    CONTENT_RANGE,
    HeaderName::from_static("digest"),
    ETAG,
    HeaderName::from_static("repr-digest"),
];

/// What tells one version of a response from another.
#[derive(Clone, Debug, Default)]
pub struct Validators {
    etag: Option<HeaderValue>,
    /// The text is kept because many origins compare it, not the time.
    last_modified: Option<(SystemTime, HeaderValue)>,
    date: Option<SystemTime>,
    codings: Option<Box<[u8]>>,
}

impl Validators {
    pub fn of(response: &HeaderMap) -> Self {
        let last_modified = date_in(response, LAST_MODIFIED);
        Self {
            etag: sole(response, ETAG)
                .filter(|etag| !etag.is_empty())
                .and_then(|etag| HeaderValue::from_bytes(etag).ok()),
            last_modified: last_modified.zip(response.get(LAST_MODIFIED).map(detached)),
            date: date_in(response, DATE),
            codings: codings(response),
        }
    }

    /// Whether the response can be revalidated.
    pub fn any(&self) -> bool {
        self.etag.is_some() || self.last_modified.is_some()
    }

    /// The entity tag alone. A date can be the same for every visitor's version of a page.
    #[must_use]
    pub fn without_date(&self) -> Self {
        Self {
            last_modified: None,
            ..self.clone()
        }
    }

    pub fn has_tag(&self) -> bool {
        self.etag.is_some()
    }

    /// Makes a request conditional on this response alone (RFC 9111 4.3.1).
    pub fn add_conditions(&self, request: &mut HeaderMap) {
        request.remove(IF_NONE_MATCH);
        request.remove(IF_MODIFIED_SINCE);
        if let Some(etag) = &self.etag {
            request.insert(IF_NONE_MATCH, etag.clone());
        }
        if let Some((_, text)) = &self.last_modified {
            request.insert(IF_MODIFIED_SINCE, text.clone());
        }
    }

    /// Whether both responses have the same bytes, so that parts of them may be joined
    /// (RFC 9111 3.4).
    pub fn same_strong(&self, other: &Self) -> bool {
        let same_version = if self.etag.is_some() || other.etag.is_some() {
            self.strong_etag().is_some() && self.etag == other.etag
        } else {
            self.strong_date().is_some() && self.strong_date() == other.strong_date()
        };
        // Origins that compress on the fly often keep the validators of the file.
        same_version && self.same_coding(other)
    }

    pub fn same_coding(&self, other: &Self) -> bool {
        self.codings == other.codings
    }

    /// What `If-Range` may name it by. A date may not stand in for a weak tag (RFC 9110 13.1.5).
    pub fn strong(&self) -> Option<&str> {
        let validator = match &self.etag {
            Some(etag) => self.strong_etag().and(Some(etag)),
            None => self
                .strong_date()
                .and(self.last_modified.as_ref())
                .map(|(_, text)| text),
        };
        validator?.to_str().ok()
    }

    /// Whether a 304, sent in answer to [`Self::add_conditions`], is about this response
    /// (RFC 9111 4.3.4).
    ///
    /// The request named no other, so we go further than the RFC in two cases that are common: a
    /// 304 without validators, and one with the strong form of a tag that compression weakened.
    pub fn confirmed_by(&self, not_modified: &HeaderMap) -> bool {
        let theirs = Self::of(not_modified);
        match (&theirs.etag, theirs.modified().zip(self.modified())) {
            (Some(etag), _) => self.has_etag(etag.as_bytes()),
            (None, Some((theirs, ours))) => theirs == ours,
            (None, None) => true,
        }
    }

    /// The bytes that it holds on the heap.
    pub fn size(&self) -> usize {
        self.etag.as_ref().map_or(0, HeaderValue::len)
            + self
                .last_modified
                .as_ref()
                .map_or(0, |(_, text)| text.len())
            + self.codings.as_ref().map_or(0, |codings| codings.len())
    }

    /// The weak comparison (RFC 9110 8.8.3.2).
    pub(super) fn has_etag(&self, etag: &[u8]) -> bool {
        self.etag
            .as_ref()
            .is_some_and(|ours| opaque(ours.as_bytes()) == opaque(etag))
    }

    /// Without `Last-Modified`, `Date` is the latest that it can have changed (RFC 9111 4.3.2).
    pub(super) fn unchanged_since(&self, time: SystemTime) -> bool {
        self.modified()
            .or(self.date)
            .is_some_and(|last| last <= time)
    }

    /// Whether the value of an `If-Range` is a strong validator of this response (RFC 9110 13.1.5).
    pub(super) fn has_strong(&self, validator: &[u8]) -> bool {
        match parse_date(validator) {
            Some(time) => self.strong_date() == Some(time),
            None => self.strong_etag() == Some(validator),
        }
    }

    fn modified(&self) -> Option<SystemTime> {
        self.last_modified.as_ref().map(|(time, _)| *time)
    }

    pub(super) fn strong_etag(&self) -> Option<&[u8]> {
        let etag = self.etag.as_ref()?.as_bytes();
        matches!(etag, [b'"', .., b'"']).then_some(etag)
    }

    /// A response sent in the second of its last change may have changed again within it
    /// (RFC 9110 8.8.2.2).
    fn strong_date(&self) -> Option<SystemTime> {
        self.modified()
            .filter(|&modified| self.date.is_some_and(|date| date > modified))
    }
}

fn opaque(etag: &[u8]) -> &[u8] {
    etag.strip_prefix(b"W/").unwrap_or(etag)
}

/// The fields of a stored response, brought up to date by a 304 (RFC 9111 3.2).
///
/// `Age` and `Date` are the 304's or absent: the old ones would make the result look old.
pub fn merge_304(stored: &HeaderMap, not_modified: &HeaderMap) -> HeaderMap {
    let mut update = not_modified.clone();
    strip_hop_by_hop(&mut update);
    for name in &BOUND_TO_BODY {
        update.remove(name);
    }
    let mut merged = stored.clone();
    merged.remove(AGE);
    merged.remove(DATE);
    // Extending by a whole map replaces all lines of each field that it has.
    merged.extend(update);
    merged
}
