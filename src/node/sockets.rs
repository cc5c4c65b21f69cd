//! The node's listening sockets: those that it was given, and those that it binds itself.

use std::io;
use std::net::{self, SocketAddr};
use std::os::fd::{AsFd, OwnedFd};

use serde::{Deserialize, Serialize};
use tokio::net::TcpListener;

use super::{Cause, StartError};
use crate::cluster::Cluster;
use crate::server;

const CLUSTER_TCP: &str = "cluster.listen";
const CLUSTER_UDP: &str = "cluster.listen/udp";

/// What a socket is for, and so whether a successor may use it.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) enum Purpose {
    /// It came from systemd.
    Activated,
    /// A setting and its value, whose port may be 0.
    Setting(String, SocketAddr),
}

#[derive(Default)]
pub(crate) struct Sockets {
    /// From socket activation, and not yet claimed by a setting.
    activated: Vec<(SocketAddr, net::TcpListener)>,
    /// Those that a predecessor bound, and not yet claimed.
    inherited: Vec<(Purpose, OwnedFd)>,
    /// Duplicates of those in use, for a successor.
    in_use: Vec<(Purpose, OwnedFd)>,
}

impl Sockets {
    /// Takes the sockets that systemd passed. It clears their variables, so call it before any
    /// thread starts.
    pub fn activated() -> io::Result<Self> {
        let (mut passed, mut sockets) = (listenfd::ListenFd::from_env(), Self::default());
        for index in 0..passed.len() {
            if let Some(socket) = passed.take_tcp_listener(index)? {
                sockets.add(Purpose::Activated, socket.into())?;
            }
        }
        Ok(sockets)
    }

    pub(super) fn add(&mut self, purpose: Purpose, socket: OwnedFd) -> io::Result<()> {
        if purpose == Purpose::Activated {
            let socket = net::TcpListener::from(socket);
            self.activated.push((socket.local_addr()?, socket));
        } else {
            self.inherited.push((purpose, socket));
        }
        Ok(())
    }

    /// The socket for a setting: a given one, or else a new one.
    pub(super) fn listen(
        &mut self,
        setting: &'static str,
        address: SocketAddr,
    ) -> Result<(TcpListener, SocketAddr), StartError> {
        let mut listen = || {
            let own = Purpose::Setting(setting.into(), address);
            let (listener, purpose) = if let Some(socket) = self.take_inherited(&own) {
                (server::adopt(socket.into())?, own)
            } else if let Some(socket) = self.take_activated(address) {
                (server::adopt(socket)?, Purpose::Activated)
            } else {
                (server::listen(address)?, own)
            };
            (self.in_use).push((purpose, listener.as_fd().try_clone_to_owned()?));
            let bound = listener.local_addr()?;
            Ok((listener, bound))
        };
        listen().map_err(|reason| cannot_listen(setting, address, reason))
    }

    /// Fails if an activated socket is left over, since its clients would wait for ever.
    pub(super) fn refuse_unclaimed(&self) -> Result<(), StartError> {
        match self.activated.first() {
            Some(&(address, _)) => Err(StartError(Cause::Unclaimed(address))),
            None => Ok(()),
        }
    }

    /// A predecessor's cluster port, for TCP and UDP.
    pub(super) fn take_cluster_port(&mut self, address: SocketAddr) -> Option<[OwnedFd; 2]> {
        let [tcp, udp] = cluster_purposes(address).map(|purpose| self.take_inherited(&purpose));
        Some([tcp?, udp?])
    }

    /// The sockets in use, with those of `cluster`, whose `cluster.listen` is `address`. The others
    /// are closed.
    pub(super) fn into_used(
        mut self,
        cluster: &Cluster,
        address: Option<SocketAddr>,
    ) -> Result<Vec<(Purpose, OwnedFd)>, StartError> {
        if let Some(address) = address {
            let port = cluster.sockets();
            let port = port.map_err(|reason| cannot_listen(CLUSTER_TCP, address, reason))?;
            let purposes = cluster_purposes(address).into_iter();
            self.in_use.extend(purposes.zip(port.into_iter().flatten()));
        }
        Ok(self.in_use)
    }

    fn take_inherited(&mut self, purpose: &Purpose) -> Option<OwnedFd> {
        let index = self.inherited.iter().position(|(it, _)| it == purpose)?;
        Some(self.inherited.remove(index).1)
    }

    /// One with this address, or else with its port. A setting that names one interface must not
    /// get a socket that is open on others.
    fn take_activated(&mut self, address: SocketAddr) -> Option<net::TcpListener> {
        let given = || self.activated.iter().map(|(bound, _)| bound);
        let is_wildcard = address.ip().is_unspecified();
        let index = (given().position(|bound| *bound == address))
            .or_else(|| given().position(|bound| is_wildcard && bound.port() == address.port()))?;
        Some(self.activated.remove(index).1)
    }
}

fn cluster_purposes(address: SocketAddr) -> [Purpose; 2] {
    [CLUSTER_TCP, CLUSTER_UDP].map(|setting| Purpose::Setting(setting.into(), address))
}

fn cannot_listen(setting: &'static str, address: SocketAddr, reason: io::Error) -> StartError {
    StartError(Cause::Listen {
        setting,
        address,
        reason,
    })
}
