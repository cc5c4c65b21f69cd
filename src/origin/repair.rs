//! Drops the malformed fields of an HTTP/1 response, so that its page can still be served.
//!
//! hyper can skip such lines too, but does not say which. That matters where the line was meant to
//! frame the body, or to keep the response from being shared.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll, ready};

use bytes::{Buf, BytesMut};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::connection::MAX_HEAD;

/// Names in lower case, with their letters only. Without one of these the body would be misread.
const FRAMING: [&str; 4] = [
    "contentlength",
    "transferencoding",
    "contentrange",
    "contentencoding",
];
/// Without one of these a personal response could be shared.
const CACHING: [&str; 8] = [
    "cachecontrol",
    "cdncachecontrol",
    "surrogatecontrol",
    "expires",
    "pragma",
    "setcookie",
    "vary",
    "wwwauthenticate",
];
const VERSION: &[u8] = b"HTTP/1.";

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("a field that frames the response is malformed")]
pub(super) struct BadFraming;

/// A connection whose response heads are read whole, and repaired, before hyper sees them.
pub(super) struct Repaired<S> {
    io: S,
    /// Set for each request. Without pipelining, the next bytes are then its response's head.
    expects_head: Arc<AtomicBool>,
    /// Passed on first.
    ready: BytesMut,
    held: BytesMut,
    /// How much of `held` is known to hold no end of a head.
    searched: usize,
}

impl<S> Repaired<S> {
    pub fn new(io: S, expects_head: Arc<AtomicBool>) -> Self {
        Self {
            io,
            expects_head,
            ready: BytesMut::new(),
            held: BytesMut::new(),
            searched: 0,
        }
    }

    /// Moves a complete head to `ready`. Anything else is passed on for hyper to reject.
    fn examine(&mut self) -> Result<(), BadFraming> {
        // hyper skips empty lines before a head as well.
        let blank = self.held.iter().take_while(|byte| b"\r\n".contains(byte));
        self.held.advance(blank.count());
        let is_http = self.held.iter().zip(VERSION).all(|(a, b)| a == b);
        match end_of_head(&self.held, self.searched).filter(|_| is_http) {
            Some(end) => {
                let head = self.held.split_to(end);
                self.searched = 0;
                self.expects_head.store(is_interim(&head), Relaxed);
                self.ready = repair(&head)?.unwrap_or(head);
            }
            None if is_http && self.held.len() < MAX_HEAD => self.searched = self.held.len(),
            None => self.expects_head.store(false, Relaxed),
        }
        Ok(())
    }
}

fn end_of_head(bytes: &[u8], searched: usize) -> Option<usize> {
    let from = searched.saturating_sub(2);
    memchr::memchr_iter(b'\n', &bytes[from..]).find_map(|at| match bytes[from + at + 1..] {
        [b'\n', ..] => Some(from + at + 2),
        [b'\r', b'\n', ..] => Some(from + at + 3),
        _ => None,
    })
}

/// Whether another head follows this one.
fn is_interim(head: &[u8]) -> bool {
    let status = head.get("HTTP/1.1 ".len()..).unwrap_or_default();
    status.starts_with(b"1") && !status.starts_with(b"101")
}

/// The head without its malformed fields, if it has any.
fn repair(head: &[u8]) -> Result<Option<BytesMut>, BadFraming> {
    let status_line = memchr::memchr(b'\n', head).map_or(0, |end| end + 1);
    let (status_line, rest) = head.split_at(status_line);
    if fields(rest).all(is_well_formed) {
        return Ok(None);
    }
    let mut repaired = BytesMut::from(status_line);
    for field in fields(rest) {
        if is_well_formed(field) {
            repaired.extend_from_slice(field);
        } else if resembles(field, &FRAMING) {
            return Err(BadFraming);
        } else if resembles(field, &CACHING) {
            // No other field and no rule overrides this one.
            repaired.extend_from_slice(b"vary: *\r\n");
        }
    }
    // An origin that garbles a head may also disagree about where the response ends.
    repaired.extend_from_slice(b"connection: close\r\n\r\n");
    Ok(Some(repaired))
}

/// Each field up to the empty line, with its folded lines and its line end.
fn fields(mut rest: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let is_folded = |end: &usize| matches!(rest.get(end + 1), Some(b' ' | b'\t'));
        let end = memchr::memchr_iter(b'\n', rest).find(|end| !is_folded(end))?;
        let field;
        (field, rest) = rest.split_at(end + 1);
        (!rest.is_empty()).then_some(field)
    })
}

/// RFC 9110 sections 5.1 and 5.5, with the space before the colon that hyper repairs.
fn is_well_formed(field: &[u8]) -> bool {
    let in_token = |byte: &u8| {
        byte.is_ascii_alphanumeric() || *byte == b'-' || b"!#$%&'*+.^_`|~".contains(byte)
    };
    let (name, rest) = field.split_at(field.iter().take_while(|byte| in_token(byte)).count());
    let mut after_name = rest.iter().skip_while(|byte| b" \t".contains(byte));
    let is_valid = |pair: &[u8]| match *pair {
        [b'\r', next] => next == b'\n',
        [byte, _] => !byte.is_ascii_control() || byte == b'\t' || byte == b'\n',
        _ => true,
    };
    // With no early exit, so that it is vectorised.
    let line = rest.strip_suffix(b"\r\n").unwrap_or(rest);
    let has_control = (line.iter()).fold(false, |has, byte| has | byte.is_ascii_control());
    !name.is_empty()
        && after_name.next() == Some(&b':')
        && (!has_control || rest.windows(2).all(is_valid))
}

/// Whether a lenient parser might read one of `names` in any line of `field`.
fn resembles(field: &[u8], names: &[&str]) -> bool {
    field.split(|byte| b"\r\n".contains(byte)).any(|line| {
        let letters = line.iter().filter(|byte| byte.is_ascii_alphabetic());
        let letters: Vec<u8> = letters.take(32).map(u8::to_ascii_lowercase).collect();
        names
            .iter()
            .any(|name| letters.starts_with(name.as_bytes()))
    })
}

impl<S: AsyncRead + Unpin> AsyncRead for Repaired<S> {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        while this.ready.is_empty() {
            if !this.expects_head.load(Relaxed) {
                if this.held.is_empty() {
                    return Pin::new(&mut this.io).poll_read(cx, buf);
                }
                this.ready = std::mem::take(&mut this.held);
            } else if this.searched < this.held.len() {
                this.examine().map_err(io::Error::other)?;
            } else {
                // `buf` serves as scratch space, so that reads are as large as hyper would make them.
                let before = buf.filled().len();
                ready!(Pin::new(&mut this.io).poll_read(cx, buf))?;
                if buf.filled().len() == before {
                    return Poll::Ready(Ok(()));
                }
                this.held.extend_from_slice(&buf.filled()[before..]);
                buf.set_filled(before);
            }
        }
        // hyper must see any bytes beyond the response, or they would be taken for the next
        // response.
        if !this.expects_head.load(Relaxed) {
            this.ready.unsplit(std::mem::take(&mut this.held));
        }
        let count = this.ready.len().min(buf.remaining());
        buf.put_slice(&this.ready.split_to(count));
        if this.ready.is_empty() {
            this.ready = BytesMut::new();
        }
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Repaired<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.io).poll_write(cx, buf)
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
    use tokio::io::{AsyncReadExt, AsyncWriteExt, duplex};

    use super::*;

    #[tokio::test]
    async fn heads_are_repaired_however_they_are_cut_and_bodies_are_left_alone() {
        let sent = "\r\nHTTP/1.1 103 Hints\nno colon\n\n\
                    HTTP/1.1 200 OK\r\n lead: 1\r\na : 1\r\n\t2\r\nb b: 1\r\n folded\r\nc: \0\r\nd:\r\n\r\n\
                    HTTP/1.1 200 OK\r\nno colon\r\n\r\n";
        let expected = "HTTP/1.1 103 Hints\nconnection: close\r\n\r\n\
                        HTTP/1.1 200 OK\r\na : 1\r\n\t2\r\nd:\r\nconnection: close\r\n\r\n\
                        HTTP/1.1 200 OK\r\nno colon\r\n\r\n";
        for size in 1..=sent.len() {
            let (mut origin, near) = duplex(size);
            tokio::spawn(async move { origin.write_all(sent.as_bytes()).await });
            let mut read = String::new();
            let mut repaired = Repaired::new(near, Arc::new(true.into()));
            repaired.read_to_string(&mut read).await.unwrap();
            assert_eq!(read, expected, "by {size}");
        }
    }
}
