//! Every setting, with its default. Field names are the TOML keys.

use std::collections::BTreeMap;
use std::fmt;
use std::net::SocketAddr;
use std::num::NonZero;
use std::path::PathBuf;
use std::time::Duration;

use bytesize::ByteSize;
use ipnet::IpNet;

use super::ConfigBuilder;
use super::compression::Compression;
use super::frontend::Frontend;
use super::latency::Latency;
use super::reader::Reader;
use super::secret::{Secret, SecretKind};
use super::site::{Inherited, Site};
use super::value::{
    address, choice, duration, flag, host_and_port, label, network, number, period,
    reachable_address, size, text, whole,
};
use crate::placement::Scheme;
use crate::routing::{Entry, Strategy};
use crate::semantics::SetCookie;
use crate::semantics::dialects::Dialect;

/// The checked settings of one node.
#[derive(Clone, Debug)]
pub struct Config {
    /// Where they came from, and each as it was spelled, for reloads.
    pub(super) sources: ConfigBuilder,
    pub(super) spellings: BTreeMap<&'static str, String>,
    /// Never empty.
    pub(crate) sites: Vec<Site>,
    pub(crate) listen: SocketAddr,
    pub(crate) workers: usize,
    pub(crate) trusted_proxies: Vec<IpNet>,
    pub(crate) frontend: Frontend,
    pub(crate) http1: Http1,
    pub(crate) admin: Admin,
    pub(crate) access_log: AccessLog,
    pub(crate) node: Node,
    pub(crate) cluster: Cluster,
    pub(crate) routing: Routing,
    pub(crate) multihash: Multihash,
    pub(crate) latency: Latency,
    pub(crate) cache: Cache,
    pub(crate) compression: Compression,
    pub(crate) purge: Purge,
    pub(crate) memory: Memory,
    pub(crate) disk: Option<Disk>,
    pub(crate) timeouts: Timeouts,
}

impl Config {
    /// `None` if no origin is set. Other errors are recorded in the reader.
    pub(super) fn read(r: &mut Reader) -> Option<Self> {
        let cores = || std::thread::available_parallelism().map_or(1, NonZero::get);
        let inherited = Inherited {
            cache: Cache::read(r),
            timeouts: Timeouts::read(r),
            limits: Limits::read(r),
            http1: Http1::read(r),
        };
        let config = Self {
            sites: Site::read_all(r, &inherited),
            listen: r.get("listen", "127.0.0.1:8080", address),
            workers: r.optional("workers", whole(1..=1024)).unwrap_or_else(cores),
            trusted_proxies: r.list("trusted_proxies", network),
            frontend: Frontend::read(r),
            http1: inherited.http1,
            admin: Admin::read(r),
            access_log: AccessLog::read(r),
            node: Node::read(r),
            cluster: Cluster::read(r),
            routing: Routing::read(r),
            multihash: Multihash::read(r),
            latency: Latency::read(r),
            cache: inherited.cache,
            compression: Compression::read(r),
            purge: Purge::read(r),
            memory: Memory::read(r),
            disk: Disk::read(r),
            timeouts: inherited.timeouts,
            sources: ConfigBuilder::default(),
            // Last, so that every key has been asked for.
            spellings: r.spellings(),
        };
        config.refuse_shared_ports(r);
        (!config.sites.is_empty()).then_some(config)
    }

    /// The settings whose promises contradict each other, and which of them gives way.
    pub(super) fn conflicts(&self) -> impl Iterator<Item = &'static str> {
        let zones = (self.node.zone.is_some() && self.routing.strategy != Strategy::Tree).then_some(
            "only `routing.strategy = \"tree\"` keeps copies in each zone; with this strategy, a \
            body crosses between zones for each request",
        );
        let links = (self.routing.links == Links::Overlay && !self.latency.classes.is_empty())
            .then_some("latency classes keep a link to every member, so the overlay saves none");
        zones.into_iter().chain(links)
    }

    fn refuse_shared_ports(&self, r: &mut Reader) {
        let listeners = [
            ("listen", Some(self.listen)),
            (
                "tls.listen",
                self.frontend.tls.as_ref().map(|tls| tls.listen),
            ),
            ("admin.listen", Some(self.admin.listen)),
            ("cluster.listen", self.cluster.listen),
        ];
        let mut taken = Vec::new();
        for (key, address) in listeners {
            let Some(address) = address.filter(|address| address.port() != 0) else {
                continue;
            };
            if let Some((other, _)) = taken.iter().find(|(_, taken)| overlap(*taken, address)) {
                r.refuse(key, format!("{address} is also the address of `{other}`"));
            }
            taken.push((key, address));
        }
    }
}

/// `[::]` takes both families, and `0.0.0.0` all of its own.
fn overlap(a: SocketAddr, b: SocketAddr) -> bool {
    let covers = |a: SocketAddr, b: SocketAddr| {
        a.ip() == b.ip() || a.ip().is_unspecified() && (a.is_ipv6() || b.is_ipv4())
    };
    a.port() == b.port() && (covers(a, b) || covers(b, a))
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Http1 {
    pub title_case: bool,
}

impl Http1 {
    fn read(r: &mut Reader) -> Self {
        Self {
            title_case: r.get("http1.title_case", "false", flag),
        }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Admin {
    pub listen: SocketAddr,
    pub token: Option<Secret>,
}

impl Admin {
    fn read(r: &mut Reader) -> Self {
        Self {
            listen: r.get("admin.listen", "127.0.0.1:9080", address),
            token: r.secret(SecretKind::ADMIN),
        }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct AccessLog {
    pub target: Option<LogTarget>,
    pub format: Format,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr, strum::VariantArray)]
#[strum(serialize_all = "lowercase")]
pub(crate) enum Format {
    Combined,
    Json,
}

impl AccessLog {
    fn read(r: &mut Reader) -> Self {
        Self {
            target: match r.optional("access_log.path", text).as_deref() {
                Some("-") => Some(LogTarget::Stdout),
                _ => r.path("access_log.path").map(LogTarget::File),
            },
            format: r.get("access_log.format", "combined", choice),
        }
    }
}

#[derive(Clone, Debug)]
pub(crate) enum LogTarget {
    Stdout,
    File(PathBuf),
}

impl fmt::Display for LogTarget {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Stdout => f.write_str("stdout"),
            Self::File(path) => path.display().fmt(f),
        }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Node {
    /// Without one, the host name and the cluster port.
    pub name: Option<String>,
    pub weight: f64,
    pub zone: Option<String>,
    pub role: Role,
}

impl Node {
    fn read(r: &mut Reader) -> Self {
        Self {
            name: r.optional("node.name", label),
            weight: r.get("node.weight", "1", number(0.01..=1000.0)),
            zone: r.optional("node.zone", label),
            role: r.get("node.role", "both", choice),
        }
    }
}

#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    Hash,
    serde::Serialize,
    serde::Deserialize,
    strum::IntoStaticStr,
    strum::VariantArray,
)]
#[strum(serialize_all = "lowercase")]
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
    pub copies: usize,
    pub warm_for: Duration,
    pub handoff_timeout: Duration,
    pub peer_timeout: Duration,
}

impl Cluster {
    fn read(r: &mut Reader) -> Self {
        let cluster = Self {
            listen: r.optional("cluster.listen", address),
            advertise: r.optional("cluster.advertise", reachable_address),
            join: r.list("cluster.join", host_and_port),
            secret: r.secret(SecretKind::CLUSTER),
            previous_secret: r.secret(SecretKind::PREVIOUS),
            seed: r.get("cluster.seed", "treering", text),
            forget_after: r.get("cluster.forget_after", "1h", duration),
            copies: r.get("cluster.copies", "1", whole(1..=8)),
            warm_for: r.get("cluster.warm_for", "10m", duration),
            handoff_timeout: r.get("cluster.handoff_timeout", "10s", duration),
            peer_timeout: r.get("cluster.peer_timeout", "1500ms", period),
        };
        if cluster.listen.is_none() {
            let cause = "needs a cluster port on this node too: add `--cluster-listen 0.0.0.0:7080`, \
                or `cluster.listen` in the file";
            if !cluster.join.is_empty() {
                r.refuse("cluster.join", cause);
            }
            if cluster.advertise.is_some() {
                r.refuse("cluster.advertise", cause);
            }
        }
        cluster
    }

    pub(super) fn lacks_secret(&self) -> bool {
        self.listen.is_some() && self.secret.is_none()
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Routing {
    pub strategy: Strategy,
    pub placement: Scheme,
    pub entry: Entry,
    pub links: Links,
    pub near_origin: bool,
    pub degree: u32,
    pub threshold: u32,
    pub window: Duration,
}

impl Routing {
    fn read(r: &mut Reader) -> Self {
        Self {
            strategy: r.get("routing.strategy", "tree", choice),
            placement: r.get("routing.placement", "ring", choice),
            entry: r.get("routing.entry", "adaptive", choice),
            links: r.get("routing.links", "direct", choice),
            near_origin: r.get("routing.near_origin", "false", flag),
            // At degree 1 the tree is a chain through every node.
            degree: r.get("routing.degree", "4", whole(2..=1024)),
            threshold: r.get("routing.threshold", "2", whole(1..=1_000_000)),
            window: r.get("routing.window", "10s", period),
        }
    }
}

/// Whom a node sends content requests to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr, strum::VariantArray)]
#[strum(serialize_all = "lowercase")]
pub(crate) enum Links {
    Direct,
    Overlay,
}

#[derive(Clone, Debug)]
pub(crate) struct Multihash {
    /// In requests a second, like `retire_below`.
    pub push_above: f64,
    pub retire_below: f64,
    pub interval: Duration,
    pub max_replicas: u32,
    pub probes: u32,
    pub choices: u32,
    pub compact: f64,
}

impl Multihash {
    fn read(r: &mut Reader) -> Self {
        let push_above = r.get("multihash.push_above", "100", number(0.1..=1e9));
        let retire_below = r.optional("multihash.retire_below", number(0.01..=1e9));
        if retire_below.is_some_and(|rate| rate >= push_above / 2.0) {
            let cause = "must be under half of `multihash.push_above`, or a new replica would retire at once";
            r.refuse("multihash.retire_below", cause);
        }
        Self {
            push_above,
            retire_below: retire_below.unwrap_or(push_above / 4.0),
            interval: r.get("multihash.interval", "1s", period),
            max_replicas: r.get("multihash.max_replicas", "32", whole(1..=1024)),
            probes: r.get("multihash.probes", "1", whole(1..=16)),
            choices: r.get("multihash.choices", "1", whole(1..=2)),
            compact: r.get("multihash.compact", "0.5", number(0.0..=1.0)),
        }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Cache {
    pub set_cookie: SetCookie,
    pub client_reload: bool,
    pub heuristic_max: Duration,
    pub heuristic_with_cookie: bool,
    pub stale_if_error: Duration,
    pub dialects: Vec<Dialect>,
    pub max_variants: usize,
}

impl Cache {
    fn read(r: &mut Reader) -> Self {
        Self {
            set_cookie: r.get("cache.set_cookie", "pass", choice),
            client_reload: r.get("cache.client_reload", "false", flag),
            heuristic_max: r.get("cache.heuristic_max", "1d", duration),
            heuristic_with_cookie: r.get("cache.heuristic_with_cookie", "false", flag),
            stale_if_error: r.get("cache.stale_if_error", "0s", duration),
            dialects: Self::read_dialects(r),
            max_variants: r.get("cache.max_variants", "16", whole(1..=1024)),
        }
    }

    pub(super) fn read_dialects(r: &mut Reader) -> Vec<Dialect> {
        let mut dialects = r.list("cache.obey", |name: &str| {
            choice(&name.to_ascii_lowercase())
        });
        dialects.sort_unstable();
        dialects.dedup();
        dialects
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Purge {
    pub allow: Vec<IpNet>,
}

impl Purge {
    fn read(r: &mut Reader) -> Self {
        Self {
            allow: r.list("purge.allow", network),
        }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Memory {
    pub limit: u64,
}

impl Memory {
    fn read(r: &mut Reader) -> Self {
        Self {
            limit: r.get("memory.limit", "256MiB", size(ByteSize::mib(1))),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Disk {
    pub path: PathBuf,
    pub limit: u64,
}

impl Disk {
    fn read(r: &mut Reader) -> Option<Self> {
        let path = r.path("disk.path");
        let limit = r.optional("disk.limit", size(ByteSize::mib(1)));
        if path.is_none() && limit.is_some() {
            r.refuse("disk.limit", "needs a folder too: set `disk.path`");
        }
        Some(Self {
            path: path?,
            limit: limit.unwrap_or(ByteSize::gib(10).as_u64()),
        })
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Timeouts {
    pub connect: Duration,
    pub first_byte: Duration,
    pub silence: Duration,
    pub drain: Duration,
}

impl Timeouts {
    fn read(r: &mut Reader) -> Self {
        Self {
            connect: r.get("timeouts.connect", "5s", period),
            first_byte: r.get("timeouts.first_byte", "60s", period),
            silence: r.get("timeouts.silence", "60s", period),
            drain: r.get("timeouts.drain", "15s", duration),
        }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Limits {
    pub origin_fetches: usize,
    pub origin_passes: usize,
    pub origin_queue: usize,
}

impl Limits {
    fn read(r: &mut Reader) -> Self {
        let origin_fetches = r.get("limits.origin_fetches", "256", whole(1..=1_000_000));
        let origin_passes = r.get("limits.origin_passes", "32768", whole(1..=1_000_000));
        // Whoever sets only the one cap means it for every kind of request.
        let is_one_cap = r.is_given("limits.origin_fetches") && !r.is_given("limits.origin_passes");
        Self {
            origin_fetches,
            origin_passes: if is_one_cap {
                origin_fetches
            } else {
                origin_passes
            },
            origin_queue: r.get("limits.origin_queue", "8192", whole(0..=1_000_000)),
        }
    }
}
