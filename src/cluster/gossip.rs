//! The cluster port's UDP side: runs [`Membership`] on a real socket and a real clock.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use tokio::net::UdpSocket;
use tokio::sync::mpsc;
use tokio::time::sleep_until;

use super::Cluster;
use super::distance::Echo;
use super::identity::Identity;
use super::membership::Membership;
use super::seal::Seal;
use super::wire::{self, Gossip};

/// Waking later than this means that the process was not running.
const STALL: Duration = Duration::from_millis(100);
/// Frontiers differ briefly while invalidations are in transit. This many differences in a row
/// trigger a sync.
const DIFFERENCES_TO_SYNC: u32 = 3;
const SYNC_PAUSE: Duration = Duration::from_secs(1);

/// Datagrams to seal and send.
pub(super) type Batch = Vec<(Identity, Vec<u8>)>;

impl Cluster {
    /// Changes the membership, and carries out the resulting effects.
    pub(super) fn update<T>(&self, change: impl FnOnce(&mut Membership, Instant) -> T) -> T {
        self.update_from(None, change)
    }

    /// As [`Self::update`], for a change reported by the peer at `source`.
    pub(super) fn update_from<T>(
        &self,
        source: Option<SocketAddr>,
        change: impl FnOnce(&mut Membership, Instant) -> T,
    ) -> T {
        let mut membership = self.membership.lock();
        let deadline = membership.deadline();
        let outcome = change(&mut membership, Instant::now());
        let effects = membership.take_effects();
        // An empty batch wakes the task to look at its timers.
        if !effects.datagrams.is_empty() || membership.deadline() != deadline {
            self.datagrams.try_send(effects.datagrams).ok();
        }
        drop(membership);
        if effects.declared_down {
            self.lease.revoke(source);
        }
        if !effects.suspects.is_empty() {
            self.suspects.lock().extend(effects.suspects);
            self.seek_now.notify_one();
        }
        if effects.changed {
            self.view_outdated.notify_one();
        }
        outcome
    }

    pub(super) async fn gossip(
        self: Arc<Self>,
        socket: UdpSocket,
        mut seal: Seal,
        mut batches: mpsc::Receiver<Batch>,
    ) {
        let mut buffer = vec![0; 2048];
        let mut drift = Drift {
            differences: 0,
            next_sync: Instant::now(),
        };
        loop {
            let deadline = self.membership.lock().deadline();
            let waiting_since = Instant::now();
            let wake = deadline.unwrap_or(waiting_since + Duration::from_secs(3600));
            tokio::select! {
                Some(batch) = batches.recv() => self.send(&socket, &mut seal, batch).await,
                Ok((length, _)) = socket.recv_from(&mut buffer) => {
                    if self.receive(&buffer[..length], &mut seal, &mut drift).is_none() {
                        self.counters.gossip_rejected.fetch_add(1, Ordering::Relaxed);
                    }
                }
                () = sleep_until(wake.into()) => {}
            }
            let late = Instant::now().checked_duration_since(wake.max(waiting_since));
            match late {
                Some(late) if late > STALL => {
                    self.update(|members, _| members.postpone(late + STALL))
                }
                Some(_) => self.update(Membership::tick),
                None => {}
            }
        }
    }

    async fn send(&self, socket: &UdpSocket, seal: &mut Seal, batch: Batch) {
        let invalidations = self.invalidations.digest().0;
        let fingerprint = self.view.load().digest;
        let holds_copies = self.holds_copies.load(Ordering::Relaxed);
        for (to, swim) in batch {
            let content = wire::encode(&Gossip {
                invalidations,
                fingerprint,
                holds_copies,
                swim: &swim,
            });
            if let Some(datagram) = seal.close(to.incarnation, &to.keys, content)
                && let Err(error) = socket.send_to(&datagram, to.address).await
            {
                tracing::debug!(peer = %to.address, %error, "cannot send gossip");
            }
        }
    }

    /// `None` if the datagram is rejected. Its source address proves nothing, and is not used.
    fn receive(
        self: &Arc<Self>,
        datagram: &[u8],
        seal: &mut Seal,
        drift: &mut Drift,
    ) -> Option<()> {
        let (incarnation, content) = seal.open(datagram)?;
        let gossip: Gossip<'_> = postcard::from_bytes(&content).ok()?;
        if let Some(echo) = Echo::decode(gossip.swim) {
            self.on_echo(incarnation, &echo);
            return Some(());
        }
        let sender = self
            .membership
            .lock()
            .peer_by_incarnation(incarnation)
            .map(|peer| peer.id().address);
        self.update_from(sender, |members, now| {
            members.receive(incarnation, &gossip, now);
            seal.prune(|incarnation| members.peer_by_incarnation(incarnation).is_some());
        });
        let Some(sender) = sender else {
            return Some(());
        };
        let (digest, epoch) = self.invalidations.digest();
        let same = digest == gossip.invalidations;
        if let Some(link) = self.links.get(&sender) {
            link.note_gossip(incarnation, same.then_some(epoch));
        }
        if drift.calls_for_sync(same, Instant::now()) {
            let link = self.link(sender);
            // After a failure the frontiers still differ, which triggers another sync.
            self.spawn(async move { drop(link.sync().await) });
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
