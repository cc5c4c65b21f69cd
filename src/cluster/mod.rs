//! Membership, links between peers, and the delivery of purges.
//!
//! | file | job |
//! |---|---|
//! | `identity`, `membership`, `view` | who the members are |
//! | `discovery`, `push_pull`, `gossip` | finding members |
//! | `distance` | how far away they are |
//! | `port`, `server`, `link`, `connection`, `body` | requests between peers |
//! | `keys`, `tls`, `seal` | authenticating peers |
//! | `purge`, `lease`, `sync_source` | no old version after a purge |
//! | `wire` | the protocol |

mod body;
mod connection;
mod discovery;
mod distance;
mod error;
#[cfg(feature = "fuzzing")]
pub(crate) mod fuzz;
mod gossip;
mod identity;
mod keys;
mod lease;
mod link;
mod membership;
mod port;
mod purge;
mod push_pull;
mod seal;
mod server;
mod stats;
mod streams;
mod sync_source;
#[cfg(test)]
mod tests;
mod tls;
mod view;
mod wire;

use std::collections::{BTreeMap, HashMap, HashSet};
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Instant;

use arc_swap::ArcSwap;
use dashmap::DashMap;
use parking_lot::Mutex;
use tokio::sync::{Notify, mpsc, watch};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

pub(crate) use self::body::{LinkBody, link_failed, relayed_link_failure};
pub(crate) use error::{Error, ForgetError, LinkError};
pub(crate) use link::Link;
pub(crate) use purge::Purged;
pub(crate) use server::Content;
pub(crate) use stats::Stats;
pub(crate) use view::{Member, State, View};

use crate::config::Config;
use crate::store::Shares;
use crate::store::invalidation::Invalidations;
use distance::Distances;
use identity::{Identity, LONGEST_NAME_AND_ZONE, Phase};
use keys::Key;
use lease::Lease;
use link::Dialer;
use membership::Membership;
use port::Port;
use seal::Seal;
use stats::Counters;
use streams::Streams;

/// Batches of datagrams that may wait for the socket. Further ones count as lost.
const GOSSIP_QUEUE: usize = 1024;

/// This node's part in a cluster. Once started, it runs until [`Self::stop`].
pub(crate) struct Cluster {
    config: Arc<Config>,
    invalidations: Arc<Invalidations>,
    born: Instant,
    bound: Option<SocketAddr>,
    loop_ids: Vec<String>,
    counters: Arc<Counters>,
    /// What [`Self::start`] hands to the tasks.
    unstarted: Mutex<Option<(Port, Seal, mpsc::Receiver<gossip::Batch>)>>,

    membership: Mutex<Membership>,
    datagrams: mpsc::Sender<gossip::Batch>,
    holds_copies: AtomicBool,
    view: ArcSwap<View>,
    view_outdated: Notify,
    view_changed: watch::Sender<()>,
    refreshing: tokio::sync::Mutex<()>,
    distances: Distances,

    /// The addresses of each name to join.
    seeds: Mutex<HashMap<String, HashSet<SocketAddr>>>,
    /// Members that failed this node's probe.
    suspects: Mutex<HashSet<SocketAddr>>,
    seek_now: Notify,

    dialer: Arc<Dialer>,
    links: DashMap<SocketAddr, Arc<Link>>,
    acceptor: TlsAcceptor,
    /// Peers' connections, and their open requests.
    peer_connections: TaskTracker,
    serving: Arc<Streams>,

    lease: Lease,
    undelivered: Notify,
    /// The number of this node's last invalidation when the last batch left.
    batched: AtomicU64,
    batch_full: Notify,

    joined: AtomicBool,
    failure: watch::Sender<Option<Error>>,
    closing: CancellationToken,
    stop: CancellationToken,
}

impl Cluster {
    /// Binds the cluster port, if there is one. The issuer of `invalidations` identifies this
    /// incarnation.
    pub async fn bind(
        config: &Config,
        invalidations: Arc<Invalidations>,
    ) -> Result<Arc<Self>, Error> {
        let settings = &config.cluster;
        let port = match settings.listen {
            Some(listen) => Some(Port::bind(listen, settings).await?),
            None => None,
        };
        let secrets = [&settings.secret, &settings.previous_secret]
            .into_iter()
            .flatten();
        let mut keys: Vec<Key> = secrets
            .map(|secret| Key::new(secret.0.as_bytes()))
            .collect();
        if port.is_none() || keys.is_empty() {
            keys = vec![Key::new(&rand::random::<[u8; 32]>())];
        }
        let me = introduce(config, port.as_ref(), &keys, invalidations.issuer())?;
        let (connector, acceptor) = tls::endpoints(&keys)?;

        let born = Instant::now();
        let membership = Membership::new(me, settings.forget_after, born);
        let (me, members) = view::snapshot(&membership);
        // It must run out before a purge can give up on this node.
        let lease = Lease::new(settings.peer_timeout * 2 / 3, born);
        if port.is_none() {
            lease.grant_for_ever();
        }
        let (datagrams, batches) = mpsc::channel(GOSSIP_QUEUE);
        let (counters, stop) = (Arc::<Counters>::default(), CancellationToken::new());
        Ok(Arc::new(Self {
            config: Arc::new(config.clone()),
            born,
            bound: port.as_ref().map(|port| port.bound),
            loop_ids: keys.iter().map(Key::loop_id).collect(),
            joined: AtomicBool::new(port.is_none()),
            unstarted: Mutex::new(
                port.map(|port| (port, Seal::new(keys, invalidations.issuer()), batches)),
            ),
            membership: Mutex::new(membership),
            datagrams,
            holds_copies: AtomicBool::new(false),
            view: ArcSwap::from_pointee(View::new(config, me, members, None)),
            view_outdated: Notify::new(),
            view_changed: watch::Sender::new(()),
            refreshing: tokio::sync::Mutex::new(()),
            distances: Distances::default(),
            seeds: Mutex::default(),
            suspects: Mutex::default(),
            seek_now: Notify::new(),
            dialer: Arc::new(Dialer {
                source: (settings.listen.map(|listen| listen.ip()))
                    .filter(|ip| !ip.is_unspecified()),
                connector,
                timeout: settings.peer_timeout,
                stream_window: Shares::of(config.memory.limit).stream_window,
                invalidations: invalidations.clone(),
                counters: counters.clone(),
                stop: stop.clone(),
            }),
            links: DashMap::new(),
            acceptor,
            peer_connections: TaskTracker::new(),
            serving: Arc::default(),
            lease,
            undelivered: Notify::new(),
            batched: AtomicU64::new(0),
            batch_full: Notify::new(),
            failure: watch::Sender::new(None),
            closing: CancellationToken::new(),
            counters,
            invalidations,
            stop,
        }))
    }

    /// Begins to serve peers, to gossip and to join. `content` is dropped when the node stops.
    pub fn start(self: &Arc<Self>, content: Arc<dyn Content>) {
        let Some((port, seal, batches)) = self.unstarted.lock().take() else {
            return;
        };
        self.spawn(self.clone().accept(port.tcp, content));
        self.spawn(self.clone().gossip(port.udp, seal, batches));
        self.spawn(self.clone().follow_membership());
        self.spawn(self.clone().measure_distances());
        for name in &self.config.cluster.join {
            self.spawn(self.clone().resolve(name.clone()));
        }
        self.spawn(self.clone().seek());
        self.spawn(self.clone().tidy());
        self.spawn(self.clone().renew_lease());
        self.spawn(self.clone().keep_current());
        self.spawn(self.clone().deliver_batches());
    }

    pub fn me(&self) -> Arc<Member> {
        self.view.load().me.clone()
    }

    /// Where the cluster port is bound. Peers know it as `me().address`.
    pub fn address(&self) -> Option<SocketAddr> {
        self.bound
    }

    /// The cluster's `CDN-Loop` tokens, the one to send first.
    pub fn loop_ids(&self) -> &[String] {
        &self.loop_ids
    }

    pub fn view(&self) -> Arc<View> {
        self.view.load_full()
    }

    /// Changes whenever the view does.
    pub fn watch(&self) -> watch::Receiver<()> {
        self.view_changed.subscribe()
    }

    /// When this node last went from being alone to having peers.
    pub fn joined_at(&self) -> Option<Instant> {
        self.membership.lock().joined_at
    }

    /// Whether nodes that join from now on may find copies here.
    pub fn set_holds_copies(&self, holds: bool) {
        if self.holds_copies.load(Ordering::Relaxed) != holds {
            self.holds_copies.store(holds, Ordering::Relaxed);
        }
    }

    /// Whether the node has joined, or given up waiting, and is not draining.
    pub fn is_ready(&self) -> bool {
        self.joined.load(Ordering::Relaxed) && self.membership.lock().me().phase == Phase::Serving
    }

    /// Resolves if the node must exit.
    pub async fn failed(&self) -> Error {
        let mut failures = self.failure.subscribe();
        loop {
            if let Some(error) = failures.borrow_and_update().clone() {
                return error;
            }
            failures
                .changed()
                .await
                .expect("the sender is a field of self");
        }
    }

    /// Ask for the link anew for each request: one that goes unused is closed for good.
    pub fn link(&self, address: SocketAddr) -> Arc<Link> {
        if let Some(link) = self.links.get(&address) {
            link.mark_used();
            return link.clone();
        }
        let new = || Arc::new(Link::new(address, self.dialer.clone()));
        self.links.entry(address).or_insert_with(new).clone()
    }

    pub fn is_down(&self, address: SocketAddr) -> bool {
        self.links.get(&address).is_some_and(|link| link.is_down())
    }

    /// Gives up this node's positions. On return every reachable member's view says so.
    pub async fn drain(self: &Arc<Self>) {
        self.update(|members, now| members.enter(Phase::Draining, now));
        self.refresh_view().await;
        self.tell_everyone().await;
    }

    /// Announces the departure, and finishes peers' open requests. Purges no longer wait for this
    /// node, so it must have stopped taking clients' requests.
    pub async fn leave(self: &Arc<Self>) {
        self.update(|members, now| members.enter(Phase::Left, now));
        // Each push-pull ends with an exchange of invalidations, which delivers ours.
        self.tell_everyone().await;
        // Send GOAWAY only now: after it, a peer could no longer ping a slow node.
        self.serving.until_idle().await;
        self.closing.cancel();
        self.peer_connections.close();
        self.peer_connections.wait().await;
        self.deliver().await;
    }

    /// Ends every task and closes every socket, without telling any peer.
    pub fn stop(&self) {
        self.unstarted.lock().take();
        self.stop.cancel();
    }

    fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        tokio::spawn(self.stop.clone().run_until_cancelled_owned(task));
    }
}

fn introduce(
    config: &Config,
    port: Option<&Port>,
    keys: &[Key],
    incarnation: u64,
) -> Result<Identity, Error> {
    let node = &config.node;
    let name = node.name.clone().unwrap_or_else(|| match port {
        Some(port) => format!("{}:{}", port::host_name(), port.advertised.port()),
        None => port::host_name(),
    });
    if name.len() + node.zone.as_ref().map_or(0, String::len) > LONGEST_NAME_AND_ZONE {
        return Err(Error::LongName(LONGEST_NAME_AND_ZONE));
    }
    Ok(Identity {
        name: name.into(),
        generation: 0,
        incarnation,
        phase: Phase::Serving,
        address: port.map_or((Ipv4Addr::UNSPECIFIED, 0).into(), |port| port.advertised),
        weight: node.weight,
        zone: node.zone.as_deref().map(Arc::from),
        role: node.role,
        keys: keys.iter().map(|key| key.id).collect(),
        attributes: BTreeMap::new(),
    })
}
