//! Exchanges member lists (push-pull) with other nodes.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::LinkError;
use super::identity::{Identity, Phase};
use super::links::Links;
use super::members::Members;
use super::name::NameClaim;
use super::views::Views;
use super::wire::{MemberList, PushPull, PushPullReply};

/// The node that answered a push-pull.
pub(super) struct Remote {
    pub incarnation: u64,
    /// Whether it has caught up on invalidations.
    pub current: bool,
}

/// The other nodes: who they are, and how to reach them. A push-pull needs all of it.
pub(super) struct Peers {
    pub members: Members,
    pub views: Views,
    pub links: Links,
    pub name: NameClaim,
    /// Cancelled when this process stops being the member: it has a successor, or has stopped.
    pub superseded: CancellationToken,
}

impl Peers {
    /// Exchanges member lists, and then invalidations, with the node at `address`.
    ///
    /// The order matters. If the remote node confirms a purge after admitting us, the purge learns
    /// of us from its member list. If it confirmed earlier, the purge reaches us with the
    /// invalidations.
    pub async fn push_pull(&self, address: SocketAddr) -> Result<Remote, LinkError> {
        if self.superseded.is_cancelled() {
            return Err(LinkError::Stopped);
        }
        let link = self.links.get(address);
        link.revive().await?;
        // Each round may raise our generation, which the remote node must then be told.
        for _ in 0..3 {
            let ours = self.members.list();
            let introduced = ours.sender.clone();
            let PushPullReply {
                admitted,
                current,
                member_list,
            } = link.call(&PushPull(ours)).await?;
            let remote = Remote {
                incarnation: member_list.sender.incarnation,
                current,
            };
            if remote.incarnation == introduced.incarnation {
                return Ok(remote);
            }
            if !self.claim_name(&member_list).await {
                break;
            }
            if admitted {
                self.members.update_from(Some(address), |members, now| {
                    members.merge(&member_list, now)
                });
                if *self.members.lock().me() == introduced {
                    link.sync().await?;
                    return Ok(remote);
                }
            }
        }
        Err(LinkError::Request(
            "it knows another holder of this node's name".into(),
        ))
    }

    pub async fn on_push_pull(&self, PushPull(member_list): PushPull) -> PushPullReply {
        let caller = &member_list.sender;
        let admitted = self.may_hold_its_name(caller) && self.claim_name(&member_list).await;
        if admitted {
            self.members
                .update_from(Some(caller.address), |members, now| {
                    members.merge(&member_list, now)
                });
            if caller.phase != Phase::Serving {
                self.views.refresh(&self.members).await;
            }
        }
        PushPullReply {
            // A successor knows the caller only if the merge came first.
            admitted: admitted && !self.superseded.is_cancelled(),
            current: self.members.lease.is_held(Instant::now()),
            member_list: self.members.list(),
        }
    }

    /// Gives every member our member list over its link, since a datagram may be lost.
    pub async fn tell_everyone(&self) {
        let addresses = self.members.lock().active_addresses();
        join_all(addresses.into_iter().map(|address| self.push_pull(address))).await;
    }

    pub async fn sync_from(&self, incarnation: u64) -> bool {
        let address =
            (self.members.lock().peer_by_incarnation(incarnation)).map(|peer| peer.id().address);
        match address.filter(|&address| !self.links.is_down(address)) {
            Some(address) => self
                .push_pull(address)
                .await
                .is_ok_and(|remote| remote.incarnation == incarnation),
            None => false,
        }
    }

    /// Frees what is kept for members and addresses that are long gone.
    pub async fn tidy(&self) {
        loop {
            sleep(Duration::from_secs(60)).await;
            self.members.update(|members, now| members.prune(now));
            self.links.retire_unused(&self.views.get());
        }
    }

    async fn claim_name(&self, member_list: &MemberList) -> bool {
        !self.superseded.is_cancelled()
            && self
                .name
                .claim(&self.members, &self.links, member_list)
                .await
    }

    /// A higher generation shows that the caller has already taken its name over from the last
    /// holder.
    fn may_hold_its_name(&self, caller: &Identity) -> bool {
        let members = self.members.lock();
        let holder = members.peer(&caller.name).map(|peer| peer.id());
        caller.name != members.me().name
            && holder.is_none_or(|id| {
                id.incarnation == caller.incarnation || id.generation < caller.generation
            })
    }
}
