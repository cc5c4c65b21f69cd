//! The JSON of the admin API, shared by the server and the commands that call it.

use serde::{Deserialize, Serialize};

pub(crate) use crate::message::{CopyReport, HotUrl, NodeLoad};

/// `GET /v1/cluster`: the members as one node sees them.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct ClusterReport {
    /// The node that answered.
    pub node: String,
    /// Equal on nodes that agree on the members and the routing settings.
    pub fingerprint: String,
    pub strategy: String,
    pub members: Vec<MemberReport>,
    /// Members that left without draining, for which purges still wait.
    pub vanished: Vec<Vanished>,
    /// Members that the answering node passes over.
    #[serde(default)]
    pub ejected: Vec<Ejected>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Ejected {
    pub name: String,
    pub reason: String,
    /// The one that it cannot reach. Without one, its link is too slow.
    pub origin: Option<String>,
    /// Until it is tried again.
    pub seconds: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct MemberReport {
    pub name: String,
    /// `live`, `suspect` or `draining`.
    pub state: String,
    pub weight: f64,
    pub zone: Option<String>,
    /// The fraction of all keys whose root it is.
    pub share: f64,
    pub role: String,
    /// Its cluster port; a lone node has none.
    pub address: Option<String>,
    /// From the node that answered; `None` until it has been measured.
    pub round_trip_ms: Option<f64>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Vanished {
    pub name: String,
    /// How long it has been gone.
    pub seconds: u64,
}

/// `GET /v1/explain`: where a URL lives.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Explanation {
    pub key: String,
    #[serde(default)]
    pub site: String,
    #[serde(default)]
    pub origin: String,
    /// The names of the rules that match.
    #[serde(default)]
    pub rules: Vec<String>,
    #[serde(default)]
    pub bypass: bool,
    /// Whether the origin judges each client before it gets a copy.
    #[serde(default)]
    pub authorize: bool,
    /// Set if the node answers by itself.
    pub answer: Option<OwnAnswer>,
    /// Otherwise, what the origin would be asked for.
    pub origin_target: Option<String>,
    /// `None` when no member is a cache.
    pub root: Option<String>,
    /// Set when `tree` is that of the answering node's zone.
    pub zone: Option<String>,
    /// The roots between that of `tree` and `root`, from the inside out.
    #[serde(default)]
    pub wider_zones: Vec<ZoneRoot>,
    pub strategy: String,
    pub entry: String,
    pub degree: u32,
    pub threshold: u32,
    pub tree: Vec<TreePosition>,
    pub holders: Vec<Holder>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct ZoneRoot {
    pub zone: String,
    pub root: String,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct OwnAnswer {
    pub status: u16,
    pub location: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct TreePosition {
    pub position: u32,
    pub node: String,
    pub parent: Option<u32>,
    pub level: u32,
}

/// A node that has at least one copy of the URL.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Holder {
    pub node: String,
    pub copies: Vec<CopyReport>,
}

/// `GET /v1/load`: what each member has done since it started.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct LoadReport {
    pub nodes: Vec<NodeLoad>,
    pub unreachable: Vec<String>,
}

/// `GET /v1/hot`: the URLs that the clients of all members ask for most, hottest first.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct HotReport {
    pub urls: Vec<HotUrl>,
    pub unreachable: Vec<String>,
}

/// `POST /v1/purge`: exactly one of `url`, `prefix`, `tag` and `all`.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct PurgeRequest {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub url: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub prefix: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tag: Option<String>,
    pub all: bool,
    /// Make copies stale instead of removing them.
    pub soft: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct PurgeReport {
    pub confirmed: usize,
    pub unconfirmed: Vec<String>,
    /// Whose URL or prefix was purged. The origin's authority stands in for a node's address.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub host: Option<String>,
}

/// `POST /v1/reload`.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct ReloadReport {
    /// Settings that have changed since the node started, and were not applied.
    pub needs_restart: Vec<String>,
}

/// The body of every answer that is not a success.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct ErrorReport {
    pub error: String,
}
