//! Delivers invalidations to every member.

use std::collections::HashSet;
use std::io::ErrorKind;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use futures_util::future::join_all;
use futures_util::stream::FuturesUnordered;
use tokio::time::{timeout, timeout_at};

use super::identity::Phase;
use super::membership::Peer;
use super::wire::{Exchange, Exchanged, Push, Pushed};
use super::{Cluster, ForgetError, Link, LinkError};
use crate::store::invalidation::Invalidation;

/// A purge waits this much longer than it takes to give up on a frozen peer.
const GRACE: Duration = Duration::from_millis(500);
/// The time between two batches of invalidations, unless they would outgrow the log.
const BATCH_PAUSE: Duration = Duration::from_millis(200);
/// A batch leaves early once it is one part in this many of the log.
const BATCHES_PER_LOG: u64 = 8;

/// Who has applied a purge.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Purged {
    /// This node included.
    pub confirmed: usize,
    /// The members that may still serve the old version, by name; and join addresses that never
    /// answered.
    pub unconfirmed: Vec<String>,
}

impl Cluster {
    /// Applies an invalidation here, and waits for every member to confirm that it has too. If the
    /// caller gives up, gossip still brings the invalidation to all.
    pub async fn purge(self: &Arc<Self>, invalidation: Invalidation) -> Purged {
        let seq = self.invalidations.issue(invalidation).seq;
        // A node that is still joining does not know whom to ask.
        self.current().await;
        let deadline = tokio::time::Instant::now() + self.config.cluster.peer_timeout + GRACE;

        let silent = self.silent_seeds(deadline).await;

        let (mut asked, mut confirmed) = (HashSet::new(), HashSet::new());
        let mut pushes = FuturesUnordered::new();
        loop {
            self.ask_new_members(&mut asked, |address, confirmers| {
                let link = self.link(address);
                pushes.push(async move { self.push(&link, seq, Some(confirmers)).await });
            });
            let Ok(Some(outcome)) = timeout_at(deadline, pushes.next()).await else {
                break;
            };
            if let Ok(Pushed {
                incarnation,
                member_list,
                ..
            }) = outcome
            {
                confirmed.insert(incarnation);
                if let Some(member_list) = member_list {
                    self.update_from(Some(member_list.sender.address), |members, now| {
                        members.merge(&member_list, now)
                    });
                }
            }
        }

        let is_saved = timeout_at(deadline, self.invalidations.saved())
            .await
            .is_ok();
        self.let_sweeps_catch_up().await;
        let members = self.membership.lock();
        let vanished = members.vanished(Instant::now()).map(|(id, _)| id);
        // A node that has left learns of no new members, so it cannot confirm for the whole
        // cluster.
        let me = Some(members.me()).filter(|me| !is_saved || me.phase == Phase::Left);
        let mut unconfirmed: Vec<String> =
            (members.active().map(Peer::id).chain(vanished).chain(me))
                .filter(|id| !confirmed.contains(&id.incarnation))
                .map(|id| id.name.to_string())
                .chain(silent)
                .collect();
        unconfirmed.sort_unstable();
        Purged {
            confirmed: confirmed.len() + usize::from(is_saved),
            unconfirmed,
        }
    }

    /// The join addresses and names at which an unknown member may be serving. A node that has
    /// never reached a member cannot tell being alone from being cut off.
    async fn silent_seeds(self: &Arc<Self>, deadline: tokio::time::Instant) -> Vec<String> {
        if self.joined_at().is_some() || self.born.elapsed() >= self.config.cluster.forget_after {
            return Vec::new();
        }
        // Read these first, or a name that resolved in between would be in neither list.
        let unresolved = self.unresolved_seeds();
        let tries = self.seed_addresses().into_iter().map(|address| async move {
            let is_vacant = matches!(
                timeout_at(deadline, self.push_pull(address)).await,
                Ok(Ok(_)
                    | Err(LinkError::OtherSecret
                        | LinkError::Unreachable(
                            ErrorKind::ConnectionRefused | ErrorKind::AddrNotAvailable
                        )))
            );
            (!is_vacant).then(|| address.to_string())
        });
        let silent = join_all(tries).await.into_iter().flatten();
        let silent = silent.chain(unresolved);
        silent.filter(|_| self.joined_at().is_none()).collect()
    }

    /// Holds a purge's answer back while invalidations come faster than the disk is swept. The
    /// purge is in force meanwhile, and the wait is too short to leave it unconfirmed.
    async fn let_sweeps_catch_up(&self) {
        let longest = self.config.cluster.peer_timeout / 2;
        timeout(longest, self.invalidations.sweeps_keep_up())
            .await
            .ok();
    }

    fn ask_new_members(&self, asked: &mut HashSet<u64>, mut ask: impl FnMut(SocketAddr, u64)) {
        let members = self.membership.lock();
        let new: Vec<_> = members
            .active()
            .map(Peer::id)
            .filter(|id| asked.insert(id.incarnation))
            .collect();
        if !new.is_empty() {
            let confirmers = members.confirmers(Instant::now());
            new.into_iter().for_each(|id| ask(id.address, confirmers));
        }
    }

    /// Applies an invalidation here, and delivers it with the next batch.
    pub fn invalidate(&self, invalidation: Invalidation) {
        let seq = self.invalidations.issue(invalidation).seq;
        self.undelivered.notify_one();
        // A member that gets a batch too late for the log loses all its copies.
        let batch = seq.saturating_sub(self.batched.load(Ordering::Relaxed));
        if batch >= self.invalidations.capacity() as u64 / BATCHES_PER_LOG {
            self.batch_full.notify_waiters();
        }
    }

    /// On return the peer has every invalidation that this node had at the call, and the reverse.
    pub async fn sync(&self, address: SocketAddr) -> Result<(), LinkError> {
        self.link(address).sync().await
    }

    /// The members that went down without leaving, by name, and for how long each has been gone.
    pub fn vanished(&self) -> Vec<(String, Duration)> {
        let members = self.membership.lock();
        let mut vanished: Vec<_> = members
            .vanished(Instant::now())
            .map(|(id, gone)| (id.name.to_string(), gone))
            .collect();
        vanished.sort_unstable();
        vanished
    }

    /// Stops waiting for a vanished member, which the operator says is gone for good.
    pub async fn forget(self: &Arc<Self>, name: &str) -> Result<(), ForgetError> {
        // Another member may know a later identity for it, which would outrank the one that we
        // publish.
        self.tell_everyone().await;
        self.update(|members, now| members.forget(name, now))?;
        self.tell_everyone().await;
        Ok(())
    }

    pub(super) async fn deliver_batches(self: Arc<Self>) {
        loop {
            self.undelivered.notified().await;
            let (cluster, full) = (self.clone(), self.batch_full.notified());
            let seq = self.invalidations.seq(self.invalidations.issuer());
            self.batched.store(seq, Ordering::Relaxed);
            // In a task of its own, so that a frozen member delays nobody else's next batch.
            self.spawn(async move { cluster.deliver().await });
            timeout(BATCH_PAUSE, full).await.ok();
        }
    }

    /// Pushes this node's invalidations to the members that lack some. One whose link is down gets
    /// them when it reconnects.
    pub(super) async fn deliver(&self) {
        let addresses = self.membership.lock().active_addresses();
        let seq = self.invalidations.seq(self.invalidations.issuer());
        let deliveries = addresses.into_iter().map(|address| async move {
            let link = self.link(address);
            let _turn = link.pushing.lock().await;
            if !link.is_down() && link.pushed.load(Ordering::Relaxed) < seq {
                // After a failure, gossip shows that the frontiers differ.
                self.push(&link, seq, None).await.ok();
            }
        });
        join_all(deliveries).await;
    }

    /// Succeeds once the peer has this node's invalidations up to `seq`.
    async fn push(
        &self,
        link: &Arc<Link>,
        seq: u64,
        confirmers: Option<u64>,
    ) -> Result<Pushed, LinkError> {
        link.revive().await?;
        // The first try rests on what the peer last said, and it may have restarted since.
        for _ in 0..2 {
            let delta = self
                .invalidations
                .issued_after(link.pushed.load(Ordering::Relaxed));
            self.counters.syncs_sent.fetch_add(1, Ordering::Relaxed);
            let pushed = link
                .call(&Push {
                    issuer: self.invalidations.issuer(),
                    delta,
                    confirmers,
                })
                .await?;
            link.pushed.store(pushed.seq, Ordering::Relaxed);
            if pushed.seq >= seq {
                return Ok(pushed);
            }
        }
        Err(LinkError::Request(
            "it did not take our invalidations".into(),
        ))
    }

    pub(super) async fn on_push(&self, push: Push) -> Pushed {
        // Apply invalidations before reading the member list: a member admitted later gets them
        // from us.
        self.invalidations.apply(&push.delta);
        self.invalidations.saved().await;
        if push.confirmers.is_some() {
            self.let_sweeps_catch_up().await;
        }
        let differs = |theirs| self.membership.lock().confirmers(Instant::now()) != theirs;
        Pushed {
            incarnation: self.invalidations.issuer(),
            seq: self.invalidations.seq(push.issuer),
            member_list: push
                .confirmers
                .is_some_and(differs)
                .then(|| self.member_list()),
        }
    }

    pub(super) fn on_exchange(&self, exchange: Exchange) -> Exchanged {
        self.invalidations.apply(&exchange.delta);
        Exchanged {
            incarnation: self.invalidations.issuer(),
            frontier: self.invalidations.frontier().0,
            delta: self.invalidations.beyond(&exchange.frontier),
        }
    }
}
