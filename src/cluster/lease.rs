//! The right to serve stored copies, which a node loses whenever it may have missed a purge.
//!
//! The lease is short, and a timer renews it. So a process that was paused finds it expired at its
//! first hit, before the timer or any peer could report the pause.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

pub(super) struct Lease {
    base: Instant,
    term: Duration,
    /// In nanoseconds after `base`.
    until: AtomicU64,
    state: Mutex<State>,
    revoked: Notify,
    granted: Notify,
    stop: CancellationToken,
}

struct State {
    held: bool,
    is_for_ever: bool,
    /// Rises at each revocation, which voids a catch-up that is under way.
    round: u64,
    last_tick: Instant,
    /// Peers that had declared this node down. They have the invalidations that it missed.
    sync_sources: Vec<SocketAddr>,
}

impl Lease {
    /// A lease that is not yet held.
    pub fn new(term: Duration, now: Instant, stop: CancellationToken) -> Self {
        Self {
            base: now,
            term,
            until: AtomicU64::new(0),
            state: Mutex::new(State {
                held: false,
                is_for_ever: false,
                round: 0,
                last_tick: now,
                sync_sources: Vec::new(),
            }),
            revoked: Notify::new(),
            granted: Notify::new(),
            stop,
        }
    }

    /// For a node that can have no peers, and for a process whose successor speaks for it.
    pub fn grant_for_ever(&self) {
        let mut state = self.state.lock();
        state.is_for_ever = true;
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
        if state.is_for_ever {
            return;
        }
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

    /// Also returns once the node has been stopped.
    pub async fn until_held(&self) {
        loop {
            let granted = self.granted.notified();
            if self.is_held(Instant::now())
                || self.stop.run_until_cancelled(granted).await.is_none()
            {
                return;
            }
        }
    }

    /// Returns at once if the lease was revoked since the last call.
    pub async fn revoked(&self) {
        self.revoked.notified().await;
    }

    pub async fn keep_renewing(&self) {
        loop {
            self.renew(Instant::now());
            sleep(self.term / 4).await;
        }
    }

    fn lapse(&self, state: &mut State) {
        if state.is_for_ever {
            return;
        }
        state.held = false;
        state.round += 1;
        self.until.store(0, Ordering::Release);
        self.revoked.notify_one();
    }

    fn nanos(&self, at: Instant) -> u64 {
        at.saturating_duration_since(self.base).as_nanos() as u64
    }
}
