//! Lets a node that restarts with copies on disk fetch missed invalidations from other members.

use std::sync::Arc;
use std::time::Instant;

use super::Cluster;
use crate::store::Incarnations;

impl Cluster {
    /// The other members that are active.
    pub fn present_incarnations(&self) -> Incarnations {
        let members = self.membership.lock();
        members.active().map(|peer| peer.id().incarnation).collect()
    }

    /// The other members that may accept a purge: active ones, and those that may be behind a
    /// partition.
    pub fn serving_incarnations(&self) -> Incarnations {
        let members = self.membership.lock();
        let vanished = members
            .vanished(Instant::now())
            .map(|(id, _)| id.incarnation);
        let active = members.active().map(|peer| peer.id().incarnation);
        active.chain(vanished).collect()
    }

    /// Fetches all invalidations from this exact incarnation. True on success.
    pub async fn sync_from(self: &Arc<Self>, incarnation: u64) -> bool {
        let address =
            (self.membership.lock().peer_by_incarnation(incarnation)).map(|peer| peer.id().address);
        match address.filter(|&address| !self.is_down(address)) {
            Some(address) => self
                .push_pull(address)
                .await
                .is_ok_and(|remote| remote.incarnation == incarnation),
            None => false,
        }
    }
}
