//! The admin port's connections. A new one is never refused: it displaces the one that has been
//! idle the longest, so that no crowd can starve a probe or a scrape.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::Router;
use axum::extract::ConnectInfo;
use axum::serve::Listener;
use futures_util::future::join_all;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use parking_lot::Mutex;
use tokio::net::{TcpListener, TcpStream};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;
use tower::ServiceExt;

use super::limits::Limits;

/// How long a connection that was just accepted has to send its request, once the port closes.
const LAST_REQUESTS: Duration = Duration::from_secs(1);
const LARGEST_HEAD: usize = 128 << 10;

/// The least is the first to be displaced.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum State {
    /// It waits for its client, to send a head or to read a response.
    IdleSince(Instant),
    BusySince(Instant),
}

/// Dropping it closes it.
struct Connection {
    state: Arc<Mutex<State>>,
    task: AbortOnDropHandle<()>,
}

/// Returns once another process has `taken_over` the port, and the last request is answered.
pub(super) async fn serve(
    mut listener: TcpListener,
    routes: Router,
    limits: Limits,
    taken_over: CancellationToken,
) {
    let (mut open, closing) = (Vec::<Connection>::new(), CancellationToken::new());
    // axum's `accept` pauses and tries again after an error.
    while let Some(accepted) = taken_over
        .run_until_cancelled(Listener::accept(&mut listener))
        .await
    {
        open.retain(|connection| !connection.task.is_finished());
        if open.len() >= limits.connections
            && let Some(least) = (0..open.len()).min_by_key(|&index| *open[index].state.lock())
        {
            let task = open.swap_remove(least).task;
            task.abort();
            let _ = task.await;
        }
        open.push(Connection::start(
            accepted,
            routes.clone(),
            limits.head_timeout,
            closing.clone(),
        ));
    }
    tokio::time::sleep(LAST_REQUESTS).await;
    closing.cancel();
    join_all(open.into_iter().map(|connection| connection.task)).await;
}

impl Connection {
    fn start(
        (stream, caller): (TcpStream, SocketAddr),
        routes: Router,
        head_timeout: Duration,
        closing: CancellationToken,
    ) -> Self {
        let state = Arc::new(Mutex::new(State::IdleSince(Instant::now())));
        let shared = Arc::clone(&state);
        let service = service_fn(move |mut request: http::Request<Incoming>| {
            request.extensions_mut().insert(ConnectInfo(caller));
            let (routes, state) = (routes.clone(), Arc::clone(&shared));
            async move {
                *state.lock() = State::BusySince(Instant::now());
                let response = routes.oneshot(request).await;
                *state.lock() = State::IdleSince(Instant::now());
                response
            }
        });
        let mut connection = http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(head_timeout)
            .max_buf_size(LARGEST_HEAD)
            .serve_connection(TokioIo::new(stream), service);
        let task = tokio::spawn(async move {
            if closing.run_until_cancelled(&mut connection).await.is_none() {
                std::pin::Pin::new(&mut connection).graceful_shutdown();
                let _ = connection.await;
            }
        });
        let task = AbortOnDropHandle::new(task);
        Self { state, task }
    }
}
