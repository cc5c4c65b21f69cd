//! Membership, links between peers, and the delivery of purges.
//!
//! | file | job |
//! |---|---|
//! | `start` | building the parts of a [`Cluster`], and starting their tasks |
//! | `identity`, `membership`, `members`, `name` | who the members are |
//! | `view`, `views` | the members as requests see them |
//! | `discovery`, `peers`, `gossip` | finding members |
//! | `distance` | how far away they are |
//! | `links`, `link`, `connection`, `body`, `streams` | requests to peers |
//! | `port`, `listener`, `calls` | requests from peers; those for content go to `peer_server` |
//! | `keys`, `tls`, `seal` | authenticating peers |
//! | `purge`, `batches`, `lease`, `catch_up` | no old version after a purge |
//! | `succession` | passing this node's place to a new process |
//! | `wire` | the protocol |

mod batches;
mod body;
mod calls;
mod catch_up;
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
mod links;
mod listener;
mod members;
mod membership;
mod name;
mod peers;
mod port;
mod purge;
mod seal;
mod start;
mod stats;
mod streams;
mod succession;
#[cfg(test)]
mod tests;
mod tls;
mod view;
mod views;
mod wire;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

pub(crate) use self::body::{LinkBody, link_failed, relayed_link_failure};
pub(crate) use calls::Content;
pub(crate) use error::{Error, ForgetError, LinkError};
pub(crate) use link::Link;
pub(crate) use purge::Purged;
pub(crate) use stats::Stats;
pub(crate) use succession::{Confirmers, Legacy};
pub(crate) use view::{Member, State, View};

use crate::store::Incarnations;
use crate::store::invalidation::{Invalidation, Invalidations};
use batches::Batches;
use catch_up::CatchUp;
use discovery::Seeds;
use distance::Distances;
use gossip::Gossiper;
use identity::Phase;
use listener::Listener;
use peers::Peers;
use purge::Purges;
use stats::Counters;

/// This node's part in a cluster. Once started, it runs until [`Self::stop`].
///
/// The parts lie inline and borrow each other, so that a request follows no further pointer to the
/// lease, the view or a link.
pub(crate) struct Cluster {
    bound: Option<SocketAddr>,
    loop_ids: Vec<String>,
    invalidations: Arc<Invalidations>,
    counters: Arc<Counters>,
    /// What [`Self::start`] hands to the tasks.
    unstarted: Mutex<Option<(TcpListener, Gossiper)>>,
    stop: CancellationToken,

    peers: Peers,
    seeds: Seeds,
    distances: Distances,
    listener: Arc<Listener>,
    catch_up: CatchUp,
    purges: Purges,
    batches: Batches,
}

impl Cluster {
    pub fn me(&self) -> Arc<Member> {
        self.peers.views.me()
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
        self.peers.views.get()
    }

    /// Changes whenever the view does.
    pub fn watch(&self) -> watch::Receiver<()> {
        self.peers.views.watch()
    }

    /// When this node last went from being alone to having peers.
    pub fn joined_at(&self) -> Option<Instant> {
        self.peers.members.lock().joined_at
    }

    /// Whether the node has joined, or given up waiting, and is not draining.
    pub fn is_ready(&self) -> bool {
        self.catch_up.has_joined() && self.peers.members.lock().me().phase == Phase::Serving
    }

    /// How many members were last heard to have this node's fingerprint, and how many were heard
    /// at all since it changed. Both count this node.
    pub fn views_agreeing(&self) -> (usize, usize) {
        self.peers.views.agreeing(&self.peers.members)
    }

    /// The round trip to a member, once it has been measured.
    pub fn round_trip(&self, name: &str) -> Option<Duration> {
        if self.peers.views.is_me(name) {
            return Some(Duration::ZERO);
        }
        self.distances.round_trip(name)
    }

    /// Whether nodes that join from now on may find copies here.
    pub fn set_holds_copies(&self, holds: bool) {
        self.peers.members.set_holds_copies(holds);
    }

    /// Resolves if the node must exit.
    pub async fn failed(&self) -> Error {
        self.peers.name.failed().await
    }

    /// Ask for the link anew for each request: one that goes unused is closed for good.
    pub fn link(&self, address: SocketAddr) -> Arc<Link> {
        self.peers.links.get(address)
    }

    /// Whether its link is down, or ejected.
    pub fn is_shunned(&self, address: SocketAddr) -> bool {
        self.peers.links.is_shunned(address)
    }

    /// Changes to the address of each link that cannot carry what it is asked for.
    pub fn lagging_links(&self) -> watch::Receiver<Option<SocketAddr>> {
        self.peers.links.lagging()
    }

    /// Whether stored copies may be served or handed over.
    pub fn is_current(&self, now: Instant) -> bool {
        self.peers.members.lease.is_held(now)
    }

    /// Waits until the node has caught up, or has been stopped.
    pub async fn current(&self) {
        self.peers.members.lease.until_held().await;
    }

    /// Applies an invalidation here, and waits for every member to confirm that it has too. If the
    /// caller gives up, gossip still brings the invalidation to all.
    pub async fn purge(&self, invalidation: Invalidation) -> Purged {
        self.purges
            .purge(&self.peers, &self.seeds, invalidation)
            .await
    }

    /// Applies an invalidation here, and delivers it with the next batch.
    pub fn invalidate(&self, invalidation: Invalidation) {
        self.batches.invalidate(invalidation);
    }

    /// Sends the invalidations made so far at once, unless this is asked for too often.
    pub fn hurry_invalidations(&self, now: Instant) {
        self.batches.hurry(now);
    }

    /// On return the peer has every invalidation that this node had at the call, and the reverse.
    pub async fn sync(&self, address: SocketAddr) -> Result<(), LinkError> {
        self.peers.links.get(address).sync().await
    }

    /// Fetches all invalidations from this exact incarnation, for a node that restarts with copies
    /// on disk. True on success.
    pub async fn sync_from(&self, incarnation: u64) -> bool {
        self.peers.sync_from(incarnation).await
    }

    /// The other members that are active.
    pub fn present_incarnations(&self) -> Incarnations {
        let members = self.peers.members.lock();
        members.active().map(|peer| peer.id().incarnation).collect()
    }

    /// The other members that may accept a purge: active ones, and those that may be behind a
    /// partition.
    pub fn serving_incarnations(&self) -> Incarnations {
        let members = self.peers.members.lock();
        let vanished = members
            .vanished(Instant::now())
            .map(|(id, _)| id.incarnation);
        let active = members.active().map(|peer| peer.id().incarnation);
        active.chain(vanished).collect()
    }

    /// The members that went down without leaving, by name, and for how long each has been gone.
    pub fn vanished(&self) -> Vec<(String, Duration)> {
        let members = self.peers.members.lock();
        let mut vanished: Vec<_> = members
            .vanished(Instant::now())
            .map(|(id, gone)| (id.name.to_string(), gone))
            .collect();
        vanished.sort_unstable();
        vanished
    }

    /// Stops waiting for a vanished member, which the operator says is gone for good.
    pub async fn forget(&self, name: &str) -> Result<(), ForgetError> {
        // Another member may know a later identity for it, which would outrank the one that we
        // publish.
        self.peers.tell_everyone().await;
        self.peers
            .members
            .update(|members, now| members.forget(name, now))?;
        self.peers.tell_everyone().await;
        Ok(())
    }

    /// Gives up this node's positions. On return every reachable member's view says so.
    pub async fn drain(&self) {
        self.peers
            .members
            .update(|members, now| members.enter(Phase::Draining, now));
        self.peers.views.refresh(&self.peers.members).await;
        self.peers.tell_everyone().await;
    }

    /// Announces the departure, and finishes peers' open requests. Purges no longer wait for this
    /// node, so it must have stopped taking clients' requests.
    pub async fn leave(&self) {
        self.peers
            .members
            .update(|members, now| members.enter(Phase::Left, now));
        // Each push-pull ends with an exchange of invalidations, which delivers ours.
        self.peers.tell_everyone().await;
        self.listener.close().await;
        self.batches.deliver(&self.peers).await;
    }

    /// Ends every task and closes every socket, without telling any peer.
    pub fn stop(&self) {
        self.unstarted.lock().take();
        self.stop.cancel();
    }
}

/// Runs `task` until it ends or the node stops.
fn spawn(stop: &CancellationToken, task: impl Future<Output = ()> + Send + 'static) {
    tokio::spawn(stop.clone().run_until_cancelled_owned(task));
}
