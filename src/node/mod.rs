//! One running node: its ports, its tasks, and how it leaves.

mod parts;
mod sockets;
mod upgrade;

use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::process::Command;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use self::parts::Parts;
use self::sockets::Purpose;
pub(crate) use self::sockets::Sockets;
pub(crate) use self::upgrade::{Predecessor, Successor};
use crate::access_log::{self, AccessLog};
use crate::admin::{self, Admin};
use crate::clock;
use crate::cluster::{self, Cluster};
use crate::config::{Config, ConfigError};
use crate::edge::Filter;
use crate::metrics::Registry;
use crate::reload::Reloader;
use crate::server::{Lifetime, Server, Tls, TlsError};
use crate::store::{self, Store};

/// How long the end of a drain waits for the access log, which may be a pipe that nobody reads.
const LOG_TIMEOUT: Duration = Duration::from_secs(2);
const DISK_TIMEOUT: Duration = Duration::from_secs(5);

/// Why a node could not start, or cannot go on.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub struct StartError(Cause);

#[derive(Debug, thiserror::Error)]
enum Cause {
    #[error("cannot listen on {address} (`{setting}`): {reason}")]
    Listen {
        setting: &'static str,
        address: SocketAddr,
        reason: std::io::Error,
    },
    #[error(
        "systemd passed a socket on {0}, which is not for `listen`, `tls.listen` or `admin.listen`"
    )]
    Unclaimed(SocketAddr),
    #[error(transparent)]
    Cluster(cluster::Error),
    #[error(transparent)]
    AccessLog(access_log::OpenError),
    #[error(transparent)]
    Tls(TlsError),
    #[error(transparent)]
    Disk(store::OpenError),
    #[error("cannot take over from the old process: {0}")]
    Predecessor(std::io::Error),
    #[error("the new process ended while this one was draining")]
    SuccessorEnded,
}

/// A running cache node. Dropping it stops it at once; [`Node::drain`] stops it gently.
///
/// ```
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let config = treering::Config::from_toml(
///     r#"
///     origin = "http://127.0.0.1:8000"
///     listen = "127.0.0.1:0"
///     admin.listen = "127.0.0.1:0"
///     "#,
/// )?;
/// let node = treering::Node::start(config).await?;
/// node.ready().await;
/// assert_ne!(node.address().port(), 0);
/// node.drain().await;
/// # Ok(())
/// # }
/// ```
pub struct Node {
    name: Arc<str>,
    address: SocketAddr,
    tls_address: Option<SocketAddr>,
    tls: Option<Arc<Tls>>,
    admin_address: SocketAddr,
    cluster: Arc<Cluster>,
    parts: Parts,
    reloader: Arc<Reloader>,
    access_log: Option<Arc<AccessLog>>,
    lifetime: Lifetime,
    /// Duplicates of the listening sockets, for a successor. They keep the ports open.
    sockets: Vec<(Purpose, OwnedFd)>,
    /// Cancelled when a successor serves the admin port.
    taken_over: CancellationToken,
    admin_task: TaskTracker,
    predecessor_ended: CancellationToken,
    handoff_timeout: Duration,
    drain_timeout: Duration,
}

impl Node {
    /// Binds the node's ports and starts serving, on the current tokio runtime.
    pub async fn start(config: Config) -> Result<Self, StartError> {
        Self::start_on(config, Sockets::default(), None).await
    }

    pub(crate) async fn start_on(
        config: Config,
        mut sockets: Sockets,
        predecessor: Option<&Predecessor>,
    ) -> Result<Self, StartError> {
        let (clients, address) = sockets.listen("listen", config.listen)?;
        let (operators, admin_address) = sockets.listen("admin.listen", config.admin.listen)?;
        let https = config.frontend.tls.as_ref();
        let secure = https.map(|https| sockets.listen("tls.listen", https.listen));
        let (secure_clients, tls_address) = secure.transpose()?.unzip();
        sockets.refuse_unclaimed()?;
        let registry = Registry::new();
        let tls = Tls::new(https.map_or(&[], |https| &https.pairs), &registry);
        let tls = tls.map_err(|error| StartError(Cause::Tls(error)))?;
        let access_log = AccessLog::open(&config, &registry);
        let access_log = access_log.map_err(|error| StartError(Cause::AccessLog(error)))?;
        let not_taken_over = |error| StartError(Cause::Predecessor(error));
        let predecessor = match predecessor {
            Some(predecessor) => Some(predecessor.ask_for_disk().await.map_err(not_taken_over)?),
            None => None,
        };
        let store = open_store(config.clone(), registry.clone()).await?;
        let port = (config.cluster.listen).and_then(|address| sockets.take_cluster_port(address));
        let invalidations = Arc::clone(store.invalidations());
        let cluster = Cluster::bind(&config, invalidations, store.budget(), port).await;
        let cluster = cluster.map_err(|error| StartError(Cause::Cluster(error)))?;
        let sockets = sockets.into_used(&cluster, config.cluster.listen)?;

        let connections = TaskTracker::new();
        let stopped = CancellationToken::new();
        let closing = stopped.child_token();
        let lifetime = Lifetime {
            connections: connections.clone(),
            not_accepting: closing.child_token(),
            last_responses: Arc::default(),
            closing,
            stopped: stopped.clone(),
        };
        let redirect_to = tls_address.filter(|_| https.is_some_and(|https| https.redirect));
        let filters = redirect_to.map(|tls| Filter::ToHttps { port: tls.port() });
        let parts = Parts::new(
            &config,
            &cluster,
            store,
            filters.into_iter().chain([Filter::Rules]).collect(),
            connections.clone(),
            access_log.clone(),
            &registry,
        );
        let server = Server::new(
            parts.edge.clone(),
            config.frontend.clone(),
            lifetime.clone(),
            parts.cache.store().budget().clone(),
            &registry,
        );
        let reloader = Reloader::new(
            &config,
            parts.settings.clone(),
            access_log.clone(),
            tls.clone(),
            &registry,
        );
        let admin = Admin::new(
            &config,
            admin::Parts {
                settings: parts.settings.clone(),
                peers: parts.peers.clone(),
                schemes: parts.schemes.clone(),
                cache: parts.cache.clone(),
                purger: parts.purger.clone(),
                edge: parts.edge.clone(),
                peer_server: parts.peer_server.clone(),
            },
            Arc::clone(&cluster),
            Arc::clone(&reloader),
            registry,
        );

        // Nothing may fail after this, since the predecessor then stops accepting.
        let mirror = match predecessor {
            Some(predecessor) => Some(
                predecessor
                    .take_over(&parts)
                    .await
                    .map_err(not_taken_over)?,
            ),
            None => None,
        };

        cluster.start(parts.peer_server.clone());
        if let Some((clients, tls)) = secure_clients.zip(tls.clone()) {
            connections.spawn(Arc::clone(&server).run(clients, Some(Arc::clone(&tls))));
            spawn_until(&stopped, tls.follow_files());
        }
        connections.spawn(server.run(clients, None));
        let (taken_over, admin_task) = (stopped.child_token(), TaskTracker::new());
        let admin = admin.run(operators, taken_over.clone());
        spawn_until(&stopped, admin_task.track_future(admin));
        admin_task.close();
        for job in parts.jobs() {
            spawn_until(&stopped, job);
        }

        let name = Arc::clone(&cluster.me().name);
        let origins: Vec<_> = config
            .sites
            .iter()
            .map(|site| site.origin.to_string())
            .collect();
        let peers = cluster
            .address()
            .map(|address| format!(", peers on {address}"));
        let https = tls_address.map(|address| format!(", clients on https://{address}"));
        tracing::info!(
            "node {name:?} is listening: clients on http://{address}, admin on http://{admin_address}{}{}; origin {}",
            peers.unwrap_or_default(),
            https.unwrap_or_default(),
            origins.join(", "),
        );
        let predecessor_ended = CancellationToken::new();
        let has_ended = predecessor_ended.clone().drop_guard();
        if let Some(mirror) = mirror {
            // A drain waits for it too, since the predecessor cannot serve without this process.
            connections.spawn(async move {
                mirror.await;
                drop(has_ended);
            });
        }
        Ok(Self {
            name,
            address,
            tls_address,
            tls,
            admin_address,
            cluster,
            parts,
            reloader,
            access_log,
            lifetime,
            sockets,
            taken_over,
            admin_task,
            predecessor_ended,
            handoff_timeout: config.cluster.handoff_timeout,
            drain_timeout: config.timeouts.drain,
        })
    }

    /// The identity that placement hashes.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Where clients connect.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Where clients connect with TLS, if `tls.listen` is set.
    pub fn tls_address(&self) -> Option<SocketAddr> {
        self.tls_address
    }

    /// Where the metrics and the admin API are.
    pub fn admin_address(&self) -> SocketAddr {
        self.admin_address
    }

    /// Where peers connect, if the node has a cluster port.
    pub fn cluster_address(&self) -> Option<SocketAddr> {
        self.cluster.address()
    }

    /// Waits until the node has joined its cluster, or has decided to serve alone.
    pub async fn ready(&self) {
        self.cluster.current().await;
    }

    /// Resolves only if the node cannot go on, as when a live member holds its name.
    pub async fn failed(&self) -> StartError {
        StartError(Cause::Cluster(self.cluster.failed().await))
    }

    /// Opens `access_log.path` anew, as after its file was moved away. If that fails, the failure
    /// is logged and the old file stays in use.
    pub fn reopen_logs(&self) {
        if let Some(log) = &self.access_log {
            log.reopen();
        }
    }

    /// Reads `tls.cert` and `tls.key` now, rather than when their change is noticed. A pair that
    /// cannot be used is logged, and its old certificate stays in use.
    pub async fn reload_certificates(&self) {
        if let Some(tls) = &self.tls {
            Arc::clone(tls).reload().await;
        }
    }

    /// Reads the settings again from the sources that they were built from, with the log and
    /// the certificates.
    /// Returns the changed settings that need a restart. After an error the old settings stay.
    pub async fn reload(&self) -> Result<Vec<String>, ConfigError> {
        self.reloader.reload().await
    }

    /// Holds the whole process to `memory.limit`, for a node that shares it with nothing else.
    pub(crate) fn own_process(&self) {
        self.parts.cache.store().budget().own_process();
    }

    #[cfg(feature = "benchmarks")]
    pub(crate) fn edge(&self) -> &crate::edge::Edge {
        &self.parts.edge
    }

    /// For a task that reloads on its own, and logs the outcome.
    pub(crate) fn reloader(&self) -> Arc<Reloader> {
        Arc::clone(&self.reloader)
    }

    /// Leaves the cluster without costing it a request or a copy.
    pub async fn drain(mut self) {
        tracing::info!("draining");
        self.sockets.clear();
        self.cluster.drain().await;
        if timeout(
            self.handoff_timeout,
            self.parts.handoff.hand_over_all(clock::now()),
        )
        .await
        .is_err()
        {
            tracing::warn!("cluster.handoff_timeout passed before every copy was handed over");
        }
        self.close_connections(Duration::ZERO).await;
        if timeout(self.drain_timeout, self.cluster.leave())
            .await
            .is_err()
        {
            tracing::warn!("timeouts.drain passed with requests from peers still open");
        }
        if let Some(disk) = self.parts.cache.store().disk()
            && timeout(DISK_TIMEOUT, disk.flush()).await.is_err()
        {
            tracing::warn!("the disk did not take the last copies");
        }
        self.flush_log().await;
    }

    /// Waits until this is the node's only process.
    pub(crate) async fn predecessor_ended(&self) {
        self.predecessor_ended.cancelled().await;
    }

    /// Has `command` get ready to replace this process, which serves meanwhile, and after an error.
    pub(crate) async fn start_successor(
        &self,
        command: Command,
        cancelled: impl Future<Output = ()>,
    ) -> Result<Successor, upgrade::Error> {
        Successor::start(command, &self.sockets, &self.parts, cancelled).await
    }

    /// Lets `successor` serve, and finishes the requests that are open here.
    pub(crate) async fn hand_over(mut self, successor: Successor) -> Result<(), StartError> {
        tracing::info!("draining");
        self.sockets.clear();
        self.lifetime.not_accepting.cancel();
        self.lifetime.last_responses.store(true, Relaxed);
        self.taken_over.cancel();
        let drain = async {
            self.close_connections(self.drain_timeout / 4).await;
            let rest = async {
                tokio::join!(self.cluster.finish(), self.admin_task.wait());
                // What the last writes invalidated must reach the successor.
                self.parts.cache.store().invalidations().saved().await;
            };
            if timeout(self.drain_timeout, rest).await.is_err() {
                tracing::warn!("timeouts.drain passed with requests from peers still open");
            }
        };
        let outcome = tokio::select! {
            biased;
            // Without it, this process would hear of no purge.
            () = successor.hand_over(self.parts.clone()) => Err(StartError(Cause::SuccessorEnded)),
            () = drain => Ok(()),
        };
        self.flush_log().await;
        outcome
    }

    /// Waits for clients' connections to end. Idle ones are closed after `grace`.
    async fn close_connections(&self, grace: Duration) {
        let Lifetime {
            connections,
            closing,
            ..
        } = &self.lifetime;
        connections.close();
        if !grace.is_zero() {
            let _ = timeout(grace, connections.wait()).await;
        }
        closing.cancel();
        if timeout(self.drain_timeout - grace, connections.wait())
            .await
            .is_err()
        {
            tracing::warn!(
                "timeouts.drain passed with {} connections open",
                connections.len()
            );
        }
    }

    async fn flush_log(&self) {
        if let Some(log) = &self.access_log {
            // Requests that outlasted the drain write their lines as they are cut off.
            self.lifetime.stopped.cancel();
            let _ = timeout(LOG_TIMEOUT, self.lifetime.connections.wait()).await;
            if timeout(LOG_TIMEOUT, log.flush()).await.is_err() {
                tracing::warn!("the access log did not take its last lines");
            }
        }
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.lifetime.stopped.cancel();
        self.cluster.stop();
    }
}

impl std::fmt::Debug for Node {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let mut node = f.debug_struct("Node");
        node.field("name", &self.name)
            .field("address", &self.address)
            .finish_non_exhaustive()
    }
}

async fn open_store(config: Config, registry: Registry) -> Result<Store, StartError> {
    let opened = tokio::task::spawn_blocking(move || Store::open(&config, &registry)).await;
    let opened = opened.expect("opening the store does not panic");
    opened.map_err(|error| StartError(Cause::Disk(error)))
}

fn spawn_until(stopped: &CancellationToken, task: impl Future<Output = ()> + Send + 'static) {
    tokio::spawn(stopped.clone().run_until_cancelled_owned(task));
}
