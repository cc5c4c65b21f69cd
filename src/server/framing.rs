//! Tells whether a chunked request also had `Content-Length` (RFC 9112 section 6.3).
//!
//! hyper drops that field without a trace, so the bytes are looked at on their way in. This parses
//! no HTTP: it sees paragraphs of lines, and ends a read after any paragraph with a
//! `Transfer-Encoding` line. hyper hands a head over before it reads again, so a chunked request's
//! head is always the paragraph that the last read ended with. A body that looks like a head costs
//! one more read, and changes nothing.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::BytesMut;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::activity::Activity;
use super::socket::{hand_over, poll_more};

const CODING: &[u8] = b"transfer-encoding:";
const LENGTH: &[u8] = b"content-length:";

#[derive(Default)]
struct Scanner {
    /// The start of a line that the last read broke off.
    start: [u8; CODING.len()],
    kept: usize,
    has_coding: bool,
    has_length: bool,
}

impl Scanner {
    /// How many of `bytes` to pass on, and whether they end a soundly chunked head.
    fn scan(&mut self, bytes: &[u8]) -> (usize, bool) {
        let mut from = 0;
        for end in memchr::memchr_iter(b'\n', bytes) {
            let mut line = &bytes[from..end];
            if self.kept > 0 {
                self.keep(line);
                line = &self.start[..std::mem::take(&mut self.kept)];
            }
            from = end + 1;
            if !matches!(line, b"" | b"\r") {
                self.has_coding |= begins(line, CODING);
                self.has_length |= begins(line, LENGTH);
                continue;
            }
            let has_length = std::mem::take(&mut self.has_length);
            if std::mem::take(&mut self.has_coding) {
                return (from, !has_length);
            }
        }
        self.keep(&bytes[from..]);
        (bytes.len(), false)
    }

    fn keep(&mut self, part: &[u8]) {
        let room = &mut self.start[self.kept..];
        let count = part.len().min(room.len());
        room[..count].copy_from_slice(&part[..count]);
        self.kept += count;
    }
}

fn begins(line: &[u8], name: &[u8]) -> bool {
    let start = line.get(..name.len());
    start.is_some_and(|start| start.eq_ignore_ascii_case(name))
}

/// An HTTP/1 connection whose reads are scanned.
pub(super) struct Scanned<S> {
    io: S,
    /// Read, and not yet scanned.
    waiting: BytesMut,
    scanner: Scanner,
    activity: Arc<Activity>,
}

impl<S: AsyncRead + Unpin> Scanned<S> {
    pub fn new(io: S, activity: Arc<Activity>) -> Self {
        Self {
            io,
            waiting: BytesMut::new(),
            scanner: Scanner::default(),
            activity,
        }
    }

    /// Takes back the start of a head, which hyper read and did not use.
    pub fn put_back(&mut self, bytes: &[u8]) {
        self.scanner = Scanner::default();
        let later = std::mem::replace(&mut self.waiting, bytes.into());
        self.waiting.extend_from_slice(&later);
    }

    /// Waits until there is something to read. False if there never will be.
    pub fn poll_readable(&mut self, cx: &mut Context<'_>) -> Poll<bool> {
        if self.waiting.is_empty() {
            poll_more(&mut self.io, &mut self.waiting, cx)
        } else {
            Poll::Ready(true)
        }
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Scanned<S> {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        let (count, sound);
        if this.waiting.is_empty() {
            let before = buf.filled().len();
            ready!(Pin::new(&mut this.io).poll_read(cx, buf))?;
            let read = &buf.filled()[before..];
            (count, sound) = this.scanner.scan(read);
            this.waiting.extend_from_slice(&read[count..]);
            buf.set_filled(before + count);
        } else {
            let fits = this.waiting.len().min(buf.remaining());
            (count, sound) = this.scanner.scan(&this.waiting[..fits]);
            hand_over(&mut this.waiting, count, buf);
        }
        this.activity.soundly_chunked.set(sound);
        this.activity.heard.set(true);
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Scanned<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.io).poll_write(cx, buf)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.io).poll_write_vectored(cx, bufs)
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_verdict_does_not_depend_on_how_a_head_is_cut_into_reads() {
        let before = "POST / HTTP/1.1\r\ncontent-length: 1\r\n\r\nxPOST / HTTP/1.1\r\n";
        for (fields, sound) in [
            ("Transfer-Encoding: chunked\r\n\r\n", true),
            ("x-content-length: 1\ntransfer-encoding:chunked\n\n", true),
            (
                "transfer-encoding: chunked\r\nCONTENT-LENGTH:1\r\n\r\n",
                false,
            ),
            ("content-length: 1\ntransfer-encoding: chunked\n\r\n", false),
        ] {
            let head = format!("{before}{fields}");
            let stream = format!("{head}0\r\n\r\n");
            for size in 1..=stream.len() {
                let (mut scanner, mut passed) = (Scanner::default(), 0);
                let verdict = stream.as_bytes().chunks(size).find_map(|read| {
                    let (count, verdict) = scanner.scan(read);
                    passed += count;
                    (passed >= head.len()).then_some((passed, verdict))
                });
                assert_eq!(verdict, Some((head.len(), sound)), "{fields:?} by {size}");
            }
        }
    }
}
