//! The cluster port's TCP side: calls are answered here, and the rest goes to the proxy.

use std::convert::Infallible;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use http::{Request, Response, StatusCode};
use hyper::body::Incoming;
use hyper::server::conn::http2::Builder;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};
use tokio_rustls::server::TlsStream;
use tokio_util::task::TaskTracker;

use super::Cluster;
use super::connection::{HANDSHAKE_TIMEOUT, LARGEST_FRAME, LARGEST_HEADER_LIST};
use super::wire::{self, Call, Claim, Exchange, Ping, Push, PushPull};
use crate::body::Body;
use crate::http2::{Batched, CONNECTION_WINDOW, Eager};

const HANDSHAKES_AT_ONCE: usize = 1024;
/// Only serves to close connections whose peer is long gone.
const KEEP_ALIVE: Duration = Duration::from_secs(60);

/// Answers peers' requests for content.
pub(crate) trait Content: Send + Sync + 'static {
    fn serve(self: Arc<Self>, request: Request<Incoming>) -> BoxFuture<'static, Response<Body>>;
}

impl Cluster {
    pub(super) async fn accept(self: Arc<Self>, listener: TcpListener, content: Arc<dyn Content>) {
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
            let (cluster, content) = (self.clone(), content.clone());
            self.spawn(async move {
                let stream = cluster.handshake(socket).await;
                drop(permit);
                if let Some(stream) = stream {
                    cluster
                        .peer_connections
                        .track_future(cluster.serve(stream, content))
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

    async fn serve(self: &Arc<Self>, stream: TlsStream<TcpStream>, content: Arc<dyn Content>) {
        let service = service_fn(|request| {
            let stream = self.serving.open();
            let response = match wire::call_name(&request) {
                Some(_) => Box::pin(self.clone().answer(request)),
                None => content.clone().serve(request),
            };
            response
                .map(|response| Ok::<_, Infallible>(response.map(|body| stream.until_end_of(body))))
        });
        let (stream, outbox) = Batched::new(stream);
        let connection = Builder::new(Eager(TaskTracker::new()))
            .timer(TokioTimer::new())
            .keep_alive_interval(KEEP_ALIVE)
            .keep_alive_timeout(KEEP_ALIVE)
            .auto_date_header(false)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .initial_stream_window_size(self.dialer.stream_window)
            .max_send_buf_size(self.dialer.stream_window as usize / 2)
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

    async fn answer(self: Arc<Self>, request: Request<Incoming>) -> Response<Body> {
        let name = wire::call_name(&request).and_then(|name| str::from_utf8(name).ok());
        match name.unwrap_or_default() {
            Ping::NAME => reply(request, |Ping| async {}).await,
            PushPull::NAME => reply(request, |push_pull| self.on_push_pull(push_pull)).await,
            Claim::NAME => reply(request, |claim| async { self.on_claim(claim) }).await,
            Exchange::NAME => reply(request, |exchange| async { self.on_exchange(exchange) }).await,
            Push::NAME => reply(request, |push| self.on_push(push)).await,
            _ => refusal(StatusCode::NOT_IMPLEMENTED),
        }
    }
}

async fn reply<C: Call, F: Future<Output = C::Reply>>(
    request: Request<Incoming>,
    answer: impl FnOnce(C) -> F,
) -> Response<Body> {
    let Ok(call) = wire::read(request.into_body()).await else {
        return refusal(StatusCode::BAD_REQUEST);
    };
    Response::new(Bytes::from(wire::encode(&answer(call).await)).into())
}

fn refusal(status: StatusCode) -> Response<Body> {
    let mut response = Response::new(Body::empty());
    *response.status_mut() = status;
    response
}
