//! The cluster port's UDP side: runs [`Membership`] on a real socket and a real clock.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use tokio::net::UdpSocket;
use tokio::sync::mpsc;
use tokio::time::sleep_until;

use super::distance::{Distances, Echo};
use super::members::Batch;
use super::membership::Membership;
use super::peers::Peers;
use super::seal::Seal;
use super::stats::Counters;
use super::wire::{self, Gossip};
use crate::store::invalidation::Invalidations;

/// Waking later than this means that the process was not running.
const STALL: Duration = Duration::from_millis(100);
/// Frontiers differ briefly while invalidations are in transit. This many differences in a row
/// trigger a sync.
const DIFFERENCES_TO_SYNC: u32 = 3;
const SYNC_PAUSE: Duration = Duration::from_secs(1);

pub(super) struct Gossiper {
    pub socket: UdpSocket,
    pub seal: Seal,
    pub batches: mpsc::Receiver<Batch>,
    pub invalidations: Arc<Invalidations>,
    pub counters: Arc<Counters>,
}

impl Gossiper {
    pub async fn run(mut self, peers: &Peers, distances: &Distances) {
        let mut buffer = vec![0; 2048];
        let mut drift = Drift {
            differences: 0,
            next_sync: Instant::now(),
        };
        loop {
            let deadline = peers.members.lock().deadline();
            let waiting_since = Instant::now();
            let wake = deadline.unwrap_or(waiting_since + Duration::from_secs(3600));
            tokio::select! {
                Some(batch) = self.batches.recv() => self.send(peers, batch).await,
                Ok((length, _)) = self.socket.recv_from(&mut buffer) => {
                    if self.receive(&buffer[..length], peers, distances, &mut drift).is_none() {
                        self.counters.gossip_rejected.fetch_add(1, Ordering::Relaxed);
                    }
                }
                () = sleep_until(wake.into()) => {}
            }
            let late = Instant::now().checked_duration_since(wake.max(waiting_since));
            match late {
                Some(late) if late > STALL => peers
                    .members
                    .update(|members, _| members.postpone(late + STALL)),
                Some(_) => peers.members.update(Membership::tick),
                None => {}
            }
        }
    }

    async fn send(&mut self, peers: &Peers, batch: Batch) {
        let invalidations = self.invalidations.digest().0;
        let fingerprint = peers.views.digest();
        let holds_copies = peers.members.holds_copies();
        for (to, swim) in batch {
            let content = wire::encode(&Gossip {
                invalidations,
                fingerprint,
                holds_copies,
                swim: &swim,
            });
            if let Some(datagram) = self.seal.close(to.incarnation, &to.keys, content)
                && let Err(error) = self.socket.send_to(&datagram, to.address).await
            {
                tracing::debug!(peer = %to.address, %error, "cannot send gossip");
            }
        }
    }

    /// `None` if the datagram is rejected. Its source address proves nothing, and is not used.
    fn receive(
        &mut self,
        datagram: &[u8],
        peers: &Peers,
        distances: &Distances,
        drift: &mut Drift,
    ) -> Option<()> {
        let (incarnation, content) = self.seal.open(datagram)?;
        let gossip: Gossip<'_> = postcard::from_bytes(&content).ok()?;
        if let Some(echo) = Echo::decode(gossip.swim) {
            distances.on_echo(&peers.members, incarnation, &echo);
            return Some(());
        }
        let sender = peers
            .members
            .lock()
            .peer_by_incarnation(incarnation)
            .map(|peer| peer.id().address);
        peers.members.update_from(sender, |members, now| {
            members.receive(incarnation, &gossip, now);
            self.seal
                .prune(|incarnation| members.peer_by_incarnation(incarnation).is_some());
        });
        let Some(sender) = sender else {
            return Some(());
        };
        let (digest, epoch) = self.invalidations.digest();
        let same = digest == gossip.invalidations;
        peers
            .links
            .note_gossip(sender, incarnation, same.then_some(epoch));
        if drift.calls_for_sync(same, Instant::now()) {
            // After a failure the frontiers still differ, which triggers another sync.
            peers.links.sync_in_background(sender);
        }
        Some(())
    }
}

/// Notices that this node's frontier keeps differing from its peers'.
struct Drift {
    differences: u32,
    next_sync: Instant,
}

impl Drift {
    fn calls_for_sync(&mut self, same: bool, now: Instant) -> bool {
        self.differences = if same { 0 } else { self.differences + 1 };
        let due = self.differences >= DIFFERENCES_TO_SYNC && now >= self.next_sync;
        if due {
            *self = Self {
                differences: 0,
                next_sync: now + SYNC_PAUSE,
            };
        }
        due
    }
}
