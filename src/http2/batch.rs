//! Batches many HTTP/2 frames into one write.
//!
//! h2 flushes after every body, so each small response would cost a TLS record and a system call.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::{Buf, BytesMut};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// As much as rustls takes at once.
const BATCH: usize = 64 * 1024;

/// A stream that holds back what is written, even past a flush, until its [`Outbox`] sends it.
pub(crate) struct Batched<S>(Arc<Mutex<State<S>>>);

pub(crate) struct Outbox<S>(Arc<Mutex<State<S>>>);

struct State<S> {
    io: S,
    /// Freed whenever it is empty, so that an idle connection holds nothing.
    unsent: BytesMut,
    /// `io` may have a buffer of its own.
    is_flushed: bool,
    /// The connection waits for `unsent` to go.
    is_awaited: bool,
}

impl<S> Batched<S> {
    pub fn new(io: S) -> (Self, Outbox<S>) {
        let state = Arc::new(Mutex::new(State {
            io,
            unsent: BytesMut::new(),
            is_flushed: true,
            is_awaited: false,
        }));
        (Self(Arc::clone(&state)), Outbox(state))
    }
}

impl<S: AsyncWrite + Unpin> Outbox<S> {
    /// Polls the `connection` that writes to the stream, and sends what it wrote. `None` once
    /// nothing more can be sent.
    pub fn drive<F: Future>(
        &self,
        connection: Pin<&mut F>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<F::Output>> {
        let outcome = connection.poll(cx);
        let mut state = self.0.lock();
        let sent = state.poll_send(cx);
        // The socket became writable between the two polls, and that wake-up is already consumed.
        if std::mem::take(&mut state.is_awaited) && sent.is_ready() {
            cx.waker().wake_by_ref();
        }
        match sent {
            Poll::Ready(Err(_)) if outcome.is_pending() => Poll::Ready(None),
            _ => outcome.map(Some),
        }
    }
}

impl<S: AsyncWrite + Unpin> State<S> {
    fn await_sent(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let sent = self.poll_send(cx);
        self.is_awaited = sent.is_pending();
        sent
    }

    fn poll_send(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while !self.unsent.is_empty() {
            self.is_flushed = false;
            match ready!(Pin::new(&mut self.io).poll_write(cx, &self.unsent))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                all if all == self.unsent.len() => self.unsent = BytesMut::new(),
                some => self.unsent.advance(some),
            }
        }
        if !self.is_flushed {
            ready!(Pin::new(&mut self.io).poll_flush(cx))?;
            self.is_flushed = true;
        }
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Batched<S> {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0.lock().io).poll_read(cx, buf)
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Batched<S> {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(buf)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let mut state = self.0.lock();
        if state.unsent.len() == BATCH {
            ready!(state.await_sent(cx))?;
        }
        let before = state.unsent.len();
        state.unsent.reserve(BATCH - before);
        for buf in bufs {
            let room = BATCH - state.unsent.len();
            state.unsent.extend_from_slice(&buf[..buf.len().min(room)]);
        }
        Poll::Ready(Ok(state.unsent.len() - before))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let mut state = self.0.lock();
        ready!(state.await_sent(cx))?;
        Pin::new(&mut state.io).poll_shutdown(cx)
    }
}

#[cfg(test)]
mod tests {
    use std::future::poll_fn;
    use std::pin::pin;

    use futures_util::FutureExt;
    use tokio::io::{AsyncReadExt, AsyncWriteExt, duplex};

    use super::*;

    #[tokio::test]
    async fn flushed_writes_leave_together_once_the_connection_waits() {
        let (near, mut far) = duplex(BATCH);
        let (mut batched, outbox) = Batched::new(near);
        for frame in ["one", "two"] {
            batched.write_all(frame.as_bytes()).await.unwrap();
            batched.flush().await.unwrap();
        }
        let mut got = [0; 16];
        assert!(far.read(&mut got).now_or_never().is_none());

        let mut waiting = pin!(std::future::pending::<()>());
        poll_fn(|cx| outbox.drive(waiting.as_mut(), cx)).now_or_never();
        assert_eq!(far.read(&mut got).await.unwrap(), 6);
        assert_eq!(&got[..6], b"onetwo");
    }

    #[tokio::test]
    async fn a_slow_reader_gets_every_byte_before_the_end() {
        let sent: Vec<u8> = (0..5 * BATCH + 7).map(|at| (at % 251) as u8).collect();
        let (near, mut far) = duplex(1000);
        let (mut batched, outbox) = Batched::new(near);
        let mut connection = pin!(async {
            batched.write_all(&sent).await?;
            batched.shutdown().await
        });
        let mut got = Vec::new();
        let driven = poll_fn(|cx| outbox.drive(connection.as_mut(), cx));
        let (written, read) = tokio::join!(driven, far.read_to_end(&mut got));
        assert!(matches!((written, read), (Some(Ok(())), Ok(_))));
        assert!(got == sent);
    }
}
