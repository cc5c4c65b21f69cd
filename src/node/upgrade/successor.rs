//! The old process's side of an upgrade.

use std::io;
use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::process::ExitStatus;
use std::time::Duration;

use tokio::process::{Child, Command};
use tokio::time::timeout;

use super::VARIABLE;
use super::mirror::{Mirror, Side};
use super::wire::{self, Message};
use crate::node::parts::Parts;
use crate::node::sockets::Purpose;
use crate::store::handover::Handover;

/// For reading settings and certificates.
const PREPARE_TIMEOUT: Duration = Duration::from_secs(30);
/// For loading the disk's index and taking every copy.
const LOAD_TIMEOUT: Duration = Duration::from_secs(300);
/// For a process that has closed its socket to exit.
const EXIT_TIMEOUT: Duration = Duration::from_secs(5);

/// Why an upgrade did not happen.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error("cannot run {0}: {1}")]
    Spawn(String, io::Error),
    #[error("the new process cannot start: {0}")]
    Refused(String),
    #[error("the new process ended ({0})")]
    Ended(ExitStatus),
    #[error("the new process does not follow the steps of an upgrade")]
    Lost,
    #[error("the new process was not ready within {} s", .0.as_secs())]
    Timeout(Duration),
    #[error("the new process would not be {0:?} at {1} in the cluster; that needs a restart")]
    OtherPlace(String, SocketAddr),
    #[error("cannot let go of the disk: {0}")]
    Disk(io::Error),
    #[error("the node was told to stop")]
    Cancelled,
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// A new process that is ready to take over.
pub(crate) struct Successor {
    process: Child,
    stream: UnixStream,
    mirror: Mirror,
    handover: Option<Handover>,
}

impl Successor {
    /// Starts `command`, and gives it the sockets, the disk and the copies. After an error that
    /// process is gone, and the node is as it was.
    pub(in crate::node) async fn start(
        command: Command,
        sockets: &[(Purpose, OwnedFd)],
        parts: &Parts,
        cancelled: impl Future<Output = ()>,
    ) -> Result<Self, Error> {
        let (stream, theirs) = UnixStream::pair()?;
        wire::send_sockets(&stream, sockets)?;
        let mut process = spawn(command, theirs)?;
        let mut handover = None;
        let outcome = tokio::select! {
            outcome = prepare(&stream, parts, &mut handover) => outcome,
            () = cancelled => Err(Error::Cancelled),
        };
        let error = match outcome {
            Ok(mirror) => {
                return Ok(Self {
                    process,
                    stream,
                    mirror,
                    handover,
                });
            }
            Err(Error::Lost) => match timeout(EXIT_TIMEOUT, process.wait()).await {
                Ok(Ok(status)) => Error::Ended(status),
                _ => Error::Lost,
            },
            Err(error) => error,
        };
        // It has served nothing. The disk is taken back only once its lock is free.
        let _ = timeout(EXIT_TIMEOUT, process.kill()).await;
        drop(handover);
        Err(error)
    }

    pub fn id(&self) -> Option<u32> {
        self.process.id()
    }

    /// Gives it the place in the cluster, and has it serve. Resolves only if it ends.
    pub(in crate::node) async fn hand_over(mut self, parts: Parts) {
        // Both must last until this process exits. The successor takes the end of the stream to
        // mean that no copy is served here any more.
        std::mem::forget((self.stream, self.handover));
        let legacy = parts.peers.cluster().give_up_place();
        self.mirror.send(&Message::TakeOver(legacy)).await;
        self.mirror.run_to_end().await;
    }
}

/// Consumes `command`, which would otherwise keep the other end of the stream open.
fn spawn(mut command: Command, stream: UnixStream) -> Result<Child, Error> {
    let spawned = command
        .env(VARIABLE, "1")
        .stdin(OwnedFd::from(stream))
        .spawn();
    let program = command.as_std().get_program();
    spawned.map_err(|error| Error::Spawn(program.display().to_string(), error))
}

async fn prepare(
    stream: &UnixStream,
    parts: &Parts,
    handover: &mut Option<Handover>,
) -> Result<Mirror, Error> {
    let (mut reader, mut writer) = wire::split(stream)?;
    let first = timeout(PREPARE_TIMEOUT, reader.message()).await;
    match first.map_err(|_| Error::Timeout(PREPARE_TIMEOUT))?.ok() {
        Some(Message::Prepared) => {}
        other => return Err(unexpected(other)),
    }
    let load = async {
        let (begun, released) = Handover::begin(parts.cache.store());
        *handover = Some(begun);
        released.await.map_err(Error::Disk)?;
        // If a write fails, what the new process said last tells why.
        let _ = writer.send(&Message::Released).await;
        let mut mirror = Mirror::new(parts.clone(), Side::Old, reader, writer);
        let cluster = parts.peers.cluster();
        // A node that is catching up may hold copies that it must not serve.
        cluster.current().await;
        if mirror.send_copies().await.is_ok() {
            mirror.send(&Message::AllCopies).await;
        }
        let place = match mirror.next().await {
            Some(Message::Ready(place)) => place,
            other => return Err(unexpected(other)),
        };
        if let Some((name, address)) = cluster.place().filter(|ours| Some(ours) != place.as_ref()) {
            return Err(Error::OtherPlace(name, address));
        }
        cluster.current().await;
        Ok(mirror)
    };
    let loaded = timeout(LOAD_TIMEOUT, load).await;
    loaded.map_err(|_| Error::Timeout(LOAD_TIMEOUT))?
}

fn unexpected(message: Option<Message>) -> Error {
    match message {
        Some(Message::Failed(reason)) => Error::Refused(reason),
        _ => Error::Lost,
    }
}
