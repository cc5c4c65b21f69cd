//! Builds the parts of the request path, from the bottom up, and runs their background jobs.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use tokio::time::sleep;
use tokio_util::task::TaskTracker;

use crate::access_log::AccessLog;
use crate::cache::Cache;
use crate::clock;
use crate::cluster::Cluster;
use crate::config::Config;
use crate::edge::{self, Edge, Filter, Passer, Purger};
use crate::message::LiveSettings;
use crate::metrics::Registry;
use crate::peer::Peers;
use crate::peer_server::{Handoff, PeerServer, Replication};
use crate::schemes::Schemes;
use crate::store::{Disk, Store};
use crate::upstream::{NodeCache, Router};

const TICK: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub(super) struct Parts {
    pub settings: Arc<LiveSettings>,
    pub peers: Arc<Peers>,
    pub schemes: Arc<Schemes>,
    pub cache: Arc<NodeCache>,
    pub purger: Arc<Purger>,
    pub edge: Arc<Edge>,
    pub handoff: Arc<Handoff>,
    pub peer_server: Arc<PeerServer>,
    replication: Arc<Replication>,
}

impl Parts {
    /// Tunnels, which outlive their connections' HTTP, are spawned on `tunnels`.
    pub fn new(
        config: &Config,
        cluster: &Arc<Cluster>,
        store: Store,
        filters: Vec<Filter>,
        tunnels: TaskTracker,
        access_log: Option<Arc<AccessLog>>,
        registry: &Registry,
    ) -> Self {
        let now = clock::now();
        let budget = store.budget().clone();
        let settings = LiveSettings::new(config, &cluster.loop_ids()[0], budget.clone(), registry);
        let invalidations = store.invalidations().clone();
        let peers = Peers::new(cluster.clone(), invalidations, settings.clone(), registry);
        let schemes = Schemes::new(config, peers.clone(), registry, now);
        let router = Router::new(config, schemes.clone(), peers.clone(), registry);
        let cache = Cache::new(
            store,
            config.memory.limit,
            router,
            schemes.clone(),
            registry,
        );
        let invalidations = cache.store().invalidations().clone();
        let purger = Purger::new(settings.clone(), cluster.clone(), invalidations, registry);
        let parts = edge::Parts {
            settings: settings.clone(),
            cluster: cluster.clone(),
            schemes: schemes.clone(),
            cache: cache.clone(),
            filters,
            purger: purger.clone(),
            passer: Passer::new(
                settings.clone(),
                peers.clone(),
                purger.clone(),
                tunnels,
                budget,
                registry,
            ),
            access_log,
        };
        let edge = Edge::new(config, parts, registry, now);
        let handoff = Handoff::new(
            settings.clone(),
            peers.clone(),
            schemes.clone(),
            cache.clone(),
            registry,
        );
        let peer_server = PeerServer::new(
            settings.clone(),
            peers.clone(),
            schemes.clone(),
            cache.clone(),
            handoff.clone(),
            edge.clone(),
            registry,
        );
        let replication = Replication::new(
            config.cluster.copies,
            settings.clone(),
            peers.clone(),
            schemes.clone(),
            cache.clone(),
            registry,
        );
        Self {
            replication,
            settings,
            peers,
            schemes,
            cache,
            purger,
            edge,
            handoff,
            peer_server,
        }
    }

    /// What runs in the background, each as a task of its own. One that has nothing to do returns.
    pub fn jobs(&self) -> [BoxFuture<'static, ()>; 9] {
        let [a, b, c, d] = [(); 4].map(|()| self.clone());
        [
            Box::pin(self.cache.store().sweeper().run()),
            Box::pin(self.clone().tidy()),
            Box::pin(self.clone().shed_memory()),
            Box::pin(self.replication.clone().run()),
            Box::pin(self.clone().run_disk()),
            Box::pin(async move { a.cache.upstream().measure_origins(&a.settings).await }),
            Box::pin(async move { b.schemes.tend_replicas(b.cache.store(), &b.settings).await }),
            Box::pin(async move { c.schemes.keep_bounds(&c.cache, &c.settings).await }),
            Box::pin(async move { d.cache.upstream().ejections().watch_links().await }),
        ]
    }

    /// Closes idle connections, tells the members whether there are copies here, and fits the store
    /// to the memory that is left.
    async fn tidy(self) {
        loop {
            (self.settings.load().origins()).for_each(|origin| origin.close_idle_connections());
            self.cache.upstream().ejections().tidy(clock::now());
            (self.peers.cluster()).set_holds_copies(!self.cache.store().is_empty());
            self.edge.tidy();
            self.cache.store().budget().look_at_heap();
            self.cache.store().make_room();
            sleep(TICK).await;
        }
    }

    async fn shed_memory(self) {
        let store = self.cache.store();
        loop {
            store.budget().cut_slow_readers().await;
            store.make_room();
        }
    }

    async fn run_disk(self) {
        if let Some(disk) = self.cache.store().disk() {
            let members = self.cache.upstream().follow_members(disk);
            tokio::join!(
                Arc::clone(disk).run(),
                members,
                self.rewrite_hot_copies(disk)
            );
        }
    }

    /// Writes anew the copies that the disk has evicted although they are in use.
    async fn rewrite_hot_copies(&self, disk: &Disk) {
        loop {
            let began = clock::now();
            // A part only: where memory is the larger tier, this would never end.
            let bytes = disk.take_dropped() / 2;
            if bytes > 0 {
                let cache = Arc::clone(&self.cache);
                let _ = tokio::task::spawn_blocking(move || cache.store().save_again(bytes)).await;
            }
            sleep(((clock::now() - began) * 20).max(TICK)).await;
        }
    }
}
