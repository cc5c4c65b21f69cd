//! When a response may be compressed on its way, and what that does to its fields.

use http::header::{
    ACCEPT_ENCODING, ACCEPT_RANGES, CACHE_CONTROL, CONTENT_ENCODING, CONTENT_TYPE, ETAG, RANGE,
    VARY,
};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};

use super::encoding::codings;
use super::syntax::{members, sole, weighted, without_parameters};
use super::{Key, has_token};

/// Beside `text/*`, and anything that ends in `+json` or `+xml`.
const COMPRESSIBLE: [&str; 12] = [
    "application/javascript",
    "application/json",
    "application/vnd.apple.mpegurl",
    "application/wasm",
    "application/x-javascript",
    "application/x-mpegurl",
    "application/x-ndjson",
    "application/xml",
    "font/otf",
    "font/ttf",
    "image/vnd.microsoft.icon",
    "image/x-icon",
];

/// A content coding. Of two that a client weights equally, the later variant is chosen.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Compression {
    Gzip,
    Zstd,
    Brotli,
}

impl Compression {
    /// The client's preferred coding. None for a range request, whose offsets are in the origin's
    /// bytes.
    pub fn wanted_by(request: &HeaderMap) -> Option<Self> {
        let offers = members(request, ACCEPT_ENCODING).map(weighted);
        let known = offers.filter_map(|(name, weight)| {
            let mut all = [Self::Gzip, Self::Zstd, Self::Brotli].into_iter();
            Some((
                weight?,
                all.find(|coding| name.eq_ignore_ascii_case(coding.token().as_bytes()))?,
            ))
        });
        let (_, best) = known.max().filter(|(weight, _)| *weight > 0)?;
        (!request.contains_key(RANGE) && allows_transforms(request)).then_some(best)
    }

    pub fn token(self) -> &'static str {
        match self {
            Self::Gzip => "gzip",
            Self::Zstd => "zstd",
            Self::Brotli => "br",
        }
    }

    /// The key under which this form of one `body` of `url` is stored.
    pub fn key(self, url: &Key, body: u64) -> Key {
        url.with_suffix(&format!("{}/{body:x}", self.token()))
    }

    /// Makes a response's fields describe its compressed form.
    pub fn describe(self, response: &mut HeaderMap) {
        response.insert(CONTENT_ENCODING, HeaderValue::from_static(self.token()));
        // A strong tag promises the same bytes (RFC 9110 8.8.3.3). A weak one still revalidates.
        if let Some(etag) = response
            .get_mut(ETAG)
            .filter(|etag| !etag.as_bytes().starts_with(b"W/"))
            && let Ok(weak) = HeaderValue::try_from([b"W/", etag.as_bytes()].concat())
        {
            *etag = weak;
        }
        response.remove(ACCEPT_RANGES);
    }
}

/// Whether a response is text that nothing forbids us to compress.
pub fn is_compressible(status: StatusCode, response: &HeaderMap) -> bool {
    let Some(media_type) = sole(response, CONTENT_TYPE).map(without_parameters) else {
        return false;
    };
    let media_type = media_type.to_ascii_lowercase();
    let is_text = media_type.starts_with(b"text/")
        || media_type.ends_with(b"+json")
        || media_type.ends_with(b"+xml")
        || COMPRESSIBLE
            .iter()
            .any(|listed| listed.as_bytes() == media_type);
    // These fields are checksums or signatures of the uncompressed bytes.
    let is_checksum = |name: &HeaderName| {
        matches!(
            name.as_str(),
            "content-digest" | "content-md5" | "digest" | "repr-digest" | "signature"
        )
    };
    is_text
        && status == StatusCode::OK
        && codings(response).is_none()
        && allows_transforms(response)
        && !response.keys().any(is_checksum)
}

/// Tells caches further down that the response depends on `Accept-Encoding`.
pub fn vary_by_encoding(response: &mut HeaderMap) {
    if !has_token(response, VARY, "accept-encoding") {
        response.append(VARY, HeaderValue::from_static("Accept-Encoding"));
    }
}

/// RFC 9111 5.2.1.6 and 5.2.2.6.
fn allows_transforms(fields: &HeaderMap) -> bool {
    !has_token(fields, CACHE_CONTROL, "no-transform")
}
