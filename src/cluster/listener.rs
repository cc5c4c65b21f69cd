//! The cluster port's TCP side: accepts peers' connections, and closes them when the node leaves.

use std::convert::Infallible;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use h2::server::{Builder, SendResponse};
use h2::{Ping, PingPong};
use http::header::CONTENT_LENGTH;
use http::{Request, Response};
use http_body::Body as _;
use hyper::rt::Executor;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::connection::{HANDSHAKE_TIMEOUT, LARGEST_FRAME, LARGEST_HEADER_LIST};
use super::spawn;
use super::stats::Counters;
use super::streams::Streams;
use crate::body::Body;
use crate::budget::MemoryBudget;
use crate::http2::{Batched, CONNECTION_WINDOW, Eager, Inbound, NO_FRAME_BUDGET, send_body};

const HANDSHAKES_AT_ONCE: usize = 1024;
/// Only serves to close connections whose peer is long gone.
const KEEP_ALIVE: Duration = Duration::from_secs(60);
/// What a peer's request takes until its response begins, and after that, beside its body.
const WAITING_REQUEST: u64 = 12 << 10;
const STREAM: u64 = 6 << 10;
/// A stream may wait this long for its window without its reader being slow.
const ROUND_TRIP: Duration = Duration::from_millis(400);

type Answer = BoxFuture<'static, Response<Body>>;

pub(super) struct Listener {
    acceptor: TlsAcceptor,
    budget: MemoryBudget,
    counters: Arc<Counters>,
    /// Peers' connections, and their open requests.
    connections: TaskTracker,
    serving: Arc<Streams>,
    closing: CancellationToken,
    stop: CancellationToken,
}

impl Listener {
    pub fn new(
        acceptor: TlsAcceptor,
        budget: MemoryBudget,
        counters: Arc<Counters>,
        stop: CancellationToken,
    ) -> Self {
        Self {
            acceptor,
            budget,
            counters,
            connections: TaskTracker::new(),
            serving: Arc::default(),
            closing: CancellationToken::new(),
            stop,
        }
    }

    #[cfg(test)]
    pub fn is_idle(&self) -> bool {
        self.serving.is_idle()
    }

    /// Finishes the open requests, and then closes every connection.
    pub async fn close(&self) {
        // GOAWAY must wait: after it, a peer could no longer ping a slow node.
        self.serving.until_idle().await;
        self.closing.cancel();
        self.connections.close();
        self.connections.wait().await;
    }

    /// Stops accepting, and has peers send their next requests over new connections.
    pub fn go_away(&self) {
        self.closing.cancel();
    }

    pub async fn accept(
        self: Arc<Self>,
        listener: TcpListener,
        answer: impl Fn(Request<Inbound>) -> Answer + Clone + Send + Sync + 'static,
    ) {
        let handshakes = Arc::new(Semaphore::new(HANDSHAKES_AT_ONCE));
        while let Some(accepted) = self.closing.run_until_cancelled(listener.accept()).await {
            let socket = match accepted {
                Ok((socket, _)) => socket,
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a peer's connection");
                    sleep(Duration::from_millis(100)).await;
                    continue;
                }
            };
            let Ok(permit) = handshakes.clone().try_acquire_owned() else {
                self.counters
                    .handshakes_rejected
                    .fetch_add(1, Ordering::Relaxed);
                continue;
            };
            let (this, answer) = (self.clone(), answer.clone());
            spawn(&self.stop, async move {
                let stream = this.handshake(socket).await;
                drop(permit);
                if let Some(stream) = stream {
                    this.connections
                        .track_future(this.serve(stream, answer))
                        .await;
                }
            });
        }
    }

    async fn handshake(&self, socket: TcpStream) -> Option<TlsStream<TcpStream>> {
        socket.set_nodelay(true).ok()?;
        let stream = timeout(HANDSHAKE_TIMEOUT, self.acceptor.accept(socket)).await;
        let stream = stream.ok().and_then(Result::ok);
        if stream.is_none() {
            self.counters
                .handshakes_rejected
                .fetch_add(1, Ordering::Relaxed);
        }
        stream
    }

    /// Uses h2 directly, since hyper's server cannot reset a stream whose window is shut.
    async fn serve(
        self: &Arc<Self>,
        stream: TlsStream<TcpStream>,
        answer: impl Fn(Request<Inbound>) -> Answer,
    ) {
        let (stream, outbox) = Batched::new(stream);
        let window = self.budget.shares().stream_window;
        let handshake = Builder::new()
            .initial_connection_window_size(CONNECTION_WINDOW)
            .initial_window_size(window)
            .max_send_buffer_size(self.send_buffer() as usize)
            .max_frame_size(LARGEST_FRAME)
            .max_header_list_size(LARGEST_HEADER_LIST)
            // These three limits guard against untrusted clients. Peers are authenticated.
            .data_frame_budget(NO_FRAME_BUDGET)
            .max_pending_accept_reset_streams(usize::MAX)
            .max_local_error_reset_streams(None)
            .handshake(stream);
        let mut serving = pin!(async {
            let (mut connection, executor) = (handshake.await?, Eager(TaskTracker::new()));
            let mut closing = pin!(self.closing.cancelled().fuse());
            let mut gone = pin!(until_gone(connection.ping_pong()));
            loop {
                tokio::select! {
                    biased;
                    next = connection.accept() => {
                        let Some((request, responder)) = next.transpose()? else {
                            return Ok::<_, h2::Error>(());
                        };
                        let (head, body) = request.into_parts();
                        let body = Inbound::new(body, &head.headers, &self.budget);
                        let answer = answer(Request::from_parts(head, body));
                        executor.execute(Arc::clone(self).respond(answer, responder).map(drop));
                    }
                    () = &mut closing => connection.graceful_shutdown(),
                    None = &mut gone => return Ok(()),
                }
            }
        });
        if let Some(Err(error)) = poll_fn(|cx| outbox.drive(serving.as_mut(), cx)).await {
            tracing::debug!(%error, "a peer's connection ended");
        }
    }

    /// `None` if the peer has cancelled its request.
    async fn respond(
        self: Arc<Self>,
        answer: Answer,
        mut responder: SendResponse<Bytes>,
    ) -> Option<()> {
        let (_open, mut charge) = (self.serving.open(), self.budget.charge(WAITING_REQUEST));
        let (mut head, body) = tokio::select! {
            biased;
            response = answer => response.into_parts(),
            _ = poll_fn(|cx| responder.poll_reset(cx)) => return None,
        };
        charge.set(STREAM);
        let (is_empty, is_streamed) = (body.is_end_stream(), matches!(body, Body::Stream(_)));
        if let Some(length) = body.length().filter(|_| !is_empty) {
            head.headers.entry(CONTENT_LENGTH).or_insert(length.into());
        }
        let head = Response::from_parts(head, ());
        let mut stream = responder.send_response(head, is_empty).ok()?;
        if !is_empty
            && let Err(reason) = send_body(&mut stream, body, || self.stall(is_streamed)).await
        {
            stream.send_reset(reason);
        }
        Some(())
    }

    /// Resolves if a stream that waits for its peer is to be cut.
    async fn stall(&self, is_streamed: bool) {
        let unsent = (self.budget).charge_response(u64::from(is_streamed) * self.send_buffer());
        sleep(ROUND_TRIP).await;
        // Whatever the link had room for has left by now.
        drop(unsent);
        self.budget.stall().await;
    }

    fn send_buffer(&self) -> u64 {
        self.budget.shares().read_buffer.max(LARGEST_FRAME).into()
    }
}

/// Resolves once the peer has let a ping go unanswered for long.
async fn until_gone(pings: Option<PingPong>) -> Option<Infallible> {
    let mut pings = pings?;
    loop {
        sleep(KEEP_ALIVE).await;
        let pong = timeout(KEEP_ALIVE, pings.ping(Ping::opaque())).await;
        pong.ok()?.ok()?;
    }
}
