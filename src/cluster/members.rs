//! The [`Membership`] that all tasks share, and what follows from each change to it.

use std::collections::HashSet;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use parking_lot::{Mutex, MutexGuard};
use tokio::sync::{Notify, mpsc};

use super::identity::Identity;
use super::lease::Lease;
use super::membership::Membership;
use super::wire::MemberList;

/// Batches of datagrams that may wait for the socket. Further ones count as lost.
const GOSSIP_QUEUE: usize = 1024;

/// Datagrams to seal and send.
pub(super) type Batch = Vec<(Identity, Vec<u8>)>;

pub(super) struct Members {
    membership: Mutex<Membership>,
    datagrams: mpsc::Sender<Batch>,
    holds_copies: AtomicBool,
    /// Revoked when the others declare this node down.
    pub lease: Lease,
    /// Members that failed this node's probe.
    pub suspects: Mutex<HashSet<SocketAddr>>,
    /// Wakes the search for members.
    pub seek_now: Notify,
    pub view_outdated: Notify,
}

impl Members {
    /// Also returns the datagrams that are to be sent.
    pub fn new(membership: Membership, lease: Lease) -> (Self, mpsc::Receiver<Batch>) {
        let (datagrams, batches) = mpsc::channel(GOSSIP_QUEUE);
        let members = Self {
            membership: Mutex::new(membership),
            datagrams,
            holds_copies: AtomicBool::new(false),
            lease,
            suspects: Mutex::default(),
            seek_now: Notify::new(),
            view_outdated: Notify::new(),
        };
        (members, batches)
    }

    /// A change that has effects must go through [`Self::update`] instead.
    pub fn lock(&self) -> MutexGuard<'_, Membership> {
        self.membership.lock()
    }

    /// Changes the membership, and carries out the resulting effects.
    pub fn update<T>(&self, change: impl FnOnce(&mut Membership, Instant) -> T) -> T {
        self.update_from(None, change)
    }

    /// As [`Self::update`], for a change reported by the peer at `source`.
    pub fn update_from<T>(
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

    pub fn send(&self, to: Identity, datagram: Vec<u8>) {
        self.datagrams.try_send(vec![(to, datagram)]).ok();
    }

    pub fn list(&self) -> MemberList {
        self.lock().member_list(self.holds_copies(), Instant::now())
    }

    pub fn holds_copies(&self) -> bool {
        self.holds_copies.load(Ordering::Relaxed)
    }

    pub fn set_holds_copies(&self, holds: bool) {
        if self.holds_copies.load(Ordering::Relaxed) != holds {
            self.holds_copies.store(holds, Ordering::Relaxed);
        }
    }
}
