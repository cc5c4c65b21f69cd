//! This node's links, one for each peer address.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use dashmap::DashMap;
use tokio::sync::watch;

use super::link::Dialer;
use super::wire::{Push, Pushed};
use super::{Link, LinkError, View, spawn};
use crate::store::invalidation::Epoch;

pub(super) struct Links {
    dialer: Arc<Dialer>,
    links: DashMap<SocketAddr, Arc<Link>>,
}

impl Links {
    pub fn new(dialer: Dialer) -> Self {
        Self {
            dialer: Arc::new(dialer),
            links: DashMap::new(),
        }
    }

    pub fn get(&self, address: SocketAddr) -> Arc<Link> {
        if let Some(link) = self.links.get(&address) {
            link.mark_used();
            return link.clone();
        }
        let new = || Arc::new(Link::new(address, self.dialer.clone()));
        self.links.entry(address).or_insert_with(new).clone()
    }

    pub fn is_down(&self, address: SocketAddr) -> bool {
        self.links.get(&address).is_some_and(|link| link.is_down())
    }

    pub fn is_shunned(&self, address: SocketAddr) -> bool {
        (self.links.get(&address)).is_some_and(|link| link.is_shunned())
    }

    pub fn lagging(&self) -> watch::Receiver<Option<SocketAddr>> {
        self.dialer.lagging.subscribe()
    }

    pub fn is_open(&self, address: SocketAddr) -> bool {
        self.links.get(&address).is_some_and(|link| link.is_open())
    }

    pub fn count_open(&self) -> usize {
        self.links.iter().filter(|link| link.is_open()).count()
    }

    /// As [`Link::note_gossip`], if there is a link.
    pub fn note_gossip(&self, from: SocketAddr, incarnation: u64, same: Option<Epoch>) {
        if let Some(link) = self.links.get(&from) {
            link.note_gossip(incarnation, same);
        }
    }

    pub fn sync_in_background(&self, address: SocketAddr) {
        let link = self.get(address);
        spawn(&self.dialer.stop, async move { drop(link.sync().await) });
    }

    /// Closes the unused links to addresses at which `view` has no member.
    pub fn retire_unused(&self, view: &View) {
        self.links.retain(|address, link| {
            view.members.iter().any(|member| member.address == *address) || !link.retire_if_unused()
        });
    }

    /// Succeeds once the peer has this node's invalidations up to `seq`.
    pub async fn push(
        &self,
        link: &Arc<Link>,
        seq: u64,
        confirmers: Option<u64>,
    ) -> Result<Pushed, LinkError> {
        let Dialer {
            invalidations,
            counters,
            ..
        } = &*self.dialer;
        link.revive().await?;
        // The first try rests on what the peer last said, and it may have restarted since.
        for _ in 0..2 {
            let delta = invalidations.issued_after(link.pushed.load(Ordering::Relaxed));
            counters.syncs_sent.fetch_add(1, Ordering::Relaxed);
            let pushed = link
                .call(&Push {
                    issuer: invalidations.issuer(),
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
}
