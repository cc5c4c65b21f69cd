//! Every setting, with its default. Field names are the TOML keys.

use std::net::SocketAddr;
use std::time::Duration;

use http::uri::Authority;
use ipnet::IpNet;

use crate::placement::Scheme;
use crate::routing::{Entry, Strategy};
use crate::semantics::SetCookie;

/// The checked settings of one node.
#[derive(Clone, Debug)]
pub struct Config {
    pub(crate) origin: OriginUrl,
    pub(crate) listen: SocketAddr,
    pub(crate) workers: usize,
    pub(crate) trusted_proxies: Vec<IpNet>,
    pub(crate) admin: Admin,
    pub(crate) node: Node,
    pub(crate) cluster: Cluster,
    pub(crate) routing: Routing,
    pub(crate) cache: Cache,
    pub(crate) purge: Purge,
    pub(crate) memory: Memory,
    pub(crate) timeouts: Timeouts,
    pub(crate) limits: Limits,
}

/// An origin server: `http://` and an authority, with no path.
#[derive(Clone, Debug)]
pub(crate) struct OriginUrl {
    pub authority: Authority,
}

/// Text that must reach no log.
#[derive(Clone)]
pub(crate) struct Secret(pub String);

impl std::fmt::Debug for Secret {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Secret(..)")
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Admin {
    pub listen: SocketAddr,
    pub token: Option<Secret>,
}

#[derive(Clone, Debug)]
pub(crate) struct Node {
    /// Without one, the host name and the cluster port.
    pub name: Option<String>,
    pub weight: f64,
    pub zone: Option<String>,
    pub role: Role,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Role {
    Both,
    Edge,
    Cache,
}

#[derive(Clone, Debug)]
pub(crate) struct Cluster {
    /// With a port here, `secret` is never `None`.
    pub listen: Option<SocketAddr>,
    pub advertise: Option<SocketAddr>,
    /// Each is `HOST:PORT`.
    pub join: Vec<String>,
    pub secret: Option<Secret>,
    pub previous_secret: Option<Secret>,
    pub seed: String,
    pub forget_after: Duration,
    pub warm_for: Duration,
    pub handoff_timeout: Duration,
    pub peer_timeout: Duration,
}

#[derive(Clone, Debug)]
pub(crate) struct Routing {
    pub strategy: Strategy,
    pub placement: Scheme,
    pub entry: Entry,
    pub degree: u32,
    pub threshold: u32,
    pub window: Duration,
}

#[derive(Clone, Debug)]
pub(crate) struct Cache {
    pub set_cookie: SetCookie,
    pub client_reload: bool,
    pub heuristic_max: Duration,
    pub heuristic_with_cookie: bool,
    pub stale_if_error: Duration,
    pub max_variants: usize,
}

#[derive(Clone, Debug)]
pub(crate) struct Purge {
    pub allow: Vec<IpNet>,
}

#[derive(Clone, Debug)]
pub(crate) struct Memory {
    pub limit: u64,
}

#[derive(Clone, Debug)]
pub(crate) struct Timeouts {
    pub connect: Duration,
    pub first_byte: Duration,
    pub silence: Duration,
    pub drain: Duration,
}

#[derive(Clone, Debug)]
pub(crate) struct Limits {
    pub origin_fetches: usize,
    pub origin_queue: usize,
}
