//! What the two processes of an upgrade say to each other. They are of different releases, so
//! messages are only ever added, at the end.

use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::net::SocketAddr;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;

use bytes::Bytes;
use rustix::io::{FdFlags, fcntl_setfd};
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, recvmsg, sendmsg,
};
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncReadExt, AsyncWriteExt, BufReader, BufWriter, ReadHalf, WriteHalf};

use crate::cluster::{Confirmers, Legacy};
use crate::node::sockets::Purpose;
use crate::store::invalidation::{Delta, Epoch};

/// The first byte. It rises only with a change that an earlier release cannot follow.
const VERSION: u8 = 1;
const MOST_SOCKETS: usize = 32;
const BUFFER: usize = 256 << 10;

#[derive(Serialize, Deserialize)]
pub(super) enum Message {
    /// Why the new process cannot start.
    Failed(String),
    Prepared,
    Released,
    /// What the receiver lacks of the sender's invalidations up to this epoch of the sender's.
    Invalidations(Epoch, Delta),
    /// They are applied, and on disk if the sender has the disk.
    Applied(Epoch, Confirmers),
    /// Followed by a disk record of this length.
    Copy {
        is_at_root: bool,
        length: usize,
    },
    AllCopies,
    /// With the name and address that the new process would have in a cluster.
    Ready(Option<(String, SocketAddr)>),
    TakeOver(Legacy),
}

impl Message {
    /// Its length, and then itself.
    pub fn frame(&self) -> io::Result<Vec<u8>> {
        let payload = postcard::to_stdvec(self).map_err(io::Error::other)?;
        let length = u32::try_from(payload.len()).map_err(io::Error::other)?;
        Ok([&length.to_be_bytes()[..], &payload].concat())
    }
}

pub(super) fn send_sockets(stream: &UnixStream, sockets: &[(Purpose, OwnedFd)]) -> io::Result<()> {
    let (purposes, fds): (Vec<_>, Vec<_>) = sockets.iter().map(|(it, fd)| (it, fd.as_fd())).unzip();
    let bytes = postcard::to_stdvec(&(VERSION, purposes)).map_err(io::Error::other)?;
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(MOST_SOCKETS))];
    let mut control = SendAncillaryBuffer::new(&mut space);
    control.push(SendAncillaryMessage::ScmRights(&fds));
    sendmsg(
        stream,
        &[IoSlice::new(&bytes)],
        &mut control,
        SendFlags::empty(),
    )?;
    Ok(())
}

/// One read gets them all: they were sent before this process began, and nothing follows unasked.
pub(super) fn receive_sockets(stream: &UnixStream) -> io::Result<Vec<(Purpose, OwnedFd)>> {
    let mut bytes = [0; 4096];
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(MOST_SOCKETS))];
    let mut control = RecvAncillaryBuffer::new(&mut space);
    let buffers = &mut [IoSliceMut::new(&mut bytes)];
    let length = recvmsg(stream, buffers, &mut control, RecvFlags::empty())?.bytes;
    let [VERSION, purposes @ ..] = &bytes[..length] else {
        return Err(io::Error::other("its release is too different; restart it"));
    };
    let purposes: Vec<Purpose> = postcard::from_bytes(purposes).map_err(io::Error::other)?;
    let mut fds = Vec::new();
    for message in control.drain() {
        if let RecvAncillaryMessage::ScmRights(received) = message {
            fds.extend(received);
        }
    }
    if fds.len() != purposes.len() {
        return Err(io::Error::other("not all of its sockets arrived"));
    }
    (fds.iter()).try_for_each(|fd| fcntl_setfd(fd, FdFlags::CLOEXEC))?;
    Ok(purposes.into_iter().zip(fds).collect())
}

/// Dropping a half does not end the stream, whose end must mean that a process is gone.
pub(super) fn split(stream: &UnixStream) -> io::Result<(Reader, Writer)> {
    stream.set_nonblocking(true)?;
    let (reader, writer) = tokio::io::split(tokio::net::UnixStream::from_std(stream.try_clone()?)?);
    Ok((
        Reader(BufReader::with_capacity(BUFFER, reader)),
        Writer(BufWriter::with_capacity(BUFFER, writer)),
    ))
}

pub(super) struct Reader(BufReader<ReadHalf<tokio::net::UnixStream>>);

impl Reader {
    pub async fn message(&mut self) -> io::Result<Message> {
        let length = self.0.read_u32().await?;
        postcard::from_bytes(&self.bytes(length as usize).await?).map_err(io::Error::other)
    }

    pub async fn bytes(&mut self, length: usize) -> io::Result<Bytes> {
        let mut bytes = vec![0; length];
        self.0.read_exact(&mut bytes).await?;
        Ok(bytes.into())
    }

    /// Discards everything until the other process is gone.
    pub async fn until_end(&mut self) {
        let _ = tokio::io::copy(&mut self.0, &mut tokio::io::sink()).await;
    }
}

pub(super) struct Writer(BufWriter<WriteHalf<tokio::net::UnixStream>>);

impl Writer {
    pub async fn send(&mut self, message: &Message) -> io::Result<()> {
        self.0.write_all(&message.frame()?).await?;
        self.0.flush().await
    }

    /// It may wait in the buffer until the next [`Self::send`].
    pub async fn copy(&mut self, is_at_root: bool, head: &[u8], body: &[u8]) -> io::Result<()> {
        let length = head.len() + body.len();
        for part in [&Message::Copy { is_at_root, length }.frame()?, head, body] {
            self.0.write_all(part).await?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn messages_keep_their_bytes() {
        let place = ("a".into(), SocketAddr::from(([10, 0, 0, 1], 80)));
        let copy = Message::Copy {
            is_at_root: true,
            length: 300,
        };
        let recorded: [(Message, &[u8]); 8] = [
            (Message::Failed("x".into()), &[0, 1, b'x']),
            (Message::Prepared, &[1]),
            (Message::Released, &[2]),
            (
                Message::Invalidations(Epoch(7), Delta::default()),
                &[3, 7, 0, 0],
            ),
            (
                Message::Applied(Epoch(7), Confirmers::default()),
                &[4, 7, 0],
            ),
            (copy, &[5, 1, 172, 2]),
            (Message::AllCopies, &[6]),
            (
                Message::Ready(Some(place)),
                &[7, 1, 1, b'a', 0, 10, 0, 0, 1, 80],
            ),
        ];
        for (message, payload) in recorded {
            let framed = [&[0, 0, 0, payload.len() as u8], payload].concat();
            assert_eq!(message.frame().unwrap(), framed);
        }
    }
}
