//! Delivers a purge to every member, and finds out who has confirmed it.

use std::collections::HashSet;
use std::io::ErrorKind;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use futures_util::future::join_all;
use futures_util::stream::FuturesUnordered;
use parking_lot::Mutex;
use tokio::time::{timeout, timeout_at};

use super::discovery::Seeds;
use super::identity::Phase;
use super::members::Members;
use super::membership::Peer;
use super::peers::Peers;
use super::wire::{Exchange, Exchanged, Push, Pushed};
use super::{Confirmers, LinkError};
use crate::store::invalidation::{Invalidation, Invalidations};

/// A purge waits this much longer than it takes to give up on a frozen peer.
const GRACE: Duration = Duration::from_millis(500);

/// Who has applied a purge.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Purged {
    /// This node included.
    pub confirmed: usize,
    /// The members that may still serve the old version, by name; and join addresses that never
    /// answered.
    pub unconfirmed: Vec<String>,
}

pub(super) struct Purges {
    pub invalidations: Arc<Invalidations>,
    pub peer_timeout: Duration,
    pub forget_after: Duration,
    pub born: Instant,
    /// The members as a successor last knew them. This process then hears of no new ones itself.
    pub successors_confirmers: Mutex<Confirmers>,
}

impl Purges {
    pub async fn purge(&self, peers: &Peers, seeds: &Seeds, invalidation: Invalidation) -> Purged {
        let seq = self.invalidations.issue(invalidation).seq;
        // A node that is still joining does not know whom to ask.
        peers.members.lease.until_held().await;
        let deadline = tokio::time::Instant::now() + self.peer_timeout + GRACE;

        let silent = self.silent_seeds(peers, seeds, deadline).await;

        let (mut asked, mut confirmed) = (HashSet::new(), HashSet::new());
        let mut pushes = FuturesUnordered::new();
        loop {
            ask_new_members(&peers.members, &mut asked, |address, confirmers| {
                let link = peers.links.get(address);
                pushes.push(async move { peers.links.push(&link, seq, Some(confirmers)).await });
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
                    peers
                        .members
                        .update_from(Some(member_list.sender.address), |members, now| {
                            members.merge(&member_list, now)
                        });
                }
            }
        }

        let is_saved = timeout_at(deadline, self.invalidations.saved())
            .await
            .is_ok();
        self.let_sweeps_catch_up().await;
        let Confirmers(mut unknown) = self.successors_confirmers.lock().clone();
        let members = peers.members.lock();
        unknown.retain(|(incarnation, _)| !confirmed.contains(incarnation));
        let vanished = members.vanished(Instant::now()).map(|(id, _)| id);
        // A node that has left learns of no new members, so it cannot confirm for the whole
        // cluster.
        let me = Some(members.me()).filter(|me| !is_saved || me.phase == Phase::Left);
        let mut unconfirmed: Vec<String> =
            (members.active().map(Peer::id).chain(vanished).chain(me))
                .filter(|id| !confirmed.contains(&id.incarnation))
                .map(|id| id.name.to_string())
                .chain(unknown.into_iter().map(|(_, name)| name))
                .chain(silent)
                .collect();
        unconfirmed.sort_unstable();
        unconfirmed.dedup();
        Purged {
            confirmed: confirmed.len() + usize::from(is_saved),
            unconfirmed,
        }
    }

    /// The join addresses and names at which an unknown member may be serving. A node that has
    /// never reached a member cannot tell being alone from being cut off.
    async fn silent_seeds(
        &self,
        peers: &Peers,
        seeds: &Seeds,
        deadline: tokio::time::Instant,
    ) -> Vec<String> {
        let has_joined = || peers.members.lock().joined_at.is_some();
        if has_joined() || self.born.elapsed() >= self.forget_after {
            return Vec::new();
        }
        // Read these first, or a name that resolved in between would be in neither list.
        let unresolved = seeds.unresolved();
        let tries = seeds.addresses().into_iter().map(|address| async move {
            let is_vacant = matches!(
                timeout_at(deadline, peers.push_pull(address)).await,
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
        silent.filter(|_| !has_joined()).collect()
    }

    /// Holds a purge's answer back while invalidations come faster than the disk is swept. The
    /// purge is in force meanwhile, and the wait is too short to leave it unconfirmed.
    async fn let_sweeps_catch_up(&self) {
        let longest = self.peer_timeout / 2;
        timeout(longest, self.invalidations.sweeps_keep_up())
            .await
            .ok();
    }

    pub async fn on_push(&self, peers: &Peers, push: Push) -> Pushed {
        // Apply invalidations before reading the member list: a member admitted later gets them
        // from us.
        self.invalidations.apply(&push.delta);
        // Nobody waits for a batch of writes, and a hung disk must not hold up the next batch.
        if push.confirmers.is_some() {
            self.invalidations.saved().await;
            self.let_sweeps_catch_up().await;
        }
        let differs = |theirs| peers.members.lock().confirmers(Instant::now()) != theirs;
        Pushed {
            incarnation: self.invalidations.issuer(),
            seq: self.invalidations.seq(push.issuer),
            member_list: push
                .confirmers
                .is_some_and(differs)
                .then(|| peers.members.list()),
        }
    }

    pub fn on_exchange(&self, exchange: Exchange) -> Exchanged {
        self.invalidations.apply(&exchange.delta);
        Exchanged {
            incarnation: self.invalidations.issuer(),
            frontier: self.invalidations.frontier().0,
            delta: self.invalidations.beyond(&exchange.frontier),
        }
    }
}

fn ask_new_members(
    members: &Members,
    asked: &mut HashSet<u64>,
    mut ask: impl FnMut(SocketAddr, u64),
) {
    let members = members.lock();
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
