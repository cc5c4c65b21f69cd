//! Slices: the parts in which a large response is fetched, stored and routed.
//!
//! A slice's key holds the response's variant, length and strong validator, so slices of two
//! versions never meet (RFC 9111 3.4), and a slice never goes stale: the URL's own copy says which
//! version is current.

use std::ops::Range;
use std::time::SystemTime;

use http::header::{ACCEPT_RANGES, CONTENT_RANGE, ETAG, IF_RANGE, RANGE};
use http::{HeaderMap, HeaderValue, StatusCode};
use serde::{Deserialize, Serialize};

use super::directives::Directives;
use super::freshness::explicit_lifetime;
use super::storable::check_anonymous;
use super::syntax::{number, sole, split_once};
use super::vary::{has_twins, variant_id};
use super::{Key, Policy, Terms, Validators, forbids_sharing, has_token};

/// Part of the peer protocol and of the disk format.
pub const SLICE: u64 = 2 * 1024 * 1024;

/// How a response that has no body of its own is sliced.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Slices {
    pub length: u64,
    /// The slice that came with the head. It shares the URL's tree, whose root already has it.
    pub seed: u64,
}

impl Slices {
    /// For a 200 of `length` bytes whose origin offers ranges of it.
    pub fn of_whole(response: &HeaderMap, length: u64) -> Option<Self> {
        let sliceable = has_token(response, ACCEPT_RANGES, "bytes")
            && Validators::of(response).strong().is_some();
        sliceable.then_some(Self { length, seed: 0 })
    }

    /// For a 200 whose slices can be had only from that very response. If it has no strong
    /// validator to name them by, it gets a tag made of `body_id`. The origin cannot confirm such a
    /// tag, so its `terms` must let it be used without that.
    pub fn in_order(
        response: &mut HeaderMap,
        terms: Terms,
        length: u64,
        body_id: u64,
    ) -> Option<Self> {
        if Validators::of(response).strong().is_none() {
            let tag = HeaderValue::try_from(format!("\"treering-{body_id:x}\"")).ok();
            response.insert(ETAG, tag.filter(|_| !terms.lifetime.is_zero())?);
        }
        response.remove(ACCEPT_RANGES);
        Some(Self { length, seed: 0 })
    }

    /// Whether those of a sliced `response` come [`Self::in_order`].
    pub fn come_in_order(response: &HeaderMap) -> bool {
        !response.contains_key(ACCEPT_RANGES)
    }

    pub fn count(self) -> u64 {
        self.length.div_ceil(SLICE)
    }

    /// For a 206 that holds exactly the slices of these `indices`.
    pub fn of_part(response: &HeaderMap, indices: Range<u64>) -> Option<Self> {
        let (range, length) = content_range(response)?;
        let slices = Self {
            length,
            seed: indices.start,
        };
        let sliceable =
            range == slices.bytes(indices) && Validators::of(response).strong().is_some();
        sliceable.then_some(slices)
    }

    /// The bytes of the slices of these `indices`, and of the first at least.
    pub fn bytes(self, indices: Range<u64>) -> Range<u64> {
        let last = indices.end.saturating_sub(1).max(indices.start);
        bytes_of(indices.start, self.length).start..bytes_of(last, self.length).end
    }

    /// Whether the slices of a response stored on these `terms` may be shared. Slices are keyed by
    /// validator, and different users' files can have the same date.
    pub fn suit(terms: Terms, response: &HeaderMap) -> bool {
        !terms.is_validated_at_every_use() || Validators::of(response).has_tag()
    }

    /// The key of one slice of the `response` that a `request` for `url` got.
    pub fn key(
        self,
        url: &Key,
        request: &HeaderMap,
        response: &HeaderMap,
        index: u64,
    ) -> Option<Key> {
        let tree = if index == self.seed { "url" } else { "own" };
        let variant = match has_twins(response) {
            true => format!(".{:x}", variant_id(request, response)),
            false => String::new(),
        };
        Some(url.with_suffix(&format!(
            "{tree}{variant}/{index}/{}/{}",
            self.length,
            Validators::of(response).strong()?
        )))
    }
}

/// One slice, as its key describes it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Slice<'a> {
    pub shares_the_urls_tree: bool,
    url: &'a str,
    variant: Option<&'a str>,
    index: u64,
    length: u64,
    validator: &'a str,
}

/// What an origin's answer to [`Slice::add_range`] turned out to be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fit {
    Exact,
    /// The version that was sliced is gone.
    Changed,
    /// The right version, but not the bytes that were asked for.
    RangeIgnored,
    Error,
}

impl<'a> Slice<'a> {
    pub fn of(key: &'a Key) -> Option<Self> {
        let mut parts = key.suffix()?.splitn(4, '/');
        let mut place = parts.next()?.split('.');
        let tree = place.next().filter(|tree| ["url", "own"].contains(tree))?;
        Some(Self {
            shares_the_urls_tree: tree == "url",
            url: key.url(),
            variant: place.next(),
            index: parts.next()?.parse().ok()?,
            length: parts.next()?.parse().ok()?,
            validator: parts.next()?,
        })
    }

    /// The key of the slice of the same response that begins at `offset`, and is not the seed.
    pub fn sibling(self, key: &Key, offset: u64) -> Key {
        let (dot, variant) = self.variant.map_or(("", ""), |variant| (".", variant));
        let (index, length, validator) = (offset / SLICE, self.length, self.validator);
        key.with_suffix(&format!("own{dot}{variant}/{index}/{length}/{validator}"))
    }

    pub fn names_its_variant(self) -> bool {
        self.variant.is_some()
    }

    /// A name that all slices of one response have, and no others.
    pub fn file(self) -> String {
        let variant = self.variant.unwrap_or_default();
        format!("{}#{variant}/{}/{}", self.url, self.length, self.validator)
    }

    /// Its bytes within the whole.
    pub fn bytes(self) -> Range<u64> {
        bytes_of(self.index, self.length)
    }

    pub fn add_range(self, request: &mut HeaderMap) {
        request_bytes(request, self.bytes());
        request.extend(HeaderValue::from_str(self.validator).map(|value| (IF_RANGE, value)));
    }

    /// `If-Range` alone is not relied on: some origins ignore it.
    pub fn fit(self, status: StatusCode, response: &HeaderMap) -> Fit {
        let theirs = Validators::of(response);
        let same = theirs.has_strong(self.validator.as_bytes());
        // A 206 may leave out the date that If-Range named, but not the tag (RFC 9110 15.3.7).
        let unstated =
            !theirs.any() && !self.validator.starts_with('"') && !response.contains_key(ETAG);
        match (status.as_u16(), content_range(response)) {
            (206, Some((range, length))) if (same || unstated) && length == self.length => {
                if range == self.bytes() {
                    Fit::Exact
                } else {
                    Fit::RangeIgnored
                }
            }
            (200, _) if same => Fit::RangeIgnored,
            (200 | 206 | 301 | 308 | 404 | 410 | 412 | 416, _) => Fit::Changed,
            _ => Fit::Error,
        }
    }

    /// Whether the bytes that `request` got for this slice may go to all who ask for its key. The
    /// head was judged for another request, which may have had no credentials.
    pub fn may_be_shared(
        self,
        policy: &Policy,
        request: &HeaderMap,
        response: &HeaderMap,
        received: SystemTime,
    ) -> bool {
        let (directives, overrides) = (Directives::of(response), policy.overrides);
        let stated = explicit_lifetime(&directives, response, received);
        let is_anonymous = check_anonymous(policy, request).is_ok();
        let has_a_lifetime = match stated {
            _ if is_anonymous && overrides.lifetime.is_some() => true,
            _ if directives.no_cache => false,
            Some(lifetime) => !lifetime.is_zero() || directives.stale_while_revalidate.is_some(),
            None => is_anonymous,
        };
        // A matching entity tag means that these are the same bytes that others got.
        let is_tagged = self.validator.starts_with('"');
        !forbids_sharing(policy, response)
            && (self.names_its_variant() || !has_twins(response))
            && (is_tagged || has_a_lifetime)
    }
}

/// Makes a request ask for the slices of these `indices`, of a response of unknown length.
pub fn request_slices(request: &mut HeaderMap, indices: Range<u64>) {
    let unbounded = Slices {
        length: u64::MAX,
        seed: 0,
    };
    request_bytes(request, unbounded.bytes(indices));
}

fn request_bytes(request: &mut HeaderMap, bytes: Range<u64>) {
    let range = match bytes.end {
        u64::MAX => format!("bytes={}-", bytes.start),
        end => format!("bytes={}-{}", bytes.start, end.saturating_sub(1)),
    };
    request.extend(HeaderValue::try_from(range).map(|range| (RANGE, range)));
}

fn bytes_of(index: u64, length: u64) -> Range<u64> {
    let start = index.saturating_mul(SLICE).min(length);
    start..start.saturating_add(SLICE).min(length)
}

/// The bytes that a 206 holds, and the length of the whole.
pub fn content_range(response: &HeaderMap) -> Option<(Range<u64>, u64)> {
    let (unit, rest) = split_once(sole(response, CONTENT_RANGE)?, b' ')?;
    let (range, length) = split_once(rest, b'/')?;
    let (first, last) = split_once(range, b'-')?;
    let (first, last, length) = (number(first)?, number(last)?, number(length)?);
    let valid = unit.eq_ignore_ascii_case(b"bytes") && first <= last && last < length;
    valid.then(|| (first..last + 1, length))
}

/// Whether a 206 leaves nothing out.
pub fn holds_every_byte(response: &HeaderMap) -> bool {
    content_range(response).is_some_and(|(range, length)| range == (0..length))
}
