//! The right to send one request: a whole HTTP/1.1 connection, or a stream of an HTTP/2 one.

use std::future::poll_fn;
use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Instant;

use futures_util::TryFutureExt;
use futures_util::future::Either;
use http::header::HOST;
use http::{Request, Response, Uri};
use hyper::body::Incoming;
use hyper::client::conn::{TrySendError, http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite};

use super::sips::Sips;
use crate::body::Body;

/// The largest response head. It must fit in a peer link's header list.
const MAX_HEAD: usize = 128 * 1024;
const MAX_FIELDS: usize = 256;
const MOST_STREAMS: u32 = 64;

/// How much of one response may be in memory before it is read.
#[derive(Clone, Copy)]
pub(crate) struct Buffers {
    pub http1: u32,
    pub http2: u32,
}

pub(super) trait Io: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Io for T {}

type Driver = http2::Connection<TokioIo<Box<dyn Io>>, Body, TokioExecutor>;

pub(super) struct Connection {
    pub sender: Sender,
    pub address: SocketAddr,
    pub opened: Instant,
}

pub(super) enum Sender {
    Http1(http1::SendRequest<Body>),
    /// The pool holds one reference, and each open stream another.
    Http2(Arc<Streams>),
}

pub(super) struct Streams {
    sender: http2::SendRequest<Body>,
    scheme: &'static str,
    retired: AtomicBool,
    /// Only the driver knows the origin's stream limit. `None` once the connection has ended.
    driver: Arc<Mutex<Option<Driver>>>,
}

/// With the request, if none of it was written.
pub(super) type Failed = (hyper::Error, Option<Box<Request<Body>>>);

impl Connection {
    pub async fn http1(io: Box<dyn Io>, address: SocketAddr, buffers: Buffers) -> io::Result<Self> {
        let (sender, driver) = http1::Builder::new()
            .max_header_size(MAX_HEAD)
            .max_headers(MAX_FIELDS)
            .max_buf_size(MAX_HEAD)
            // RFC 9112 sections 5.1 and 5.2: a proxy repairs both in a response.
            .allow_spaces_after_header_name_in_responses(true)
            .allow_obsolete_multiline_headers_in_responses(true)
            .handshake(TokioIo::new(Sips::new(io, buffers.http1)))
            .await
            .map_err(io::Error::other)?;
        // Its errors reach whoever holds the request or the body.
        tokio::spawn(driver.with_upgrades());
        Ok(Self::new(Sender::Http1(sender), address))
    }

    pub async fn http2(
        io: Box<dyn Io>,
        address: SocketAddr,
        scheme: &'static str,
        buffers: Buffers,
    ) -> io::Result<Self> {
        let (sender, driver) = http2::Builder::new(TokioExecutor::new())
            .max_header_list_size(MAX_HEAD as u32)
            // Until the origin has stated its limit, no request may queue behind another.
            .initial_max_send_streams(1)
            .initial_stream_window_size(buffers.http2)
            // Room for every stream's window, so that stalled readers hold nobody else up.
            .initial_connection_window_size(buffers.http2 * MOST_STREAMS)
            .handshake(TokioIo::new(io))
            .await
            .map_err(io::Error::other)?;
        let driver = Arc::new(Mutex::new(Some(driver)));
        let driven = Arc::clone(&driver);
        tokio::spawn(async move {
            let _ = poll_fn(|cx| {
                let mut driver = driven.lock();
                Pin::new(driver.as_mut().expect("only this task takes it")).poll(cx)
            })
            .await;
            driven.lock().take();
        });
        let streams = Streams {
            sender,
            scheme,
            retired: AtomicBool::new(false),
            driver,
        };
        Ok(Self::new(Sender::Http2(Arc::new(streams)), address))
    }

    fn new(sender: Sender, address: SocketAddr) -> Self {
        Self {
            sender,
            address,
            opened: Instant::now(),
        }
    }

    /// Whether it takes no more requests.
    pub fn is_closed(&self) -> bool {
        match &self.sender {
            Sender::Http1(sender) => sender.is_closed(),
            Sender::Http2(streams) => streams.sender.is_closed() || streams.retired.load(Relaxed),
        }
    }

    /// Waits until it can take a request. False if it never will.
    pub async fn ready(&mut self) -> bool {
        match &mut self.sender {
            Sender::Http1(sender) => sender.ready().await.is_ok(),
            Sender::Http2(_) => !self.is_closed(),
        }
    }

    /// Keeps new requests off an HTTP/2 connection, of which the pool has a handle too.
    pub fn retire(&self) {
        if let Sender::Http2(streams) = &self.sender {
            streams.retired.store(true, Relaxed);
        }
    }

    /// Another handle on an HTTP/2 connection.
    pub fn share(&self) -> Option<Self> {
        let Sender::Http2(streams) = &self.sender else {
            return None;
        };
        Some(Self {
            sender: Sender::Http2(Arc::clone(streams)),
            ..*self
        })
    }

    /// Asked of the pool's handle: whether another stream would start at once.
    pub fn has_room(&self) -> bool {
        let Sender::Http2(streams) = &self.sender else {
            return false;
        };
        let limit = streams
            .driver
            .lock()
            .as_ref()
            .map_or(0, Driver::current_max_send_streams);
        Arc::strong_count(streams) <= limit.min(MOST_STREAMS as usize)
    }

    /// `request` has the form of HTTP/1.1: a bare target, and `Host`.
    pub fn send(
        &mut self,
        request: Request<Body>,
    ) -> impl Future<Output = Result<Response<Incoming>, Failed>> {
        match &mut self.sender {
            Sender::Http1(sender) => Either::Left(sender.try_send_request(request).map_err(failed)),
            Sender::Http2(streams) => Either::Right(Box::pin(streams.send(request))),
        }
    }
}

fn failed(mut error: TrySendError<Request<Body>>) -> Failed {
    let unsent = error.take_message().map(Box::new);
    (error.into_error(), unsent)
}

impl Streams {
    async fn send(&self, mut request: Request<Body>) -> Result<Response<Incoming>, Failed> {
        let (target, host) = (request.uri().clone(), request.headers_mut().remove(HOST));
        // Left without an authority, the request is refused by h2.
        if let Some((host, path)) = host.as_ref().zip(target.path_and_query()) {
            let url = Uri::builder()
                .scheme(self.scheme)
                .authority(host.as_bytes());
            *request.uri_mut() = url.path_and_query(path.clone()).build().unwrap_or_default();
        }
        let exchange = self.sender.clone().try_send_request(request);
        let (error, mut unsent) = match exchange.await {
            Ok(response) => return Ok(response),
            Err(error) => failed(error),
        };
        if let Some(request) = &mut unsent {
            *request.uri_mut() = target;
            request.headers_mut().extend(host.map(|host| (HOST, host)));
        }
        Err((error, unsent))
    }
}
