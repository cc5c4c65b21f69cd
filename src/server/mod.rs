//! The ports that clients use.
//!
//! ```text
//! accept ─▶ PROXY header ─▶ TLS ─▶ HTTP/1 or HTTP/2 ─▶ screen ─▶ the edge
//!           (from balancers) (on its port)
//! ```

mod activity;
mod certificates;
mod connection;
mod framing;
#[cfg(feature = "fuzzing")]
pub(crate) mod fuzz;
mod half_close;
mod http1;
mod http2;
mod scanned;
mod screen;
mod socket;
mod stall;
mod tls;
mod upload;

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::{Duration, Instant};

use prometheus::IntGauge;
use rustix::process::{Resource, getrlimit};
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

pub(crate) use self::socket::{adopt, listen};
pub(crate) use self::tls::{Tls, TlsError};
use crate::budget::MemoryBudget;
use crate::config::Frontend;
use crate::edge::Edge;
use crate::metrics::{Counted, Each, IntCounter, Registry};

/// After a failure to accept, which would otherwise repeat at once.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
const BETWEEN_WARNINGS: Duration = Duration::from_secs(10);

/// Why a client's connection or request was turned away.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr, strum::VariantArray)]
#[strum(serialize_all = "kebab-case")]
enum Rejection {
    Connections,
    Descriptors,
    ProxyHeader,
    Handshake,
    HandshakeTimeout,
    HeadTimeout,
    BodyTimeout,
    SendTimeout,
    HeadSize,
    UrlSize,
    Framing,
    Malformed,
    Resets,
}

/// How a node ends its clients' connections.
#[derive(Clone)]
pub(crate) struct Lifetime {
    pub connections: TaskTracker,
    /// Stop accepting. It is cancelled with `closing`, or before.
    pub not_accepting: CancellationToken,
    /// Have each HTTP/1 response say that it is its connection's last. Unlike closing an idle
    /// connection, that cannot cross a client's next request.
    pub last_responses: Arc<AtomicBool>,
    /// Close each connection after its present requests.
    pub closing: CancellationToken,
    /// Drop every connection now.
    pub stopped: CancellationToken,
}

pub(crate) struct Server {
    edge: Arc<Edge>,
    frontend: Frontend,
    most_connections: i64,
    lifetime: Lifetime,
    budget: MemoryBudget,
    open: IntGauge,
    refused: Each<Rejection, IntCounter>,
}

impl Server {
    pub fn new(
        edge: Arc<Edge>,
        frontend: Frontend,
        lifetime: Lifetime,
        budget: MemoryBudget,
        registry: &Registry,
    ) -> Arc<Self> {
        Arc::new(Self {
            edge,
            most_connections: within_descriptors(frontend.limits.connections).into(),
            frontend,
            lifetime,
            budget,
            open: registry.gauge("client_connections", "Open connections from clients."),
            refused: registry.counter_each(
                "refused_total",
                "Connections and requests of clients that met a limit or were malformed.",
                "reason",
            ),
        })
    }

    /// Serves one port until the node closes.
    pub async fn run(self: Arc<Self>, listener: TcpListener, tls: Option<Arc<Tls>>) {
        let Lifetime {
            connections,
            not_accepting,
            ..
        } = &self.lifetime;
        let mut warned: Option<Instant> = None;
        let mut warn = |cause: &dyn std::fmt::Display| {
            if warned.is_none_or(|warned| warned.elapsed() >= BETWEEN_WARNINGS) {
                warned = Some(Instant::now());
                tracing::warn!("cannot accept a connection: {cause}");
            }
        };
        loop {
            let accepted = tokio::select! {
                // A connection that comes after an upgrade is the successor's.
                biased;
                () = not_accepting.cancelled() => return,
                accepted = listener.accept() => accepted,
            };
            match accepted {
                Ok(_) if self.open.get() >= self.most_connections => {
                    self.count(Rejection::Connections);
                    let most = self.most_connections;
                    warn(&format!("{most} are open (limits.connections)"));
                }
                Ok((stream, from)) => {
                    let (server, place) = (Arc::clone(&self), Counted::new(&self.open));
                    let from = from.ip().to_canonical();
                    connections.spawn(connection::serve(server, stream, from, tls.clone(), place));
                }
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                // Most likely out of file descriptors, until some connection ends.
                Err(error) => {
                    self.count(Rejection::Descriptors);
                    warn(&error);
                    tokio::time::sleep(ACCEPT_PAUSE).await;
                }
            }
        }
    }

    fn count(&self, rejection: Rejection) {
        self.refused[rejection].inc();
    }
}

/// Leaves a quarter of the process's descriptors for origins, peers, files and the admin port.
fn within_descriptors(connections: u32) -> u32 {
    let allowed = getrlimit(Resource::Nofile).current;
    let spare = allowed.and_then(|allowed| u32::try_from(allowed - allowed / 4).ok());
    spare.map_or(connections, |spare| spare.min(connections))
}
