//! The peer protocol: HTTP/2, with the client's or the origin's own headers, and one more that
//! holds JSON. A reader ignores fields that it does not know, and declines purposes that it does
//! not know, so a cluster can be upgraded one node at a time.

use std::net::SocketAddr;
use std::num::NonZero;
use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderMap, HeaderValue};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::message::forwarding::PEER_HEADER;
use crate::message::{
    CacheRequest, Failure, Original, Rank, Route, StaleReason, Stop, Way, Withheld,
};
use crate::routing::plan::LEAVES;
use crate::semantics::{Key, Refusal, Slice, Slices, Terms};
use crate::store::invalidation::InvalidationId;
use crate::store::{BodyId, Stored, UrlDigests};

#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Query {
    Content(Box<ContentQuery>),
    /// As `Content`, for a slice whose key names its variant. A node that cannot read such a key
    /// would take it for the whole file's; this way it declines.
    VariantSlice(Box<ContentQuery>),
    /// The node's counters.
    Load,
    /// The node's copies of one key.
    Copies(Key),
    /// Slices of this key have failed: fetch it whole for a while.
    KeepWhole(Key),
    /// The URLs that the node's clients ask for most.
    Hottest,
    /// The node's survey for the latency classes, unless the asker `has` its stamp.
    Latency {
        has: Option<u64>,
    },
    /// Connect to an origin that the asker cannot reach. The two bodies then carry its bytes.
    Connect(Connect),
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Connect {
    /// Any URL of the site.
    pub key: Key,
    /// The site's origin. A node that has another declines.
    pub origin: String,
    /// `None` leaves the choice to TLS.
    pub http2: Option<bool>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct ContentQuery {
    pub key: Key,
    /// The target for the origin, if it has parameters that the key leaves out.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sent: Option<Arc<str>>,
    /// The sender's [`Stamp`](crate::store::Stamp). Peers whose stamps disagree share nothing.
    #[serde(rename = "rules")]
    pub site_digest: u64,
    #[serde(default, rename = "digests", skip_serializing_if = "Option::is_none")]
    pub url_digests: Option<UrlDigests>,
    pub purpose: Purpose,
    /// Invalidations that the sender has applied. No older copy or flight may answer it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub needs: Vec<InvalidationId>,
    /// The body that the sender holds, which need not be sent again.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub has: Option<BodyId>,
    #[serde(default, skip_serializing_if = "is_false")]
    pub refresh: bool,
    #[serde(default, skip_serializing_if = "is_false")]
    pub ahead: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub offset: Option<NonZero<u64>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub original: Option<Arc<Original>>,
    /// The sender takes the tags that a rule hides, and keeps them from its clients itself.
    #[serde(default, skip_serializing_if = "is_false")]
    pub hides_tags: bool,
    /// The sender's zone.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub zone: Option<Arc<str>>,
    /// Set when the receiver is only to pass the query on.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub relay: Option<Relay>,
}

impl ContentQuery {
    pub fn new(request: &CacheRequest, purpose: Purpose, held: Option<&Stored>) -> Self {
        let stamp = request.stamp();
        Self {
            key: request.key.clone(),
            sent: request.sent.clone(),
            site_digest: stamp.site,
            url_digests: Some(stamp.url),
            purpose,
            needs: Vec::new(),
            has: held.map(|copy| copy.head.body_id),
            refresh: request.refresh,
            ahead: request.ahead,
            offset: request.offset.try_into().ok(),
            original: request.original.clone(),
            hides_tags: request.site.rules.hides_tags(request.rules),
            zone: None,
            relay: None,
        }
    }

    /// What is written as the [`Query`] that holds it.
    pub fn tagged(&self) -> impl Serialize + Sync {
        #[derive(Serialize)]
        #[serde(rename_all = "kebab-case")]
        enum Tagged<'a> {
            Content(&'a ContentQuery),
            VariantSlice(&'a ContentQuery),
        }
        match Slice::of(&self.key) {
            Some(slice) if slice.names_its_variant() => Tagged::VariantSlice(self),
            _ => Tagged::Content(self),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Relay {
    pub to: Stop,
    /// The relays that came before the receiver.
    pub passed: u8,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Purpose {
    /// Act at `rank`, and go on by `path` if need be.
    Climb {
        rank: Rank,
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        path: Vec<Stop>,
        /// Straight from an edge to the root.
        #[serde(default, skip_serializing_if = "is_false")]
        direct: bool,
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        given_up: Vec<Arc<str>>,
        #[serde(default, skip_serializing_if = "is_false")]
        root_is_ejected: bool,
        /// Decline, unless a replica of the URL.
        #[serde(default, skip_serializing_if = "is_false")]
        if_replica: bool,
    },
    /// Answer from the store or an open transfer, or decline. Neither join nor start a flight.
    Probe,
    /// Probe the sender, and keep the copy at `rank`: as the new root, or as a replica.
    Adopt {
        name: Arc<str>,
        address: SocketAddr,
        rank: Rank,
    },
    /// Tell whether a replica of the URL, and how busy.
    Gauge,
}

impl Purpose {
    pub fn climb(route: &Route, next: &Stop, if_replica: bool) -> Self {
        Self::Climb {
            rank: next.rank,
            path: route.beyond().to_vec(),
            direct: matches!(route.way, Way::Direct(_)),
            given_up: route.given_up.clone(),
            root_is_ejected: route.root_is_ejected,
            if_replica,
        }
    }
}

/// What a peer says to a [`ContentQuery`]. The response's own status is always 200, so that HTTP/2
/// frames any body; the real one is here.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct QueryResult {
    pub kind: Kind,
    /// The `Cache-Status` entries of the sender and the nodes above it.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub trail: String,
    /// Peer hops above the sender.
    #[serde(default)]
    pub hops: u32,
    /// The URL is hot: climb its tree, next time if not this time.
    #[serde(default, skip_serializing_if = "is_false")]
    pub hot: bool,
    /// Where that climb begins. Without it, and for a node that does not know it, at a leaf.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub level: Option<u8>,
    /// The sender had to ask the origin by way of another node.
    #[serde(default, skip_serializing_if = "is_false")]
    pub cut_off: bool,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Kind {
    Shared {
        status: u16,
        terms: Terms,
        /// Peers pass ages, and compare no clocks.
        age_micros: u64,
        /// If it is the one that the asker has, the body is left out.
        body: BodyId,
        /// Fields that are for the asker's first request alone.
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        personal: Vec<String>,
        #[serde(default, rename = "excuse", skip_serializing_if = "Option::is_none")]
        stale_reason: Option<StaleReason>,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        slices: Option<Slices>,
    },
    Private {
        status: u16,
        refusal: Refusal,
        /// It answers the query's `original`.
        #[serde(default, skip_serializing_if = "is_false")]
        as_asked: bool,
        #[serde(default, skip_serializing_if = "is_false")]
        is_diversion: bool,
        /// The `Content-Length` of a response that has no body, as to a HEAD.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        length: Option<u64>,
    },
    Withheld(Withheld),
    Failed(Failure),
    /// The sender lacks invalidations that the asker needs: sync, and ask again.
    Behind,
    /// The URL is hot, a probe found nothing, the rules differ, or the query was not understood.
    Declined,
    Adopted,
    Gauge(Gauge),
    Connected {
        http2: bool,
    },
    /// From a relay: the node that the query is for does not answer.
    Unreachable,
}

/// In requests a second.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Gauge {
    /// For the URL; `None` from a node that is no replica of it.
    pub rate: Option<f64>,
    /// For all the URLs that the node meters.
    pub load: f64,
}

impl QueryResult {
    /// Adds the word that the URL is hot, if there is a `level` to enter at.
    pub fn referring(self, level: Option<u8>) -> Self {
        let hot = level.is_some();
        Self { hot, level, ..self }
    }

    pub fn enter_at(&self) -> Option<u8> {
        self.hot.then(|| self.level.unwrap_or(LEAVES))
    }
}

impl From<Kind> for QueryResult {
    fn from(kind: Kind) -> Self {
        Self {
            kind,
            trail: String::new(),
            hops: 0,
            hot: false,
            level: None,
            cut_off: false,
        }
    }
}

pub(crate) fn write(headers: &mut HeaderMap, message: &impl Serialize) {
    // JSON escapes every control character but DEL, which no key or name holds.
    let mut json = Vec::with_capacity(512);
    if serde_json::to_writer(&mut json, message).is_ok()
        && let Ok(mut value) = HeaderValue::from_maybe_shared(Bytes::from(json))
    {
        // Never the same twice, so it would only push other fields out of HPACK's table.
        value.set_sensitive(true);
        headers.insert(PEER_HEADER, value);
    }
}

pub(crate) fn take<T: DeserializeOwned>(headers: &mut HeaderMap) -> Option<T> {
    serde_json::from_slice(headers.remove(PEER_HEADER)?.as_bytes()).ok()
}

fn is_false(flag: &bool) -> bool {
    !flag
}

#[cfg(test)]
mod tests;
