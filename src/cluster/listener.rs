//! The cluster port's TCP side: accepts peers' connections, and closes them when the node leaves.

use std::convert::Infallible;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use http::{Request, Response};
use hyper::body::Incoming;
use hyper::server::conn::http2::Builder;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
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
use crate::http2::{Batched, CONNECTION_WINDOW, Eager};

const HANDSHAKES_AT_ONCE: usize = 1024;
/// Only serves to close connections whose peer is long gone.
const KEEP_ALIVE: Duration = Duration::from_secs(60);

type Answer = BoxFuture<'static, Response<Body>>;

pub(super) struct Listener {
    acceptor: TlsAcceptor,
    stream_window: u32,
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
        stream_window: u32,
        counters: Arc<Counters>,
        stop: CancellationToken,
    ) -> Self {
        Self {
            acceptor,
            stream_window,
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
        answer: impl Fn(Request<Incoming>) -> Answer + Clone + Send + Sync + 'static,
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

    async fn serve(
        &self,
        stream: TlsStream<TcpStream>,
        answer: impl Fn(Request<Incoming>) -> Answer,
    ) {
        let service = service_fn(|request| {
            let stream = self.serving.open();
            answer(request)
                .map(|response| Ok::<_, Infallible>(response.map(|body| stream.until_end_of(body))))
        });
        let (stream, outbox) = Batched::new(stream);
        let connection = Builder::new(Eager(TaskTracker::new()))
            .timer(TokioTimer::new())
            .keep_alive_interval(KEEP_ALIVE)
            .keep_alive_timeout(KEEP_ALIVE)
            .auto_date_header(false)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .initial_stream_window_size(self.stream_window)
            .max_send_buf_size(self.stream_window as usize / 2)
            .max_frame_size(LARGEST_FRAME)
            .max_header_list_size(LARGEST_HEADER_LIST)
            // These three limits guard against untrusted clients. Peers are authenticated.
            .max_concurrent_streams(None)
            .max_pending_accept_reset_streams(usize::MAX)
            .max_local_error_reset_streams(None)
            .serve_connection(TokioIo::new(stream), service);
        let mut connection = pin!(connection);
        let outcome = tokio::select! {
            outcome = poll_fn(|cx| outbox.drive(connection.as_mut(), cx)) => outcome,
            () = self.closing.cancelled() => {
                connection.as_mut().graceful_shutdown();
                poll_fn(|cx| outbox.drive(connection.as_mut(), cx)).await
            }
        };
        if let Some(Err(error)) = outcome {
            tracing::debug!(%error, "a peer's connection ended");
        }
    }
}
