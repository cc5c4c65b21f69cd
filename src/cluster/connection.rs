//! One HTTP/2 connection to a peer, and detection of a peer that is frozen or lags.
//!
//! Silence is counted in timer ticks rather than read from a clock, so a stall of this process
//! counts as one tick against the peer, however long it lasts.

use std::future::poll_fn;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use h2::SendStream;
use h2::client::{Builder, ResponseFuture, SendRequest};
use http::{Request, Response};
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpSocket, TcpStream};
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::link::Dialer;
use super::streams::{OpenStream, Streams};
use super::wire::{Call, Ping};
use super::{LinkBody, LinkError, link_failed, tls};
use crate::budget::MemoryBudget;
use crate::http2::{Batched, CONNECTION_WINDOW, NO_FRAME_BUDGET};

pub(super) const LARGEST_FRAME: u32 = 64 << 10;
pub(super) const LARGEST_HEADER_LIST: u32 = 256 << 10;

const TICKS_A_TIMEOUT: u32 = 10;
/// Leaves one tick for the part of a tick that preceded the silence, and one for late timers.
const SILENT_TICKS: u32 = TICKS_A_TIMEOUT - 2;
/// How often a connection that carries bytes is pinged all the same.
const TICKS_A_PING: u32 = 3;
/// Covers TLS and the first exchange of invalidations. Requests time out much sooner.
pub(super) const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
const IDLE_TIMEOUT: Duration = Duration::from_secs(120);

/// Sleeps for just under `timeout`, not counting time in which this process is stalled.
pub(super) async fn sleep_while_running(timeout: Duration) {
    for _ in 0..=SILENT_TICKS {
        sleep(timeout / TICKS_A_TIMEOUT).await;
    }
}

async fn connect(source: Option<IpAddr>, address: SocketAddr) -> io::Result<TcpStream> {
    let socket = match address {
        SocketAddr::V4(_) => TcpSocket::new_v4()?,
        SocketAddr::V6(_) => TcpSocket::new_v6()?,
    };
    if let Some(source) = source.filter(|source| source.is_ipv4() == address.is_ipv4()) {
        socket.bind((source, 0).into())?;
    }
    socket.connect(address).await
}

pub(super) struct Connection {
    sender: SendRequest<Bytes>,
    streams: Arc<Streams>,
    budget: MemoryBudget,
    heard: Arc<AtomicBool>,
    frozen: AtomicBool,
    tick: Duration,
    /// Ends the connection's task, and with it every open request and body.
    closed: CancellationToken,
}

impl Connection {
    /// The caller must bound the handshake, and then run [`Self::watch`].
    pub async fn open(
        dialer: &Dialer,
        address: SocketAddr,
        stop: &CancellationToken,
    ) -> Result<Self, LinkError> {
        let Dialer {
            source,
            timeout,
            ref connector,
            ..
        } = *dialer;
        let socket = tokio::select! {
            biased;
            socket = connect(source, address) => socket,
            () = sleep_while_running(timeout) => return Err(LinkError::Frozen),
        };
        let secure = async {
            let socket = socket?;
            socket.set_nodelay(true)?;
            connector
                .connect(ServerName::from(address.ip()), socket)
                .await
        };
        let stream = secure.await.map_err(|error| tls::explain(&error))?;

        let heard = Arc::new(AtomicBool::new(false));
        let (stream, outbox) = Batched::new(WatchedStream {
            stream,
            heard: heard.clone(),
        });
        // Uses h2 directly, since hyper's client would pass every request through two more tasks.
        let (sender, mut driver) = Builder::new()
            .enable_push(false)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .data_frame_budget(NO_FRAME_BUDGET)
            .initial_window_size(dialer.budget.shares().stream_window)
            .max_frame_size(LARGEST_FRAME)
            .max_header_list_size(LARGEST_HEADER_LIST)
            // Frames still in transit to cancelled streams must not trip h2's abuse limits.
            .max_concurrent_reset_streams(4096)
            .max_local_error_reset_streams(None)
            .handshake(stream)
            .await
            .map_err(|_| LinkError::Lost)?;
        let closed = stop.child_token();
        let closing = closed.clone().drop_guard();
        tokio::spawn(closed.clone().run_until_cancelled_owned(async move {
            let _closing = closing;
            if let Some(Err(error)) = poll_fn(|cx| outbox.drive(Pin::new(&mut driver), cx)).await {
                tracing::debug!(%address, %error, "a link closed");
            }
        }));
        Ok(Self {
            sender,
            streams: Arc::default(),
            budget: dialer.budget.clone(),
            heard,
            frozen: AtomicBool::new(false),
            tick: timeout / TICKS_A_TIMEOUT,
            closed,
        })
    }

    pub fn is_closed(&self) -> bool {
        self.closed.is_cancelled()
    }

    /// Sends the request before the returned future is polled.
    pub fn send(
        &self,
        request: Request<Bytes>,
    ) -> impl Future<Output = Result<Response<LinkBody>, LinkError>> {
        let (open, started) = (self.streams.open(), self.start(request));
        // A connection that starts no stream, as when its ids are used up, must be replaced.
        async {
            self.receive(started.map_err(|_| self.why_lost())?, open)
                .await
        }
    }

    /// Sends a request whose body follows the response.
    pub async fn open_stream(
        &self,
        request: Request<()>,
    ) -> Result<(Response<LinkBody>, SendStream<Bytes>), LinkError> {
        let (open, started) = (
            self.streams.open(),
            self.sender.clone().send_request(request, false),
        );
        let (response, stream) = started.map_err(|_| self.why_lost())?;
        Ok((self.receive(response, open).await?, stream))
    }

    async fn receive(
        &self,
        response: ResponseFuture,
        open: OpenStream,
    ) -> Result<Response<LinkBody>, LinkError> {
        match response.await {
            Ok(response) => Ok(LinkBody::of(response, open, &self.budget)),
            Err(error) if link_failed(&error) || self.is_closed() => Err(self.why_lost()),
            Err(error) => Err(LinkError::Request(error.to_string())),
        }
    }

    fn why_lost(&self) -> LinkError {
        match self.frozen.load(Ordering::Acquire) {
            true => LinkError::Frozen,
            false => LinkError::Lost,
        }
    }

    fn start(&self, request: Request<Bytes>) -> Result<ResponseFuture, h2::Error> {
        let (head, body) = request.into_parts();
        let head = Request::from_parts(head, ());
        // A fresh handle is always ready, and peers set no limit on streams.
        let (response, mut stream) = self.sender.clone().send_request(head, body.is_empty())?;
        if !body.is_empty() {
            stream.send_data(body, true)?;
        }
        Ok(response)
    }

    /// Runs until the connection is over, and then closes it. If the peer froze, `on_freeze` is
    /// called before any request learns of it. `on_lag` is called whenever a ping has been stuck
    /// behind other bytes for a whole timeout.
    pub async fn watch(&self, on_lag: impl Fn(), on_freeze: impl FnOnce()) {
        let _close = self.closed.drop_guard_ref();
        loop {
            tokio::select! {
                biased;
                () = self.streams.until_busy() => {}
                () = self.closed.cancelled() => return,
                () = sleep(IDLE_TIMEOUT) => return,
            }
            if self.falls_silent(&on_lag).await {
                self.frozen.store(true, Ordering::Release);
                return on_freeze();
            }
        }
    }

    /// Returns false once no stream is open.
    async fn falls_silent(&self, on_lag: impl Fn()) -> bool {
        let (mut silent, mut pong) = (0, None);
        // The ticks since the last ping, and those of them in which bytes came.
        let (mut waited, mut busy) = (0, 0);
        while silent < SILENT_TICKS {
            sleep(self.tick).await;
            if self.streams.is_idle() {
                return false;
            }
            let heard = self.heard.swap(false, Ordering::Relaxed);
            silent = if heard { 0 } else { silent + 1 };
            (waited, busy) = (waited + 1, busy + u32::from(heard));
            pong.take_if(|pong: &mut ResponseFuture| pong.now_or_never().is_some());
            if pong.is_none() && (silent == 1 || waited >= TICKS_A_PING) {
                (pong, waited, busy) = (self.start(Ping.request()).ok(), 0, 0);
            } else if waited >= TICKS_A_TIMEOUT && busy >= TICKS_A_TIMEOUT / 2 {
                on_lag();
                (waited, busy) = (TICKS_A_PING, 0);
            }
        }
        true
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.closed.cancel();
    }
}

/// A stream that sets a flag whenever bytes arrive.
struct WatchedStream<S> {
    stream: S,
    heard: Arc<AtomicBool>,
}

impl<S: AsyncRead + Unpin> AsyncRead for WatchedStream<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let read = Pin::new(&mut self.stream).poll_read(cx, buffer);
        if read.is_ready() {
            self.heard.store(true, Ordering::Relaxed);
        }
        read
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for WatchedStream<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
