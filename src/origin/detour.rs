//! Reaching an origin by way of another node, when this one cannot connect to it.
//!
//! The other node only lends a connection. So whatever works on a direct one works on it too:
//! writes, uploads and WebSockets as well as fills.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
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
pub(super) struct Reach {
    outage: Mutex<Option<Outage>>,
    /// A direct connection has brought a response since the last probe began.
    has_heard: AtomicBool,
}

/// A direct connection could not be opened, and a detour could.
struct Outage {
    /// A probe has failed since, and no response has come. Until then, the origin may merely be
    /// restarting, or too busy to accept.
    is_confirmed: bool,
    /// The last detour worked. If not, the origin may be down for everyone.
    others_reach_it: bool,
    _probes: AbortOnDropHandle<Option<()>>,
}

impl Reach {
    pub fn is_direct(&self) -> bool {
        self.outage.lock().is_none()
    }

    pub fn is_cut_off(&self) -> bool {
        let outage = self.outage.lock();
        (outage.as_ref()).is_some_and(|outage| outage.is_confirmed && outage.others_reach_it)
    }

    pub fn note_direct_response(&self) {
        if !self.has_heard.load(Relaxed) {
            self.has_heard.store(true, Relaxed);
        }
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
            let connection = around().await;
            if let Some(outage) = &mut *self.outage.lock() {
                outage.others_reach_it = connection.is_some();
            }
            return match connection {
                Some(connection) => Ok(connection),
                None => dialer.connect(protocol).await,
            };
        }
        let error = match dialer.connect(protocol).await {
            Ok(connection) => return Ok(connection),
            Err(error) => error,
        };
        let connection = around().await.ok_or(error)?;
        self.outage.lock().get_or_insert_with(|| {
            let probes = probe(Arc::downgrade(self), Arc::clone(dialer));
            Outage {
                is_confirmed: false,
                others_reach_it: true,
                _probes: AbortOnDropHandle::new(tokio::spawn(probes)),
            }
        });
        Ok(connection)
    }
}

/// Ends the outage once a direct connection works.
async fn probe(reach: Weak<Reach>, dialer: Arc<Dialer>) -> Option<()> {
    let (origin, mut has_warned) = (&dialer.config, false);
    loop {
        reach.upgrade()?.has_heard.store(false, Relaxed);
        let Err(error) = dialer.open_transport(origin.protocol).await else {
            break;
        };
        let is_silent = !reach.upgrade()?.has_heard.load(Relaxed);
        reach.upgrade()?.outage.lock().as_mut()?.is_confirmed = is_silent;
        if !std::mem::replace(&mut has_warned, true) {
            tracing::warn!("origin {origin} is reached by way of other nodes: {error}");
        }
        tokio::time::sleep(BETWEEN_PROBES).await;
    }
    if has_warned {
        tracing::info!("origin {origin} is reached directly again");
    }
    reach.upgrade()?.outage.lock().take().map(drop)
}
