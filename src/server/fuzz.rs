//! Checks the framing scanner against hyper's parser.

use std::cell::{Cell, RefCell};
use std::io;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, Waker};

use bytes::Bytes;
use http::header::TRANSFER_ENCODING;
use http::{Request, Response, StatusCode};
use http_body_util::{BodyExt, Empty};
use hyper::body::Incoming;
use hyper::server::conn::http1::Builder;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::framing::{Scanner, Stop};

/// Enough for hyper and its service to do all that one more byte allows.
const POLLS_A_BYTE: usize = 4;

/// What hyper gets. Positions count its bytes.
#[derive(Debug, Default, PartialEq)]
struct Scan {
    passed: Vec<u8>,
    /// Where a chunked head ends, and whether it is sound.
    chunked: Vec<(usize, bool)>,
    escapes: Vec<usize>,
}

/// A request that hyper has accepted.
struct Parsed {
    head_end: usize,
    is_chunked: bool,
    end: Option<usize>,
}

/// The first byte is the size of a read.
pub(crate) fn framing(input: &[u8]) {
    let Some((&size, stream)) = input.split_first() else {
        return;
    };
    let (whole, _) = scan(stream, usize::from(size) + 1);
    let (scan, boundaries) = scan(stream, 1);
    assert_eq!(scan, whole, "the scan depends on how reads are cut");

    let mut start = 0;
    for request in parse(&scan.passed) {
        let head = scan.passed[start..request.head_end].trim_ascii_start();
        let mut lines = head.split(|&byte| byte == b'\n');
        let line_end = request.head_end - head.len() + lines.next().map_or(0, <[u8]>::len);
        let has_length =
            lines.any(|line| line.to_ascii_lowercase().starts_with(b"content-length:"));
        let end = request.end.unwrap_or(request.head_end);

        let is_within = |(at, _): &&(usize, bool)| (start + 1..=end).contains(at);
        let found = scan.chunked.iter().filter(is_within).copied();
        let expected = request
            .is_chunked
            .then_some((request.head_end, !has_length));
        assert_eq!(Vec::from_iter(found), Vec::from_iter(expected));
        let is_misplaced = |at| (line_end..end).contains(at);
        assert!(
            !scan.escapes.iter().any(is_misplaced),
            "a field or a body was changed"
        );
        if request.end.is_some() {
            assert!(boundaries.contains(&end), "a request ends at {end}");
        }
        let is_early = |at| (line_end..end).contains(at);
        assert!(
            !boundaries.iter().any(is_early),
            "a request goes on to {end}"
        );
        start = end;
    }
}

/// Also gives the ends of those reads that left the scanner between requests.
fn scan(stream: &[u8], size: usize) -> (Scan, Vec<usize>) {
    let (mut scanner, mut scan) = (Scanner::default(), Scan::default());
    let (mut waiting, mut boundaries) = (Vec::new(), Vec::new());
    for read in stream.chunks(size) {
        waiting.extend_from_slice(read);
        loop {
            let (count, stop) = scanner.scan(&waiting);
            scan.passed.extend(waiting.drain(..count));
            let at = scan.passed.len();
            match stop {
                Stop::End | Stop::Incomplete => break,
                Stop::Chunked { sound } => scan.chunked.push((at, sound)),
                Stop::Escape => {
                    scan.escapes.push(at);
                    (scan.passed).extend(format!("%{:02X}", waiting.remove(0)).bytes());
                }
                Stop::Upgrade => scanner.resume(),
            }
        }
        boundaries.extend(scanner.is_between_requests().then_some(scan.passed.len()));
    }
    (scan, boundaries)
}

/// Gives hyper one byte at a time, so that it shows where each head and each body ends.
fn parse(stream: &[u8]) -> Vec<Parsed> {
    let (next, position, requests) = (Cell::new(None), Cell::new(0), RefCell::new(Vec::new()));
    let service = service_fn(async |request: Request<Incoming>| {
        requests.borrow_mut().push(Parsed {
            head_end: position.get(),
            is_chunked: request.headers().contains_key(TRANSFER_ENCODING),
            end: None,
        });
        request.into_body().collect().await?;
        if let Some(request) = requests.borrow_mut().last_mut() {
            request.end = Some(position.get());
        }
        // It declines tunnels, and keeps the connection open.
        let mut response = Response::new(Empty::<Bytes>::new());
        *response.status_mut() = StatusCode::NOT_FOUND;
        Ok::<_, hyper::Error>(response)
    });
    let mut connection = pin!(Builder::new().serve_connection(TokioIo::new(Drip(&next)), service));
    let mut context = Context::from_waker(Waker::noop());
    for &byte in stream {
        next.set(Some(byte));
        position.set(position.get() + 1);
        if (0..POLLS_A_BYTE).any(|_| connection.as_mut().poll(&mut context).is_ready()) {
            break;
        }
        assert_eq!(next.get(), None, "hyper has stopped reading");
    }
    requests.take()
}

struct Drip<'a>(&'a Cell<Option<u8>>);

impl AsyncRead for Drip<'_> {
    fn poll_read(
        self: Pin<&mut Self>,
        _: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let Some(byte) = self.0.take() else {
            return Poll::Pending;
        };
        buf.put_slice(&[byte]);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Drip<'_> {
    fn poll_write(
        self: Pin<&mut Self>,
        _: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        Poll::Ready(Ok(buf.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
