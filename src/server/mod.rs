//! The port that clients use.

use std::convert::Infallible;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use prometheus::IntGauge;
use socket2::{SockRef, TcpKeepalive};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::metrics::{Counted, Registry};
use crate::proxy::Proxy;

/// How long a connection may take to send a request head, idle time included. It is longer than
/// the 60 s of common load balancers, so that they close first.
const HEAD_TIMEOUT: Duration = Duration::from_secs(75);
/// The largest request head, which must fit in a peer link's header list.
const MAX_HEAD: usize = 96 * 1024;
const BACKLOG: u32 = 4096;

pub(crate) fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() {
        TcpSocket::new_v4()
    } else {
        TcpSocket::new_v6()
    }?;
    // A restarted node must not wait for its old connections to leave TIME_WAIT.
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

pub(crate) struct Server {
    proxy: Arc<Proxy>,
    http: http1::Builder,
    connections: TaskTracker,
    open: IntGauge,
    /// Stop accepting, and close each connection after its present request.
    closing: CancellationToken,
    /// Drop every connection now.
    stopped: CancellationToken,
}

impl Server {
    pub fn new(
        proxy: Arc<Proxy>,
        connections: TaskTracker,
        closing: CancellationToken,
        stopped: CancellationToken,
        registry: &Registry,
    ) -> Arc<Self> {
        let mut http = http1::Builder::new();
        http.timer(TokioTimer::new())
            .header_read_timeout(HEAD_TIMEOUT)
            .max_header_size(MAX_HEAD);
        Arc::new(Self {
            proxy,
            http,
            connections,
            open: registry.gauge("client_connections", "Open connections from clients."),
            closing,
            stopped,
        })
    }

    pub async fn run(self: Arc<Self>, listener: TcpListener) {
        while let Some(accepted) = self.closing.run_until_cancelled(listener.accept()).await {
            match accepted {
                Ok((stream, client)) => {
                    let connection = Arc::clone(&self).serve(stream, client.ip().to_canonical());
                    self.connections.spawn(connection);
                }
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                // Most likely out of file descriptors, until some connection ends.
                Err(error) => {
                    tracing::warn!("cannot accept a connection: {error}");
                    tokio::time::sleep(Duration::from_millis(200)).await;
                }
            }
        }
    }

    async fn serve(self: Arc<Self>, stream: TcpStream, client: IpAddr) {
        let _counted = Counted::new(&self.open);
        // Both fail only on a connection that is already gone.
        let _ = stream.set_nodelay(true);
        let _ =
            SockRef::from(&stream).set_tcp_keepalive(&TcpKeepalive::new().with_time(HEAD_TIMEOUT));

        let proxy = &self.proxy;
        let service = service_fn(|request| async move {
            Ok::<_, Infallible>(proxy.serve_client(request, client).await)
        });
        let connection = self
            .http
            .serve_connection(TokioIo::new(stream), service)
            .with_upgrades();
        let mut connection = std::pin::pin!(connection);
        // A token of its own: polling the shared one would take a lock that all requests share.
        let closing = self.closing.child_token();
        if closing.run_until_cancelled(&mut connection).await.is_none() {
            connection.as_mut().graceful_shutdown();
            self.stopped.run_until_cancelled(connection).await;
        }
    }
}
