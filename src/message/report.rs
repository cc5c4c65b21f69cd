//! What a node did with a request, and why. One set of names feeds `Cache-Status` and the metrics.

use std::fmt::Write;

use bytes::Bytes;
use http::{HeaderName, HeaderValue, StatusCode};

use super::Failure;
use crate::metrics::{Each, IntCounter, Label, Registry};
use crate::semantics::Refusal;

pub(crate) const CACHE_STATUS: HeaderName = HeaderName::from_static("cache-status");

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr, strum::VariantArray)]
#[strum(serialize_all = "kebab-case")]
pub(crate) enum Outcome {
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
    /// A response that is for this request alone.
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
pub(crate) enum Forward {
    UriMiss,
    VaryMiss,
    Stale,
    Request,
    Method,
    Bypass,
}

/// Why a response is not stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Uncached {
    Response(Refusal),
    Method,
    Upgrade,
    ConnectionAuth,
    RequestBody,
    Precondition,
    TooLarge,
    ToHttps,
    Rule,
    Denied,
    Redirect,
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
            Self::Denied,
            Self::Redirect,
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
            Self::Denied => "denied",
            Self::Redirect => "redirect",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Detail {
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
pub(crate) struct Report {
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

/// The part of a response's way that lay beyond this node.
#[derive(Clone, Default)]
pub(crate) struct Trail {
    /// Those nodes' `Cache-Status` entries, the farthest first.
    pub entries: String,
    pub hops: u32,
}

/// This node's name, as a structured-field string.
pub(crate) struct Signature(String);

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

/// The counters of requests `from` clients or from peers.
pub(crate) fn count_requests(registry: &Registry, from: &str) -> Each<Outcome, IntCounter> {
    let all = registry.counters("requests_total", "Requests received.", &["from", "outcome"]);
    Each::new(|outcome| all.with_label_values(&[from, outcome]))
}

/// The counter of body bytes sent `to` clients or to peers.
pub(crate) fn count_sent_bytes(registry: &Registry, to: &str, zone: &str) -> IntCounter {
    let all = registry.counters("sent_bytes_total", "Body bytes sent.", &["to", "zone"]);
    all.with_label_values(&[to, zone])
}
