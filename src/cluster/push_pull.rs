//! Exchanges member lists (push-pull), and lets a restarted node reclaim its name.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Instant;

use futures_util::future::join_all;

use super::identity::{Identity, Phase};
use super::wire::{Claim, Claimed, MemberList, PushPull, PushPullReply, Seniority};
use super::{Cluster, Error, LinkError};

/// The node that answered a push-pull.
pub(super) struct Remote {
    pub incarnation: u64,
    /// Whether it has caught up on invalidations.
    pub current: bool,
}

impl Cluster {
    /// Exchanges member lists, and then invalidations, with the node at `address`.
    ///
    /// The order matters. If the remote node confirms a purge after admitting us, the purge learns
    /// of us from its member list. If it confirmed earlier, the purge reaches us with the
    /// invalidations.
    pub(super) async fn push_pull(
        self: &Arc<Self>,
        address: SocketAddr,
    ) -> Result<Remote, LinkError> {
        let link = self.link(address);
        link.revive().await?;
        // Each round may raise our generation, which the remote node must then be told.
        for _ in 0..3 {
            let ours = self.member_list();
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
                self.update_from(Some(address), |members, now| {
                    members.merge(&member_list, now)
                });
                if *self.membership.lock().me() == introduced {
                    link.sync().await?;
                    return Ok(remote);
                }
            }
        }
        Err(LinkError::Request(
            "it knows another holder of this node's name".into(),
        ))
    }

    pub(super) async fn on_push_pull(
        self: &Arc<Self>,
        PushPull(member_list): PushPull,
    ) -> PushPullReply {
        let caller = &member_list.sender;
        let admitted = self.may_hold_its_name(caller) && self.claim_name(&member_list).await;
        if admitted {
            self.update_from(Some(caller.address), |members, now| {
                members.merge(&member_list, now)
            });
            if caller.phase != Phase::Serving {
                self.refresh_view().await;
            }
        }
        PushPullReply {
            admitted,
            current: self.is_current(Instant::now()),
            member_list: self.member_list(),
        }
    }

    /// Gives every member our member list over its link, since a datagram may be lost.
    pub(super) async fn tell_everyone(self: &Arc<Self>) {
        let addresses = self.membership.lock().active_addresses();
        join_all(addresses.into_iter().map(|address| self.push_pull(address))).await;
    }

    pub(super) fn member_list(&self) -> MemberList {
        self.membership
            .lock()
            .member_list(self.holds_copies.load(Ordering::Relaxed), Instant::now())
    }

    /// A higher generation shows that the caller has already taken its name over from the last
    /// holder.
    fn may_hold_its_name(&self, caller: &Identity) -> bool {
        let members = self.membership.lock();
        let holder = members.peer(&caller.name).map(|peer| peer.id());
        caller.name != members.me().name
            && holder.is_none_or(|id| {
                id.incarnation == caller.incarnation || id.generation < caller.generation
            })
    }

    /// Takes our name over from any other holder in a member list. False if that holder keeps it.
    async fn claim_name(self: &Arc<Self>, member_list: &MemberList) -> bool {
        let me = self.membership.lock().me().clone();
        let others = member_list
            .others
            .iter()
            .map(|record| (record.member.id(), record.member.state()));
        let mut holders = [(&member_list.sender, foca::State::Alive)]
            .into_iter()
            .chain(others);
        let Some((holder, state)) = holders.find(|(id, _)| id.name == me.name) else {
            return true;
        };
        if !holder.is_rival_of(&me) {
            // An operator ran `forget` on this incarnation.
            if holder.outranks(&me) {
                self.update(|members, now| members.outrank(holder, now));
                self.lease.revoke(Some(member_list.sender.address));
            }
            return true;
        }
        if holder.generation < me.generation && holder != &member_list.sender {
            return true;
        }
        if me.phase != Phase::Serving {
            return false;
        }
        if state != foca::State::Down
            && holder.address != me.address
            && self.keeps_name(holder, &me).await
        {
            self.fail(Error::NameTaken {
                name: me.name.to_string(),
                holder: holder.address,
            });
            return false;
        }
        self.update(|members, now| members.outrank(holder, now));
        true
    }

    /// Asks `holder` whether it keeps the name. If it is unreachable, it is assumed to be this
    /// node's previous incarnation.
    async fn keeps_name(&self, holder: &Identity, me: &Identity) -> bool {
        let link = self.link(holder.address);
        if link.revive().await.is_err() {
            return false;
        }
        let claim = Claim {
            claimant: me.clone(),
            seniority: self.seniority(),
        };
        matches!(link.call(&claim).await, Ok(Claimed::Held))
    }

    pub(super) fn on_claim(
        &self,
        Claim {
            claimant,
            seniority,
        }: Claim,
    ) -> Claimed {
        let me = self.membership.lock().me().clone();
        if !claimant.is_rival_of(&me)
            || me.phase != Phase::Serving
            || self.failure.borrow().is_some()
        {
            return Claimed::Free;
        }
        if self.seniority() >= seniority {
            return Claimed::Held;
        }
        self.fail(Error::NameTaken {
            name: me.name.to_string(),
            holder: claimant.address,
        });
        Claimed::Free
    }

    fn seniority(&self) -> Seniority {
        Seniority {
            has_peers: self.membership.lock().has_peers(),
            uptime: self.born.elapsed(),
        }
    }

    fn fail(&self, error: Error) {
        self.failure.send_replace(Some(error));
    }
}
