//! The life of a request. Start reading at `life.rs`; the other files are its steps.

mod by_address;
mod bypass;
mod client;
mod climb;
mod compression;
mod door;
mod explain;
mod fill;
mod flight;
mod forwarding;
#[cfg(feature = "fuzzing")]
pub(crate) mod fuzz;
mod handoff;
mod hottest;
mod if_match;
mod instruments;
mod latency;
mod life;
mod local;
mod markers;
mod multihash;
mod multipart;
mod near_origin;
mod peer_client;
mod peer_server;
mod plan;
mod recall;
mod relay;
mod reply;
mod slices;
mod survey;
mod waiter;
mod way_back;
mod wire;

use std::sync::{Arc, Once};
use std::time::{Duration, Instant};

use tokio_util::task::TaskTracker;

use self::compression::Compressor;
pub(crate) use self::door::Arrival;
use self::flight::{Budget, Flights};
use self::hottest::Hottest;
use self::instruments::Instruments;
use self::latency::Latency;
pub(crate) use self::life::Serving;
use self::markers::Markers;
use self::multihash::Replication;
use self::slices::Transfers;
use crate::access_log::AccessLog;
use crate::cluster::Cluster;
use crate::config::{self, Config, Role};
use crate::message::{LiveSettings, Signature};
use crate::metrics::Registry;
use crate::placement::Seed;
use crate::routing::{Demand, Rules};
use crate::store::invalidation::Invalidations;
use crate::store::{Shares, Store};

pub(crate) struct Proxy {
    name: Arc<str>,
    zone: Option<Arc<str>>,
    signature: Signature,
    started: Instant,

    role: Role,
    routing: config::Routing,
    seed: Seed,
    pub settings: Arc<LiveSettings>,
    warn_of_other_rules: Once,
    warm_for: Duration,

    cluster: Arc<Cluster>,
    store: Store,
    marks: Arc<Invalidations>,
    /// Held while asking the members that can vouch for the disk's copies.
    hearing: tokio::sync::Mutex<()>,
    demand: Demand,
    replication: Replication,
    latency: Option<Latency>,
    markers: Markers,
    flights: Flights,
    transfers: Transfers,
    compressor: Compressor,
    tunnels: TaskTracker,
    instruments: Instruments,
    hottest: Hottest,
    access_log: Option<Arc<AccessLog>>,
}

impl Proxy {
    /// Tunnels, which outlive their connections' HTTP, are spawned on `tunnels`.
    pub fn new(
        config: &Config,
        cluster: Arc<Cluster>,
        store: Store,
        tunnels: TaskTracker,
        access_log: Option<Arc<AccessLog>>,
        registry: &Registry,
    ) -> Arc<Self> {
        let routing = &config.routing;
        let shares = Shares::of(config.memory.limit);
        let name = Arc::clone(&cluster.me().name);
        let rules = Rules::new(
            routing.strategy,
            routing.entry,
            routing.degree,
            routing.threshold,
            routing.window,
        );
        registry
            .gauge("memory_limit_bytes", "The value of memory.limit.")
            .set(config.memory.limit as i64);
        Arc::new(Self {
            signature: Signature::new(&name),
            name,
            zone: config.node.zone.as_deref().map(Arc::from),
            started: Instant::now(),
            role: config.node.role,
            routing: routing.clone(),
            seed: Seed::new(&config.cluster.seed),
            settings: LiveSettings::new(config, &cluster.loop_ids()[0], registry),
            warn_of_other_rules: Once::new(),
            warm_for: config.cluster.warm_for,
            cluster,
            marks: Arc::clone(store.invalidations()),
            hearing: tokio::sync::Mutex::default(),
            demand: Demand::new(rules, shares.counters),
            replication: Replication::new(&config.multihash),
            latency: Latency::new(config, registry),
            markers: Markers::new(shares.hit_for_pass),
            flights: Flights::new(Budget {
                each: shares.largest_body,
                total: shares.flights,
                held: store.budget().flights.clone(),
                pinned: store.budget().pinned.clone(),
            }),
            transfers: Transfers::default(),
            store,
            compressor: Compressor::new(config, registry),
            tunnels,
            instruments: Instruments::new(registry, routing.degree),
            hottest: Hottest::new(),
            access_log,
        })
    }

    /// Brings the gauges that nothing else moves up to date.
    pub fn measure(&self) {
        let (bytes, objects) = self.store.usage();
        self.instruments.replicas.set(self.replication.len() as i64);
        self.instruments.store_bytes.set(bytes as i64);
        self.instruments.store_objects.set(objects as i64);
        let (bytes, objects) = self.store.disk_usage();
        self.instruments.disk_bytes.set(bytes as i64);
        self.instruments.disk_objects.set(objects as i64);
    }

    /// Frees what purges and idleness leave behind. It never returns.
    pub async fn keep_house(self: Arc<Self>) {
        tokio::join!(self.store.sweeper().run(), async {
            loop {
                for origin in self.settings.load().origins() {
                    origin.close_idle_connections();
                }
                self.cluster.set_holds_copies(!self.store.is_empty());
                tokio::time::sleep(Duration::from_secs(1)).await;
            }
        });
    }

    fn hash(&self, key: &crate::semantics::Key) -> crate::placement::KeyHash {
        let placed_as = match crate::semantics::Slice::of(key) {
            Some(slice) if slice.shares_the_urls_tree => key.url(),
            _ => key.as_str(),
        };
        self.seed.hash(placed_as.as_bytes())
    }

    fn uptime(&self, now: Instant) -> Duration {
        now.saturating_duration_since(self.started)
    }
}
