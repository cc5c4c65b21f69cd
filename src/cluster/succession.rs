//! Passes a node's place in the cluster to the process that replaces it.
//!
//! The successor is a new incarnation with the same name and address, as after a restart. But it
//! starts with its predecessor's members and outranks it at once, so no view changes.

use std::io;
use std::net::SocketAddr;
use std::os::fd::{AsFd, OwnedFd};
use std::time::Instant;

use serde::{Deserialize, Serialize};

use super::Cluster;
use super::wire::MemberList;

/// What a process knew of the members when it gave up its place.
#[derive(Serialize, Deserialize)]
pub(crate) struct Legacy(MemberList);

/// The incarnations that must confirm a purge, with their names.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Confirmers(pub(super) Vec<(u64, String)>);

impl Cluster {
    /// The name and address that peers know this node by, if it can have peers.
    pub fn place(&self) -> Option<(String, SocketAddr)> {
        let me = self.me();
        self.bound.map(|_| (me.name.to_string(), me.address))
    }

    /// Duplicates of the port's TCP and UDP sockets. Call it before [`Self::start`].
    pub fn sockets(&self) -> io::Result<Option<[OwnedFd; 2]>> {
        let unstarted = self.unstarted.lock();
        let Some((tcp, gossiper)) = &*unstarted else {
            return Ok(None);
        };
        let (tcp, udp) = (tcp.as_fd(), gossiper.socket.as_fd());
        Ok(Some([tcp.try_clone_to_owned()?, udp.try_clone_to_owned()?]))
    }

    /// Stops acting as a member, without telling any. Links to peers still carry requests.
    ///
    /// The node must be current, and its invalidations mirrored. It then needs no lease, since its
    /// successor confirms no purge without it.
    pub fn give_up_place(&self) -> Legacy {
        self.peers.members.lease.grant_for_ever();
        // Before the list is read: whoever is admitted later would be unknown to the successor.
        self.peers.superseded.cancel();
        self.listener.go_away();
        Legacy(self.peers.members.list())
    }

    /// Takes a predecessor's place. Call it before [`Self::start`].
    pub fn inherit(&self, Legacy(mut list): Legacy) {
        // A predecessor without a cluster port has no place to pass on.
        if list.sender.address.port() == 0 {
            return;
        }
        self.set_holds_copies(list.holds_copies);
        self.peers.members.update(|members, now| {
            members.outrank(&list.sender, now);
            list.sender = members.me().clone();
            members.merge(&list, now);
        });
        self.catch_up.skip_joining();
    }

    /// The other members whose confirmation a purge needs.
    pub fn confirmers(&self) -> Confirmers {
        let members = self.peers.members.lock();
        let vanished = members.vanished(Instant::now()).map(|(id, _)| id);
        let all = members.active().map(|peer| peer.id()).chain(vanished);
        Confirmers(
            all.map(|id| (id.incarnation, id.name.to_string()))
                .collect(),
        )
    }

    /// Has this process's purges also count the members that only its successor knows.
    pub fn set_successors_confirmers(&self, confirmers: Confirmers) {
        *self.purges.successors_confirmers.lock() = confirmers;
    }

    /// After [`Self::give_up_place`], finishes peers' open requests and delivers the last batch.
    pub async fn finish(&self) {
        self.listener.close().await;
        self.batches.deliver(&self.peers).await;
    }
}
