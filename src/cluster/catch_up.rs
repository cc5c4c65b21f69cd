//! Fetches the invalidations that this node may have missed, and then grants it the lease.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use rand::seq::SliceRandom;
use tokio::time::timeout;

use super::discovery::Seeds;
use super::peers::Peers;

/// A node that finds no peer in this time serves alone.
const JOIN_TIMEOUT: Duration = Duration::from_secs(5);
/// While no peer has answered, one more is asked after each such delay, up to `HEDGES`. Asking all
/// at once would turn a stall under load into a handshake between every two members.
const HEDGE: Duration = Duration::from_millis(200);
const HEDGES: usize = 3;
/// If this many members are all catching up too, the cluster started or was paused as a whole.
const ENOUGH_ANSWERS: usize = 8;

pub(super) struct CatchUp {
    joined: AtomicBool,
    count: AtomicU64,
}

impl CatchUp {
    pub fn new(joined: bool) -> Self {
        Self {
            joined: AtomicBool::new(joined),
            count: AtomicU64::new(0),
        }
    }

    /// Whether the node has joined, or given up waiting.
    pub fn has_joined(&self) -> bool {
        self.joined.load(Ordering::Relaxed)
    }

    /// For a process that starts with its predecessor's members.
    pub fn skip_joining(&self) {
        self.joined.store(true, Ordering::Relaxed);
    }

    pub fn count(&self) -> u64 {
        self.count.load(Ordering::Relaxed)
    }

    pub async fn run(&self, peers: &Peers, seeds: &Seeds) {
        if self.has_joined() {
            // Members address their gossip to the predecessor until they hear of this incarnation.
            tokio::join!(peers.tell_everyone(), self.follow_lease(peers, seeds));
        } else {
            self.join(peers, seeds).await;
            self.follow_lease(peers, seeds).await;
        }
    }

    async fn join(&self, peers: &Peers, seeds: &Seeds) {
        if !seeds.names().is_empty() {
            let mut views = peers.views.watch();
            let found = async {
                while peers.views.get().members.len() == 1 && views.changed().await.is_ok() {}
            };
            if timeout(JOIN_TIMEOUT, found).await.is_err() {
                tracing::warn!("found no peer: serving alone, and still looking");
            }
        }
    }

    async fn follow_lease(&self, peers: &Peers, seeds: &Seeds) {
        loop {
            while let Some((round, sync_sources)) = peers.members.lease.pending_catch_up() {
                let is_first = !self.has_joined();
                catch_up(peers, seeds, sync_sources, is_first).await;
                peers.views.refresh(&peers.members).await;
                self.count.fetch_add(1, Ordering::Relaxed);
                self.joined.store(true, Ordering::Relaxed);
                peers.members.lease.grant(round, Instant::now());
            }
            peers.members.lease.revoked().await;
        }
    }
}

/// Does a push-pull with every sync source, and with other members until one has itself caught
/// up or none is left.
///
/// Nodes that start together may find each other before the cluster that they are to join, and
/// would then miss its purges. So the addresses to join are asked too.
async fn catch_up(peers: &Peers, seeds: &Seeds, mut sync_sources: Vec<SocketAddr>, is_first: bool) {
    sync_sources.sort_unstable();
    sync_sources.dedup();
    let mut waiting = candidates(peers);
    if is_first && !waiting.is_empty() {
        let mut seeds = seeds.addresses();
        seeds.retain(|address| !waiting.contains(address));
        waiting.splice(..0, seeds);
    }
    waiting.retain(|address| !sync_sources.contains(address));
    let push_pull = |address| async move { (address, peers.push_pull(address).await) };
    let mut push_pulls: FuturesUnordered<_> = sync_sources.iter().copied().map(push_pull).collect();
    let (mut satisfied, mut width, mut answers) = (false, 1, 0);
    while !(satisfied && sync_sources.is_empty()) {
        while !satisfied
            && push_pulls.len() < width
            && let Some(address) = waiting.pop()
        {
            push_pulls.push(push_pull(address));
        }
        match timeout(HEDGE, push_pulls.next()).await {
            Ok(Some((address, outcome))) => {
                sync_sources.retain(|sync_source| *sync_source != address);
                match outcome {
                    Ok(remote) => {
                        answers += 1;
                        satisfied |= remote.current || answers == ENOUGH_ANSWERS;
                    }
                    Err(_) => width += 2,
                }
            }
            Ok(None) => return,
            Err(_) => width += usize::from(width < HEDGES),
        }
    }
}

/// Whom to ask, the best last: active members, and among them those with an open link.
fn candidates(peers: &Peers) -> Vec<SocketAddr> {
    let members = peers.members.lock();
    let known = members.missing().chain(members.active());
    let mut known: Vec<_> = known
        .map(|peer| (peer.is_active(), peer.id().address))
        .collect();
    drop(members);
    known.shuffle(&mut rand::rng());
    known.sort_by_cached_key(|(is_active, address)| (*is_active, peers.links.is_open(*address)));
    known.into_iter().map(|(_, address)| address).collect()
}
