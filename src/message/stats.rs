//! What a member says of itself. Peers exchange these, and the admin API shows them.

use serde::{Deserialize, Serialize};

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct CopyReport {
    pub status: u16,
    pub bytes: u64,
    /// In seconds.
    pub age: u64,
    /// Seconds of freshness left; negative once stale.
    pub ttl: i64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct NodeLoad {
    pub name: String,
    /// Seconds since it started, by its own clock: the time at which these counts were read.
    pub uptime: f64,
    pub client_requests: u64,
    /// Client requests answered from its own store, fresh or stale.
    pub client_hits: u64,
    /// Client requests answered with an error of the cache's own.
    pub client_errors: u64,
    pub peer_requests_received: u64,
    pub peer_requests_sent: u64,
    pub origin_requests: u64,
    pub client_bytes: u64,
    pub peer_bytes: u64,
    /// Bodies sent to peers.
    pub peer_bodies: u64,
    pub store_bytes: u64,
    pub store_objects: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct HotUrl {
    pub url: String,
    /// Whether `url` is only the beginning of a long URL.
    pub truncated: bool,
    /// Requests a second, estimated over about the last ten.
    pub rate: f64,
}
