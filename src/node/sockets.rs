//! The node's listening sockets: those that it was given, and those that it binds itself.

use std::net::{self, SocketAddr};

use tokio::net::TcpListener;

use super::{Cause, StartError};
use crate::server;

#[derive(Default)]
pub(crate) struct Sockets {
    /// From socket activation, and not yet claimed by a setting.
    activated: Vec<(SocketAddr, net::TcpListener)>,
}

impl Sockets {
    /// Takes the sockets that systemd passed. It clears their variables, so call it before any
    /// thread starts.
    pub fn activated() -> std::io::Result<Self> {
        let (mut passed, mut sockets) = (listenfd::ListenFd::from_env(), Self::default());
        for index in 0..passed.len() {
            if let Some(socket) = passed.take_tcp_listener(index)? {
                sockets.activated.push((socket.local_addr()?, socket));
            }
        }
        Ok(sockets)
    }

    /// The socket for a setting: a given one with its address, or with its port, or else a new one.
    pub(super) fn listen(
        &mut self,
        setting: &'static str,
        address: SocketAddr,
    ) -> Result<(TcpListener, SocketAddr), StartError> {
        let given = || self.activated.iter().map(|(bound, _)| bound);
        let index = (given().position(|bound| *bound == address))
            .or_else(|| given().position(|bound| bound.port() == address.port()));
        let listener = match index {
            Some(index) => server::adopt(self.activated.remove(index).1),
            None => server::listen(address),
        };
        let bound = listener.and_then(|listener| {
            let bound = listener.local_addr()?;
            Ok((listener, bound))
        });
        bound.map_err(|reason| {
            StartError(Cause::Listen {
                setting,
                address,
                reason,
            })
        })
    }

    /// Fails if an activated socket is left over, since its clients would wait for ever.
    pub(super) fn refuse_unclaimed(&self) -> Result<(), StartError> {
        match self.activated.first() {
            Some(&(address, _)) => Err(StartError(Cause::Unclaimed(address))),
            None => Ok(()),
        }
    }
}
