//! What a node that restarts with copies on its disk needs to know of the other members.

use std::sync::Arc;
use std::time::Instant;

use super::Cluster;
use crate::store::Lives;

impl Cluster {
    /// The other members that are here.
    pub fn present_lives(&self) -> Lives {
        let members = self.membership.lock();
        members.active().map(|peer| peer.id().life).collect()
    }

    /// The other members that may take a purge, here or behind a partition.
    pub fn serving_lives(&self) -> Lives {
        let members = self.membership.lock();
        let vanished = members.vanished(Instant::now()).map(|(id, _)| id.life);
        let active = members.active().map(|peer| peer.id().life);
        active.chain(vanished).collect()
    }

    /// Takes every mark that this very life has, and says whether that succeeded.
    pub async fn hear_from(self: &Arc<Self>, life: u64) -> bool {
        let address = (self.membership.lock().peer_by_life(life)).map(|peer| peer.id().address);
        match address.filter(|&address| !self.is_down(address)) {
            Some(address) => self.meet(address).await.is_ok_and(|host| host.life == life),
            None => false,
        }
    }
}
