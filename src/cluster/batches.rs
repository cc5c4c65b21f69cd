//! Delivers, in batches, the invalidations that nobody waits for.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::timeout;

use super::peers::Peers;
use crate::store::invalidation::{Invalidation, Invalidations};

/// The time between two batches of invalidations, unless they would outgrow the log.
const BATCH_PAUSE: Duration = Duration::from_millis(200);
/// A batch leaves early once it is one part in this many of the log.
const BATCHES_PER_LOG: u64 = 8;
/// How many batches in a row may be hurried. Each pause earns one more.
const BURST: u32 = 64;

pub(super) struct Batches {
    invalidations: Arc<Invalidations>,
    undelivered: Notify,
    /// The number of this node's last invalidation when the last batch left.
    batched: AtomicU64,
    /// When the whole [`BURST`] will have been earned again.
    rested: Mutex<Option<Instant>>,
    pub full: Notify,
}

impl Batches {
    pub fn new(invalidations: Arc<Invalidations>) -> Self {
        Self {
            invalidations,
            undelivered: Notify::new(),
            batched: AtomicU64::new(0),
            rested: Mutex::default(),
            full: Notify::new(),
        }
    }

    pub fn invalidate(&self, invalidation: Invalidation) {
        let seq = self.invalidations.issue(invalidation).seq;
        self.undelivered.notify_one();
        // A member that gets a batch too late for the log loses all its copies.
        let batch = seq.saturating_sub(self.batched.load(Ordering::Relaxed));
        if batch >= self.invalidations.capacity() as u64 / BATCHES_PER_LOG {
            self.full.notify_waiters();
        }
    }

    /// Ends the pause before the next batch, unless many have been ended lately.
    pub fn hurry(&self, now: Instant) {
        let mut rested = self.rested.lock();
        let next = rested.map_or(now, |rested| rested.max(now)) + BATCH_PAUSE;
        if next <= now + BATCH_PAUSE * BURST {
            *rested = Some(next);
            self.full.notify_waiters();
        }
    }

    /// `spawn_delivery` runs [`Self::deliver`] in a task of its own, so that a frozen member delays
    /// nobody else's next batch.
    pub async fn run(&self, spawn_delivery: impl Fn()) {
        loop {
            self.undelivered.notified().await;
            let full = self.full.notified();
            let seq = self.invalidations.seq(self.invalidations.issuer());
            self.batched.store(seq, Ordering::Relaxed);
            spawn_delivery();
            timeout(BATCH_PAUSE, full).await.ok();
        }
    }

    /// Pushes this node's invalidations to the members that lack some. One whose link is down gets
    /// them when it reconnects.
    pub async fn deliver(&self, peers: &Peers) {
        let addresses = peers.members.lock().active_addresses();
        let seq = self.invalidations.seq(self.invalidations.issuer());
        let deliveries = addresses.into_iter().map(|address| async move {
            let link = peers.links.get(address);
            let _turn = link.pushing.lock().await;
            if !link.is_down() && link.pushed.load(Ordering::Relaxed) < seq {
                // After a failure, gossip shows that the frontiers differ.
                peers.links.push(&link, seq, None).await.ok();
            }
        });
        join_all(deliveries).await;
    }
}
