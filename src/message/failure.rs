//! The errors that a node itself answers with.

use bytes::Bytes;
use http::header::{CACHE_CONTROL, CONTENT_TYPE, RETRY_AFTER};
use http::{HeaderValue, Response, StatusCode};
use serde::{Deserialize, Serialize};

use crate::body::Body;
use crate::origin::Fault;

/// Why a node answered with an error of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[derive(strum::IntoStaticStr, strum::VariantArray)]
#[strum(serialize_all = "kebab-case")]
pub(crate) enum Failure {
    OriginUnreachable,
    /// No connection was made in time. Released nodes read it as [`Self::OriginError`].
    #[strum(serialize = "origin-timeout")]
    ConnectTimeout,
    OriginTimeout,
    OriginBusy,
    /// The origin gave its 503 to the request that led this one's flight.
    OriginUnavailable,
    PeerTimeout,
    Overloaded,
    /// A sliced response changed between two slices.
    #[strum(serialize = "origin-changed")]
    Changed,
    RangeIgnored,
    RangeRefused,
    #[strum(serialize = "only-if-cached")]
    NotCached,
    Loop,
    BadHost,
    BadPath,
    UnknownSite,
    BadUpload,
    SlowUpload,
    BadFraming,
    UrlTooLong,
    HeadTooLarge,
    NotAnEdge,
    #[strum(serialize = "connect")]
    NoTunnels,
    PurgeForbidden,
    #[serde(other)]
    OriginError,
}

impl Failure {
    /// The one place where failures become statuses.
    pub fn explain(self) -> (StatusCode, &'static str) {
        use StatusCode as S;
        match self {
            Self::OriginUnreachable => (S::BAD_GATEWAY, "The origin server cannot be reached."),
            Self::OriginError => (S::BAD_GATEWAY, "The origin server gave no usable answer."),
            Self::ConnectTimeout | Self::OriginTimeout => (
                S::GATEWAY_TIMEOUT,
                "The origin server did not answer in time.",
            ),
            Self::PeerTimeout => (S::GATEWAY_TIMEOUT, "Another cache did not answer in time."),
            Self::Changed => (
                S::BAD_GATEWAY,
                "The file changed while it was being fetched.",
            ),
            Self::RangeIgnored => (S::BAD_GATEWAY, "The origin server ignored a range."),
            Self::RangeRefused => (S::BAD_GATEWAY, "The origin server refused a range."),
            Self::OriginBusy => (
                S::SERVICE_UNAVAILABLE,
                "Too many requests await the origin.",
            ),
            Self::Overloaded => (
                S::SERVICE_UNAVAILABLE,
                "Too many requests are open for memory.limit.",
            ),
            Self::OriginUnavailable => {
                (S::SERVICE_UNAVAILABLE, "The origin server is unavailable.")
            }
            Self::NotCached => (S::GATEWAY_TIMEOUT, "No stored copy suits only-if-cached."),
            Self::Loop => (S::LOOP_DETECTED, "The origin leads back to this cache."),
            Self::BadHost => (
                S::BAD_REQUEST,
                "A request needs one valid Host, and a path.",
            ),
            Self::BadPath => (
                S::BAD_REQUEST,
                "The path could be read as leading out of its folder.",
            ),
            Self::UnknownSite => (
                S::MISDIRECTED_REQUEST,
                "No site here has this host and path.",
            ),
            Self::BadUpload => (S::BAD_REQUEST, "The request's body broke off."),
            Self::SlowUpload => (S::REQUEST_TIMEOUT, "The request's body came too slowly."),
            Self::BadFraming => (
                S::BAD_REQUEST,
                "A body needs one Content-Length, or Transfer-Encoding: chunked alone.",
            ),
            Self::UrlTooLong => (S::URI_TOO_LONG, "The URL is longer than limits.url."),
            Self::HeadTooLarge => (
                S::REQUEST_HEADER_FIELDS_TOO_LARGE,
                "The head is over limits.request_head, or has more than 100 fields.",
            ),
            Self::NotAnEdge => (
                S::MISDIRECTED_REQUEST,
                "This node's role is to serve peers only.",
            ),
            Self::NoTunnels => (
                S::NOT_IMPLEMENTED,
                "A reverse proxy does not serve CONNECT.",
            ),
            Self::PurgeForbidden => (
                S::FORBIDDEN,
                "PURGE is for purge.allow, and not for web pages or proxies outside trusted_proxies.",
            ),
        }
    }

    /// The cache's own page for it.
    pub fn response(self) -> Response<Body> {
        let (status, explanation) = self.explain();
        let text = format!("{status}: {explanation}\n");
        let mut response = own_response(status, "text/plain; charset=utf-8", text);
        if status == StatusCode::SERVICE_UNAVAILABLE {
            (response.headers_mut()).insert(RETRY_AFTER, HeaderValue::from_static("1"));
        }
        response
    }

    /// Whether the origin is well, and only slices of this file cannot be had from it.
    pub fn is_about_slices(self) -> bool {
        matches!(
            self,
            Self::Changed | Self::RangeIgnored | Self::RangeRefused
        )
    }

    /// The failure that an origin's status amounts to, if any (RFC 5861 section 4).
    pub fn of_status(status: StatusCode) -> Option<Self> {
        match status {
            StatusCode::INTERNAL_SERVER_ERROR | StatusCode::BAD_GATEWAY => Some(Self::OriginError),
            StatusCode::SERVICE_UNAVAILABLE => Some(Self::OriginUnavailable),
            StatusCode::GATEWAY_TIMEOUT => Some(Self::OriginTimeout),
            _ => None,
        }
    }
}

/// A response that the cache makes itself.
pub(crate) fn own_response(status: StatusCode, kind: &'static str, text: String) -> Response<Body> {
    let mut response = Response::new(Bytes::from(text).into());
    *response.status_mut() = status;
    let headers = response.headers_mut();
    headers.insert(CONTENT_TYPE, HeaderValue::from_static(kind));
    headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response
}

impl From<Fault> for Failure {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::Unreachable => Self::OriginUnreachable,
            Fault::ConnectTimeout => Self::ConnectTimeout,
            Fault::Timeout => Self::OriginTimeout,
            Fault::Broken => Self::OriginError,
            Fault::Busy => Self::OriginBusy,
            Fault::Upload => Self::BadUpload,
            Fault::SlowUpload => Self::SlowUpload,
        }
    }
}
