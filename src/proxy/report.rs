//! What a node did with a request, and why. One set of names feeds `Cache-Status` and the metrics.

use std::fmt::Write;

use bytes::Bytes;
use http::header::{CACHE_CONTROL, CONTENT_TYPE, RETRY_AFTER};
use http::{HeaderName, HeaderValue, Response, StatusCode};
use serde::{Deserialize, Serialize};

use crate::body::Body;
use crate::metrics::Label;
use crate::origin::Fault;
use crate::semantics::Refusal;

pub(super) const CACHE_STATUS: HeaderName = HeaderName::from_static("cache-status");

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr, strum::VariantArray)]
#[strum(serialize_all = "kebab-case")]
pub(super) enum Outcome {
    /// A fresh copy from this node's store.
    Hit,
    /// A stale copy, as the origin or the client allowed.
    Stale,
    /// Fetched from a peer or the origin.
    Miss,
    /// A stored body, after a peer or the origin confirmed it.
    Revalidated,
    /// Served by a fetch that another request had started.
    Collapsed,
    /// An answer that is for this request alone.
    Pass,
    Error,
    /// A peer was told to climb the tree, or a probe found nothing.
    Declined,
    /// Passed on over the overlay.
    Relayed,
}

/// Why a request went on, as RFC 9211 section 2.2 names it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr, strum::VariantArray)]
#[strum(serialize_all = "kebab-case")]
pub(super) enum Forward {
    UriMiss,
    VaryMiss,
    Stale,
    Request,
    Method,
    Bypass,
}

/// Why a node answered with an error of its own.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr, strum::VariantArray)]
#[strum(serialize_all = "kebab-case")]
pub(crate) enum Failure {
    OriginUnreachable,
    OriginTimeout,
    OriginBusy,
    /// The origin gave its 503 to the request that led this one's flight.
    OriginUnavailable,
    PeerTimeout,
    /// A sliced response changed between two slices.
    #[strum(serialize = "origin-changed")]
    Changed,
    RangeIgnored,
    RangeRefused,
    #[strum(serialize = "only-if-cached")]
    NotCached,
    Loop,
    BadHost,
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
            Self::OriginTimeout => (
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
            Self::OriginUnavailable => {
                (S::SERVICE_UNAVAILABLE, "The origin server is unavailable.")
            }
            Self::NotCached => (S::GATEWAY_TIMEOUT, "No stored copy suits only-if-cached."),
            Self::Loop => (S::LOOP_DETECTED, "The origin leads back to this cache."),
            Self::BadHost => (
                S::BAD_REQUEST,
                "A request needs one valid Host, and a path.",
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
pub(super) fn own_response(status: StatusCode, kind: &'static str, text: String) -> Response<Body> {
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
            Fault::Timeout => Self::OriginTimeout,
            Fault::Broken => Self::OriginError,
            Fault::Busy => Self::OriginBusy,
            Fault::Upload => Self::BadUpload,
            Fault::SlowUpload => Self::SlowUpload,
        }
    }
}

/// Why an answer is not kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Uncached {
    Response(Refusal),
    Method,
    Upgrade,
    ConnectionAuth,
    RequestBody,
    Precondition,
    TooLarge,
    ToHttps,
    Rule,
}

impl Label for Uncached {
    fn all() -> impl Iterator<Item = Self> {
        let own = [
            Self::Method,
            Self::Upgrade,
            Self::ConnectionAuth,
            Self::RequestBody,
            Self::Precondition,
            Self::TooLarge,
            Self::Rule,
            Self::ToHttps,
        ];
        Refusal::all().map(Self::Response).chain(own)
    }

    fn as_str(self) -> &'static str {
        match self {
            Self::Response(refusal) => refusal.as_str(),
            Self::Method => "method",
            Self::Upgrade => "upgrade",
            Self::ConnectionAuth => "connection-auth",
            Self::RequestBody => "request-body",
            Self::Precondition => "precondition",
            Self::TooLarge => "too-large",
            Self::Rule => "rule",
            Self::ToHttps => "to-https",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Detail {
    Uncached(Uncached),
    Failed(Failure),
    StaleWhileRevalidate,
    StaleIfError,
    MaxStale,
}

impl Detail {
    fn as_str(self) -> &'static str {
        match self {
            Self::Uncached(reason) => reason.as_str(),
            Self::Failed(failure) => failure.as_str(),
            Self::StaleWhileRevalidate => "stale-while-revalidate",
            Self::StaleIfError => "stale-if-error",
            Self::MaxStale => "max-stale",
        }
    }
}

/// One node's entry in `Cache-Status` (RFC 9211).
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Report {
    /// `None` when the request went no further.
    pub forward: Option<Forward>,
    /// What the next hop said: 304 when it confirmed a stored body.
    pub status: Option<StatusCode>,
    pub ttl: Option<i64>,
    pub stored: bool,
    pub collapsed: bool,
    pub detail: Option<Detail>,
}

impl Report {
    pub fn forwarded(forward: Forward, status: Option<StatusCode>) -> Self {
        Self {
            forward: Some(forward),
            status,
            ..Self::default()
        }
    }

    /// For a fetch. Its flight knows whether there was more to it than a plain miss.
    pub fn fetched(status: Option<StatusCode>) -> Self {
        Self::forwarded(Forward::UriMiss, status)
    }

    /// Whether the origin or a peer confirmed the stored body.
    pub fn is_revalidated(&self) -> bool {
        self.status == Some(StatusCode::NOT_MODIFIED)
    }

    pub fn because(self, detail: Detail) -> Self {
        Self {
            detail: Some(detail),
            ..self
        }
    }

    pub fn outcome(&self) -> Outcome {
        match (self.detail, self.forward) {
            (Some(Detail::Failed(_)), _) => Outcome::Error,
            (Some(Detail::StaleWhileRevalidate | Detail::StaleIfError | Detail::MaxStale), _) => {
                Outcome::Stale
            }
            _ if self.collapsed => Outcome::Collapsed,
            (Some(Detail::Uncached(_)), _) => Outcome::Pass,
            (None, None) => Outcome::Hit,
            _ if self.is_revalidated() => Outcome::Revalidated,
            _ => Outcome::Miss,
        }
    }
}

/// This node's name, as a structured-field string.
pub(super) struct Signature(String);

impl Signature {
    pub fn new(name: &str) -> Self {
        let mut text = String::from('"');
        for byte in name.bytes() {
            // Such a string holds printable ASCII only (RFC 9651 section 3.3.3).
            let _ = match byte {
                b'"' | b'\\' => write!(text, "\\{}", byte as char),
                b' '..=b'~' => write!(text, "{}", byte as char),
                _ => write!(text, "%{byte:02X}"),
            };
        }
        Self(text + "\"")
    }

    /// The entries of the nodes `above`, then this node's.
    pub fn sign(&self, above: &str, report: &Report) -> String {
        let mut text = String::with_capacity(above.len() + self.0.len() + 48);
        if !above.is_empty() {
            text.extend([above, ", "]);
        }
        text.push_str(&self.0);
        match report.forward {
            Some(forward) => text.extend(["; fwd=", forward.as_str()]),
            None if report.ttl.is_some() => text.push_str("; hit"),
            None => {}
        }
        if let Some(status) = report.status {
            text.extend(["; fwd-status=", status.as_str()]);
        }
        if let Some(ttl) = report.ttl {
            let _ = write!(text, "; ttl={ttl}");
        }
        if report.stored {
            text.push_str("; stored");
        }
        if report.collapsed {
            text.push_str("; collapsed");
        }
        if let Some(detail) = report.detail {
            text.extend(["; detail=", detail.as_str()]);
        }
        text
    }

    pub fn header(&self, above: &str, report: &Report) -> Option<HeaderValue> {
        HeaderValue::from_maybe_shared(Bytes::from(self.sign(above, report))).ok()
    }
}
