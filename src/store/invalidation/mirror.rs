//! During an upgrade two processes serve as one node, and neither may confirm a purge alone.

use super::{Epoch, Invalidations};

/// What `mirrored` holds while there is no other process.
pub(super) const ALONE: Epoch = Epoch(u64::MAX);

impl Invalidations {
    /// From now on, [`Self::saved`] also waits for [`Self::set_mirrored`].
    pub fn start_mirroring(&self) {
        self.mirrored.send_replace(Epoch(0));
    }

    /// Call this only once the other process has ended.
    pub fn stop_mirroring(&self) {
        self.mirrored.send_replace(ALONE);
    }

    /// Notes that the other process has every invalidation up to `epoch`.
    pub fn set_mirrored(&self, epoch: Epoch) {
        self.mirrored
            .send_modify(|so_far| *so_far = epoch.max(*so_far));
    }

    /// Resolves when there may be invalidations that the other process lacks.
    pub async fn unmirrored(&self) {
        self.unmirrored.notified().await;
    }

    /// Whether this process's own disk, if it has one, holds every invalidation up to `epoch`.
    pub(in crate::store) fn is_saved(&self, epoch: Epoch) -> bool {
        *self.saved.borrow() >= epoch
    }
}
