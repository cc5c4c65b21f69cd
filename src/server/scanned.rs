//! An HTTP/1 connection as hyper sees it: through the [`Scanner`].
//!
//! A read ends after any head with `Transfer-Encoding`. hyper hands a head over before it reads
//! again, so the result of the last scan always belongs to the current chunked request.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::{Buf, BytesMut};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::activity::{Activity, Phase};
use super::framing::{Scanner, Stop};
use super::half_close::HalfClose;
use super::socket::{hand_over, poll_more};

pub(super) struct Scanned<S> {
    io: S,
    /// Scanned, and not yet passed on.
    ready: BytesMut,
    /// Why the last scan ended. It is acted on once `ready` is empty.
    stop: Stop,
    /// Read, and not yet scanned.
    waiting: BytesMut,
    /// A read waits for the response to an upgrade.
    is_held: bool,
    scanner: Scanner,
    half_close: Option<Box<HalfClose>>,
    activity: Arc<Activity>,
}

impl<S: AsyncRead + AsyncWrite + Unpin> Scanned<S> {
    pub fn new(io: S, activity: Arc<Activity>) -> Self {
        Self {
            io,
            ready: BytesMut::new(),
            stop: Stop::End,
            waiting: BytesMut::new(),
            is_held: false,
            scanner: Scanner::default(),
            half_close: None,
            activity,
        }
    }

    /// Takes back the start of a head, which hyper read and did not use.
    pub fn put_back(&mut self, bytes: &[u8]) {
        let later = std::mem::replace(&mut self.ready, bytes.into());
        self.ready.extend_from_slice(&later);
    }

    /// Waits until there is something to read. False if there never will be.
    pub fn poll_readable(&mut self, cx: &mut Context<'_>) -> Poll<bool> {
        if self.ready.is_empty() && self.waiting.is_empty() {
            poll_more(&mut self.io, &mut self.waiting, cx)
        } else {
            Poll::Ready(true)
        }
    }

    /// How many of `bytes` may pass.
    fn scan(&mut self, bytes: &[u8]) -> usize {
        let count;
        (count, self.stop) = match self.activity.is_tunnel.get() {
            true => (bytes.len(), Stop::End),
            false => self.scanner.scan(bytes),
        };
        self.activity.has_new_bytes.set(true);
        count
    }

    /// The usual case, which copies nothing. False at the end of the stream.
    fn poll_in_place(
        &mut self,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<bool>> {
        let before = buf.filled().len();
        if let Err(error) = ready!(Pin::new(&mut self.io).poll_read(cx, buf)) {
            // TLS without its closing alert. HTTP's own framing shows if anything is missing.
            let is_end = error.kind() == io::ErrorKind::UnexpectedEof;
            if !is_end || self.activity.is_tunnel.get() {
                return Poll::Ready(Err(error));
            }
        }
        let read = &buf.filled()[before..];
        if read.is_empty() {
            return Poll::Ready(Ok(false));
        }
        let count = self.scan(read);
        self.waiting.extend_from_slice(&read[count..]);
        buf.set_filled(before + count);
        Poll::Ready(Ok(true))
    }

    /// Acts on the last stop, and makes more of `waiting` ready. False at the end of the stream.
    fn poll_waiting(&mut self, cx: &mut Context<'_>) -> Poll<bool> {
        match self.stop {
            Stop::End | Stop::Chunked { .. } => {}
            Stop::Escape => {
                self.ready = format!("%{:02X}", self.waiting.get_u8()).as_str().into();
                self.stop = Stop::End;
                return Poll::Ready(true);
            }
            Stop::Incomplete => {
                if !ready!(poll_more(&mut self.io, &mut self.waiting, cx)) {
                    return Poll::Ready(false);
                }
            }
            // The response says whether HTTP follows. Writing it wakes this task.
            Stop::Upgrade if self.activity.awaits_head.get() => {
                self.is_held = true;
                return Poll::Pending;
            }
            Stop::Upgrade => self.scanner.resume(),
        }
        let mut waiting = std::mem::take(&mut self.waiting);
        self.ready = waiting.split_to(self.scan(&waiting));
        if !waiting.is_empty() {
            self.waiting = waiting;
        }
        Poll::Ready(true)
    }

    /// Holds back the end of the stream, on which hyper would drop the response.
    fn poll_end(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let owes_response = matches!(self.activity.phase(), Phase::Busy | Phase::Sending(_));
        if !owes_response || !self.scanner.is_between_requests() || self.activity.is_tunnel.get() {
            return Poll::Ready(Ok(()));
        }
        let watch = || Box::new(HalfClose::new(&self.activity));
        let half_close = self.half_close.get_or_insert_with(watch);
        half_close.poll_gone(&mut self.io, &self.activity, cx)
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> AsyncRead for Scanned<S> {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        let before = buf.filled().len();
        while buf.filled().len() == before && buf.remaining() > 0 {
            let is_open = if !this.ready.is_empty() {
                let count = this.ready.len().min(buf.remaining());
                hand_over(&mut this.ready, count, buf);
                this.activity.has_new_bytes.set(true);
                true
            } else if this.waiting.is_empty() {
                ready!(this.poll_in_place(cx, buf))?
            } else {
                ready!(this.poll_waiting(cx))
            };
            if !is_open {
                return this.poll_end(cx);
            }
        }
        let sound = this.ready.is_empty() && this.stop == Stop::Chunked { sound: true };
        this.activity.soundly_chunked.set(sound);
        Poll::Ready(Ok(()))
    }
}

impl<S> Scanned<S> {
    /// How many bytes of the write have been sent ahead of it.
    fn before_write(&mut self, cx: &Context<'_>) -> usize {
        if std::mem::take(&mut self.is_held) {
            cx.waker().wake_by_ref();
        }
        self.half_close.as_mut().map_or(0, |it| it.take_sent())
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Scanned<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        match self.before_write(cx) {
            0 => Pin::new(&mut self.io).poll_write(cx, buf),
            sent => Poll::Ready(Ok(sent)),
        }
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        match self.before_write(cx) {
            0 => Pin::new(&mut self.io).poll_write_vectored(cx, bufs),
            sent => Poll::Ready(Ok(sent)),
        }
    }

    fn is_write_vectored(&self) -> bool {
        self.io.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_shutdown(cx)
    }
}
