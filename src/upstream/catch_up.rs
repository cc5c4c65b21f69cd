//! A restarted node learns what was purged while it was down, before it serves its disk's copies.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::sync::Mutex;
use tokio::time::{Instant, timeout};

use crate::cluster::Cluster;
use crate::store::Disk;

/// How long after a start the members that know what was purged are waited for.
const GIVE_UP_AFTER: Duration = Duration::from_secs(600);
const TICK: Duration = Duration::from_secs(1);

pub(super) struct CatchUp {
    cluster: Arc<Cluster>,
    /// Held while asking members, so that many requests cause one exchange.
    lock: Mutex<()>,
}

impl CatchUp {
    pub fn new(cluster: Arc<Cluster>) -> Self {
        Self {
            cluster,
            lock: Mutex::default(),
        }
    }

    /// It never returns.
    pub async fn run(&self, disk: &Disk) {
        let (mut views, began) = (self.cluster.watch(), Instant::now());
        loop {
            self.try_once(disk).await;
            if disk.is_unsure() && began.elapsed() > GIVE_UP_AFTER {
                tracing::warn!("no member can say what was purged while this node was down");
                disk.give_up_old_copies();
            }
            disk.set_known_members(self.cluster.serving_incarnations());
            let _ = timeout(TICK, views.changed()).await;
        }
    }

    /// For a request, which would rather miss than wait long.
    pub async fn try_briefly(&self, disk: &Disk) {
        let _ = timeout(TICK, self.try_once(disk)).await;
    }

    async fn try_once(&self, disk: &Disk) {
        let _turn = self.lock.lock().await;
        let random = rand::random::<u32>() as usize;
        if disk.is_unsure()
            && let Some(sources) = disk.sync_sources(&self.cluster.present_incarnations(), random)
        {
            let syncs = sources
                .into_iter()
                .map(|source| self.cluster.sync_from(source));
            if !join_all(syncs).await.contains(&false) {
                tracing::info!("caught up on purges: the copies on disk are served");
                disk.be_sure();
            }
        }
    }
}
