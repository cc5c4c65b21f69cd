//! The disk behind step 1, and what a restarted node must learn before it trusts its copies.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use tokio::time::{sleep, timeout};

use super::Proxy;
use crate::message::Site;
use crate::semantics::Key;
use crate::store::Disk;

/// How long after a start the members that could vouch for the disk's copies are waited for.
const WITNESS_PATIENCE: Duration = Duration::from_secs(600);
const TICK: Duration = Duration::from_secs(1);

impl Proxy {
    /// Brings the URL's copies into memory, if they are only on disk. False if it has none there.
    pub(super) async fn recall(&self, key: &Key, site: &Site) -> bool {
        let Some(disk) = self.store.disk() else {
            return false;
        };
        if disk.is_unsure() && disk.knows(key) {
            let _ = Box::pin(timeout(TICK, self.hear_witnesses(disk))).await;
        }
        self.store.load_from_disk(key, site.digest).await
    }

    /// Runs the disk tier. It returns only if there is none.
    pub async fn tend_disk(self: Arc<Self>) {
        if let Some(disk) = self.store.disk() {
            tokio::join!(
                Arc::clone(disk).run(),
                self.follow_members(disk),
                self.keep_hot_copies(disk)
            );
        }
    }

    /// Waits until the disk has all that it is to have.
    pub async fn flush(&self) {
        if let Some(disk) = self.store.disk() {
            disk.flush().await;
        }
    }

    async fn follow_members(&self, disk: &Disk) {
        let mut views = self.cluster.watch();
        loop {
            self.hear_witnesses(disk).await;
            if disk.is_unsure() && self.started.elapsed() > WITNESS_PATIENCE {
                tracing::warn!("no member can say what was purged while this node was down");
                disk.give_up_old_copies();
            }
            disk.set_known_members(self.cluster.serving_incarnations());
            let _ = timeout(TICK, views.changed()).await;
        }
    }

    async fn hear_witnesses(&self, disk: &Disk) {
        let _turn = self.hearing.lock().await;
        let random = rand::random::<u32>() as usize;
        if disk.is_unsure()
            && let Some(lives) = disk.sync_sources(&self.cluster.present_incarnations(), random)
        {
            let heard = join_all(lives.into_iter().map(|life| self.cluster.sync_from(life))).await;
            if !heard.contains(&false) {
                tracing::info!("caught up on purges: the copies on disk are served");
                disk.be_sure();
            }
        }
    }

    async fn keep_hot_copies(self: &Arc<Self>, disk: &Disk) {
        loop {
            let began = Instant::now();
            // A part only: where memory is the larger tier, this would never end.
            let bytes = disk.take_dropped() / 2;
            if bytes > 0 {
                let proxy = Arc::clone(self);
                let _ = tokio::task::spawn_blocking(move || proxy.store.save_again(bytes)).await;
            }
            sleep((began.elapsed() * 20).max(TICK)).await;
        }
    }
}
