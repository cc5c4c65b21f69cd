//! The right to serve stored copies, which a node loses whenever it may have missed a purge.
//!
//! The lease is short, and a timer renews it. So a process that was paused finds it expired at its
//! first hit, before the timer or any peer could report the pause.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use parking_lot::Mutex;
use rand::seq::SliceRandom;
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use super::Cluster;

/// A node that finds no peer in this time serves alone.
const JOIN_TIMEOUT: Duration = Duration::from_secs(5);
/// While no peer has answered, one more is asked after each such delay, up to `HEDGES`. Asking all
/// at once would turn a stall under load into a handshake between every two members.
const HEDGE: Duration = Duration::from_millis(200);
const HEDGES: usize = 3;
/// If this many members are all catching up too, the cluster started or was paused as a whole.
const ENOUGH_ANSWERS: usize = 8;

pub(super) struct Lease {
    base: Instant,
    term: Duration,
    /// In nanoseconds after `base`.
    until: AtomicU64,
    state: Mutex<State>,
    revoked: Notify,
    granted: Notify,
}

struct State {
    held: bool,
    /// Rises at each revocation, which voids a catch-up that is under way.
    round: u64,
    last_tick: Instant,
    /// Peers that had declared this node down. They have the invalidations that it missed.
    sync_sources: Vec<SocketAddr>,
}

impl Lease {
    /// A lease that is not yet held.
    pub fn new(term: Duration, now: Instant) -> Self {
        Self {
            base: now,
            term,
            until: AtomicU64::new(0),
            state: Mutex::new(State {
                held: false,
                round: 0,
                last_tick: now,
                sync_sources: Vec::new(),
            }),
            revoked: Notify::new(),
            granted: Notify::new(),
        }
    }

    /// For a node that can have no peers.
    pub fn grant_for_ever(&self) {
        self.until.store(u64::MAX, Ordering::Release);
    }

    pub fn is_held(&self, now: Instant) -> bool {
        self.nanos(now) < self.until.load(Ordering::Acquire)
    }

    pub fn revoke(&self, sync_source: Option<SocketAddr>) {
        let mut state = self.state.lock();
        state.sync_sources.extend(sync_source);
        self.lapse(&mut state);
    }

    /// Extends the lease, unless the last call was a whole term ago.
    pub fn renew(&self, now: Instant) {
        let mut state = self.state.lock();
        let gap = now.saturating_duration_since(state.last_tick);
        state.last_tick = now;
        if gap >= self.term {
            tracing::info!(?gap, "this node was paused, and catches up on purges");
            self.lapse(&mut state);
        } else if state.held {
            self.until
                .store(self.nanos(now + self.term), Ordering::Release);
            self.granted.notify_waiters();
        }
    }

    /// The round and the sync sources for a catch-up that starts now, or `None` if none is needed.
    pub fn pending_catch_up(&self) -> Option<(u64, Vec<SocketAddr>)> {
        let state = self.state.lock();
        (!state.held).then(|| (state.round, state.sync_sources.clone()))
    }

    /// Ends the catch-up that began in `round`.
    pub fn grant(&self, round: u64, now: Instant) {
        let mut state = self.state.lock();
        if state.round == round {
            state.held = true;
            state.sync_sources.clear();
        }
        drop(state);
        self.renew(now);
    }

    fn lapse(&self, state: &mut State) {
        state.held = false;
        state.round += 1;
        self.until.store(0, Ordering::Release);
        self.revoked.notify_one();
    }

    fn nanos(&self, at: Instant) -> u64 {
        at.saturating_duration_since(self.base).as_nanos() as u64
    }
}

impl Cluster {
    /// Whether stored copies may be served or handed over.
    pub fn is_current(&self, now: Instant) -> bool {
        self.lease.is_held(now)
    }

    /// Waits until the node has caught up, or has been stopped.
    pub async fn current(&self) {
        loop {
            let granted = self.lease.granted.notified();
            if self.is_current(Instant::now())
                || self.stop.run_until_cancelled(granted).await.is_none()
            {
                return;
            }
        }
    }

    pub(super) async fn renew_lease(self: Arc<Self>) {
        loop {
            self.lease.renew(Instant::now());
            sleep(self.lease.term / 4).await;
        }
    }

    pub(super) async fn keep_current(self: Arc<Self>) {
        if !self.config.cluster.join.is_empty() {
            let mut views = self.watch();
            let found =
                async { while self.view().members.len() == 1 && views.changed().await.is_ok() {} };
            if timeout(JOIN_TIMEOUT, found).await.is_err() {
                tracing::warn!("found no peer: serving alone, and still looking");
            }
        }
        loop {
            while let Some((round, sync_sources)) = self.lease.pending_catch_up() {
                let is_first = !self.joined.load(Ordering::Relaxed);
                self.catch_up(sync_sources, is_first).await;
                self.refresh_view().await;
                self.counters.catch_ups.fetch_add(1, Ordering::Relaxed);
                self.joined.store(true, Ordering::Relaxed);
                self.lease.grant(round, Instant::now());
            }
            self.lease.revoked.notified().await;
        }
    }

    /// Does a push-pull with every sync source, and with other members until one has itself caught
    /// up or none is left.
    ///
    /// Nodes that start together may find each other before the cluster that they are to join, and
    /// would then miss its purges. So the addresses to join are asked too.
    async fn catch_up(self: &Arc<Self>, mut sync_sources: Vec<SocketAddr>, is_first: bool) {
        sync_sources.sort_unstable();
        sync_sources.dedup();
        let mut waiting = self.candidates();
        if is_first && !waiting.is_empty() {
            let mut seeds = self.seed_addresses();
            seeds.retain(|address| !waiting.contains(address));
            waiting.splice(..0, seeds);
        }
        waiting.retain(|address| !sync_sources.contains(address));
        let push_pull = |address| async move { (address, self.push_pull(address).await) };
        let mut push_pulls: FuturesUnordered<_> =
            sync_sources.iter().copied().map(push_pull).collect();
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
    fn candidates(&self) -> Vec<SocketAddr> {
        let members = self.membership.lock();
        let peers = members.missing().chain(members.active());
        let mut peers: Vec<_> = peers
            .map(|peer| (peer.is_active(), peer.id().address))
            .collect();
        drop(members);
        peers.shuffle(&mut rand::rng());
        peers.sort_by_cached_key(|(is_active, address)| {
            (
                *is_active,
                self.links.get(address).is_some_and(|link| link.is_open()),
            )
        });
        peers.into_iter().map(|(_, address)| address).collect()
    }
}
