//! How two nodes trade rolls, and how a name passes from one life to the next.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Instant;

use futures_util::future::join_all;

use super::identity::{Identity, Phase};
use super::wire::{Claim, Claimed, Meet, Met, Roll, Seniority};
use super::{Cluster, Error, LinkError};

/// Who answered at an address.
pub(super) struct Host {
    pub life: u64,
    /// Whether it has caught up on marks.
    pub current: bool,
}

impl Cluster {
    /// Trades rolls, and then marks, with whoever is at `address`.
    ///
    /// The order matters. A purge that the host confirms after it has admitted us learns of us from
    /// its roll; one that it confirmed before reaches us with the marks.
    pub(super) async fn meet(self: &Arc<Self>, address: SocketAddr) -> Result<Host, LinkError> {
        let link = self.link(address);
        link.revive().await?;
        // Each round may raise our generation, which the host must then be told.
        for _ in 0..3 {
            let ours = self.roll();
            let introduced = ours.sender.clone();
            let Met {
                admitted,
                current,
                roll,
            } = link.call(&Meet(ours)).await?;
            let host = Host {
                life: roll.sender.life,
                current,
            };
            if host.life == introduced.life {
                return Ok(host);
            }
            if !self.claim_name(&roll).await {
                break;
            }
            if admitted {
                self.update_from(Some(address), |members, now| members.merge(&roll, now));
                if *self.membership.lock().me() == introduced {
                    link.sync().await?;
                    return Ok(host);
                }
            }
        }
        Err(LinkError::Request(
            "it knows another holder of this node's name".into(),
        ))
    }

    pub(super) async fn on_meet(self: &Arc<Self>, Meet(roll): Meet) -> Met {
        let visitor = &roll.sender;
        let admitted = self.may_hold_its_name(visitor) && self.claim_name(&roll).await;
        if admitted {
            self.update_from(Some(visitor.address), |members, now| {
                members.merge(&roll, now)
            });
            if visitor.phase != Phase::Serving {
                self.refresh_view().await;
            }
        }
        Met {
            admitted,
            current: self.is_current(Instant::now()),
            roll: self.roll(),
        }
    }

    /// Gives every member our roll over its link, since a datagram may be lost.
    pub(super) async fn tell_everyone(self: &Arc<Self>) {
        let addresses: Vec<_> = self
            .membership
            .lock()
            .active()
            .map(|peer| peer.id().address)
            .collect();
        join_all(addresses.into_iter().map(|address| self.meet(address))).await;
    }

    pub(super) fn roll(&self) -> Roll {
        self.membership
            .lock()
            .roll(self.holds_copies.load(Ordering::Relaxed), Instant::now())
    }

    /// A visitor shows by its generation that it has dealt with the last holder of its name.
    fn may_hold_its_name(&self, visitor: &Identity) -> bool {
        let members = self.membership.lock();
        let holder = members.peer(&visitor.name).map(|peer| peer.id());
        visitor.name != members.me().name
            && holder.is_none_or(|id| id.life == visitor.life || id.generation < visitor.generation)
    }

    /// Takes our name over from any other holder in a roll. False if that holder keeps it.
    async fn claim_name(self: &Arc<Self>, roll: &Roll) -> bool {
        let me = self.membership.lock().me().clone();
        let others = roll
            .others
            .iter()
            .map(|record| (record.member.id(), record.member.state()));
        let mut holders = [(&roll.sender, foca::State::Alive)]
            .into_iter()
            .chain(others);
        let Some((holder, state)) = holders.find(|(id, _)| id.name == me.name) else {
            return true;
        };
        if !holder.is_rival_of(&me) {
            // An operator had this very life forgotten.
            if holder.outranks(&me) {
                self.update(|members, now| members.outrank(holder, now));
                self.lease.revoke(Some(roll.sender.address));
            }
            return true;
        }
        if holder.generation < me.generation && holder != &roll.sender {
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

    /// One that cannot be asked is taken to be this node's last life.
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
