//! The new process's side of an upgrade.

use std::io::{self, Write};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;

use super::VARIABLE;
use super::mirror::{Mirror, Side};
use super::wire::{self, Message, Reader, Writer};
use crate::node::Sockets;
use crate::node::parts::Parts;

/// The process that this one is to replace.
pub(crate) struct Predecessor(UnixStream);

/// A predecessor that has let go of the disk.
pub(in crate::node) struct Released(Reader, Writer);

impl Predecessor {
    /// `None` unless an upgrade started this process.
    pub fn find() -> io::Result<Option<Self>> {
        let stream = std::env::var_os(VARIABLE).map(|_| io::stdin().as_fd().try_clone_to_owned());
        Ok(stream.transpose()?.map(|stream| Self(stream.into())))
    }

    pub fn sockets(&self) -> io::Result<Sockets> {
        let mut sockets = Sockets::default();
        for (purpose, socket) in wire::receive_sockets(&self.0)? {
            sockets.add(purpose, socket)?;
        }
        Ok(sockets)
    }

    /// Says why this process cannot start. A predecessor that has already handed over ignores it.
    pub fn report(&self, reason: String) {
        let frame = Message::Failed(reason).frame();
        let _ = frame.and_then(|frame| (&self.0).write_all(&frame));
    }

    pub(in crate::node) async fn ask_for_disk(&self) -> io::Result<Released> {
        let (mut reader, mut writer) = wire::split(&self.0)?;
        writer.send(&Message::Prepared).await?;
        match reader.message().await? {
            Message::Released => Ok(Released(reader, writer)),
            _ => Err(gave_up()),
        }
    }
}

impl Released {
    /// Receives the copies and the place in the cluster. On return the predecessor has stopped
    /// accepting. The future must be run, and resolves when that process has ended.
    pub async fn take_over(self, parts: &Parts) -> io::Result<impl Future<Output = ()> + use<>> {
        let cluster = parts.peers.cluster();
        let invalidations = parts.cache.store().invalidations().clone();
        invalidations.start_mirroring();
        let mut mirror = Mirror::new(parts.clone(), Side::New, self.0, self.1);
        let Some(Message::AllCopies) = mirror.next().await else {
            return Err(gave_up());
        };
        mirror.send(&Message::Ready(cluster.place())).await;
        let Some(Message::TakeOver(legacy)) = mirror.next().await else {
            return Err(gave_up());
        };
        cluster.inherit(legacy);
        Ok(async move {
            mirror.run_to_end().await;
            invalidations.stop_mirroring();
            tracing::info!("the old process has ended");
        })
    }
}

fn gave_up() -> io::Error {
    io::Error::other("it gave up the upgrade")
}
