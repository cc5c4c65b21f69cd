//! Reaching an origin by way of another node, when this one cannot connect to it.
//!
//! The other node only lends a connection. So whatever works on a direct one works on it too:
//! writes, uploads and WebSockets as well as fills.

use std::io;
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio_util::task::AbortOnDropHandle;

use super::connection::Connection;
use super::dial::{Dialer, Transport};
use crate::config::Protocol;

const BETWEEN_PROBES: Duration = Duration::from_secs(1);

/// Has another node connect to one origin.
pub(crate) trait Detour: Sync {
    fn connect(&self, protocol: Protocol) -> BoxFuture<'_, Option<Transport>>;
}

/// Whether this node's own connections to an origin work.
#[derive(Default)]
pub(super) struct Reach(Mutex<Option<Outage>>);

/// A direct connection has failed, and a detour has worked.
struct Outage {
    /// A direct one has failed again since. Until then, the origin may merely have been restarting.
    is_confirmed: bool,
    _probes: AbortOnDropHandle<()>,
}

impl Reach {
    pub fn is_direct(&self) -> bool {
        self.0.lock().is_none()
    }

    pub fn is_cut_off(&self) -> bool {
        self.0.lock().as_ref().is_some_and(|it| it.is_confirmed)
    }

    /// Tries the way that worked last, and then the other.
    pub async fn connect(
        self: &Arc<Self>,
        dialer: &Arc<Dialer>,
        detour: &dyn Detour,
        protocol: Protocol,
    ) -> io::Result<Connection> {
        let around = || async {
            let transport = detour.connect(protocol).await?;
            dialer.handshake(transport, None).await.ok()
        };
        if !self.is_direct() {
            if let Some(connection) = around().await {
                return Ok(connection);
            }
            *self.0.lock() = None;
            return dialer.connect(protocol).await;
        }
        let error = match dialer.connect(protocol).await {
            Ok(connection) => return Ok(connection),
            Err(error) => error,
        };
        let connection = around().await.ok_or(error)?;
        self.0.lock().get_or_insert_with(|| {
            let probes = probe(Arc::downgrade(self), Arc::clone(dialer));
            Outage {
                is_confirmed: false,
                _probes: AbortOnDropHandle::new(tokio::spawn(probes)),
            }
        });
        Ok(connection)
    }
}

/// Ends the outage once a direct connection works.
async fn probe(reach: Weak<Reach>, dialer: Arc<Dialer>) {
    let origin = &dialer.config;
    while let Err(error) = dialer.open_transport(origin.protocol).await {
        if let Some(reach) = reach.upgrade()
            && let Some(outage) = &mut *reach.0.lock()
            && !std::mem::replace(&mut outage.is_confirmed, true)
        {
            tracing::warn!("origin {origin} is reached only by way of other nodes: {error}");
        }
        tokio::time::sleep(BETWEEN_PROBES).await;
    }
    let ended = reach.upgrade().and_then(|reach| reach.0.lock().take());
    if ended.is_some_and(|outage| outage.is_confirmed) {
        tracing::info!("origin {origin} is reached directly again");
    }
}
