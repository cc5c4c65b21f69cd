//! Lets a restarted node reclaim its name, and settles which of two running nodes keeps one.

use std::time::Instant;

use tokio::sync::watch;

use super::Error;
use super::identity::{Identity, Phase};
use super::links::Links;
use super::members::Members;
use super::wire::{Claim, Claimed, MemberList, Seniority};

/// This node's claim to its name.
pub(super) struct NameClaim {
    born: Instant,
    failure: watch::Sender<Option<Error>>,
}

impl NameClaim {
    pub fn new(born: Instant) -> Self {
        Self {
            born,
            failure: watch::Sender::new(None),
        }
    }

    /// Resolves if another node keeps the name.
    pub async fn failed(&self) -> Error {
        let mut failures = self.failure.subscribe();
        loop {
            if let Some(error) = failures.borrow_and_update().clone() {
                return error;
            }
            failures
                .changed()
                .await
                .expect("the sender is a field of self");
        }
    }

    /// Takes our name over from any other holder in a member list. False if that holder keeps it.
    pub async fn claim(&self, members: &Members, links: &Links, member_list: &MemberList) -> bool {
        let me = members.lock().me().clone();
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
                members.update(|members, now| members.outrank(holder, now));
                members.lease.revoke(Some(member_list.sender.address));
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
            && self.is_kept(members, links, holder, &me).await
        {
            self.fail(Error::NameTaken {
                name: me.name.to_string(),
                holder: holder.address,
            });
            return false;
        }
        members.update(|members, now| members.outrank(holder, now));
        true
    }

    /// Asks `holder` whether it keeps the name. If it is unreachable, it is assumed to be this
    /// node's previous incarnation.
    async fn is_kept(
        &self,
        members: &Members,
        links: &Links,
        holder: &Identity,
        me: &Identity,
    ) -> bool {
        let link = links.get(holder.address);
        if link.revive().await.is_err() {
            return false;
        }
        let claim = Claim {
            claimant: me.clone(),
            seniority: self.seniority(members),
        };
        matches!(link.call(&claim).await, Ok(Claimed::Held))
    }

    pub fn on_claim(
        &self,
        members: &Members,
        Claim {
            claimant,
            seniority,
        }: Claim,
    ) -> Claimed {
        let me = members.lock().me().clone();
        if !claimant.is_rival_of(&me)
            || me.phase != Phase::Serving
            || self.failure.borrow().is_some()
        {
            return Claimed::Free;
        }
        if self.seniority(members) >= seniority {
            return Claimed::Held;
        }
        self.fail(Error::NameTaken {
            name: me.name.to_string(),
            holder: claimant.address,
        });
        Claimed::Free
    }

    fn seniority(&self, members: &Members) -> Seniority {
        Seniority {
            has_peers: members.lock().has_peers(),
            uptime: self.born.elapsed(),
        }
    }

    fn fail(&self, error: Error) {
        self.failure.send_replace(Some(error));
    }
}
