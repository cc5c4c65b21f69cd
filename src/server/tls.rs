//! TLS for clients, with certificates that reload when their files change.

use std::os::unix::fs::MetadataExt;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use prometheus::IntGauge;
use rustls::ServerConfig;
use rustls::crypto::ring::Ticketer;
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use tokio_rustls::{Accept, TlsAcceptor};

use super::certificates::Catalogue;
use super::socket::Socket;
use crate::config::{BadPair, Certificate, Pair};
use crate::metrics::Registry;

/// Files are polled: change events miss symlink swaps and network file systems.
const BETWEEN_LOOKS: Duration = Duration::from_millis(500);

#[derive(Debug, thiserror::Error)]
pub(crate) enum TlsError {
    #[error(transparent)]
    Pair(#[from] BadPair),
    #[error("cannot set up TLS: {0}")]
    Setup(#[from] rustls::Error),
}

pub(crate) struct Tls {
    acceptor: TlsAcceptor,
    served: Arc<Served>,
    watched: Mutex<Vec<Watched>>,
    failing: IntGauge,
}

#[derive(Debug)]
struct Served(ArcSwap<Catalogue>);

impl ResolvesServerCert for Served {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let catalogue = self.0.load();
        catalogue.choose(hello.server_name(), hello.signature_schemes())
    }
}

impl Tls {
    /// `None` without pairs. The metric is there either way.
    pub fn new(pairs: &[Pair], registry: &Registry) -> Result<Option<Arc<Self>>, TlsError> {
        let failing = registry.gauge(
            "tls_certificates_failing",
            "Certificates whose files cannot be loaded, and whose last good version is served.",
        );
        if pairs.is_empty() {
            return Ok(None);
        }
        let watched: Vec<_> = pairs.iter().map(Watched::new).collect::<Result<_, _>>()?;
        let served = Arc::new(Served(ArcSwap::new(catalogue(&watched))));
        #[expect(
            deprecated,
            reason = "ring has no post-quantum key exchange, as the manual says"
        )]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let mut config = ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()?
            .with_no_client_auth()
            .with_cert_resolver(served.clone());
        config.alpn_protocols = ["h2", "http/1.1", "http/1.0"].map(Vec::from).into();
        config.ticketer = Ticketer::new()?;
        Ok(Some(Arc::new(Self {
            acceptor: Arc::new(config).into(),
            served,
            watched: Mutex::new(watched),
            failing,
        })))
    }

    pub(super) fn accept(&self, socket: Socket) -> Accept<Socket> {
        self.acceptor.accept(socket)
    }

    /// Reloads each pair whose files have changed, once they have stopped changing.
    pub async fn follow_files(self: Arc<Self>) {
        loop {
            tokio::time::sleep(BETWEEN_LOOKS).await;
            Arc::clone(&self).reload_if(Watched::is_due).await;
        }
    }

    /// Reloads every pair now.
    pub async fn reload(self: Arc<Self>) {
        self.reload_if(|_| true).await;
    }

    async fn reload_if(self: Arc<Self>, is_due: fn(&mut Watched) -> bool) {
        let work = tokio::task::spawn_blocking(move || {
            let mut watched = self.watched.lock();
            let mut changed = false;
            for pair in watched.iter_mut() {
                changed |= is_due(pair) && pair.reload();
            }
            if changed {
                self.served.0.store(catalogue(&watched));
            }
            let failing = watched.iter().filter(|pair| pair.fault.is_some());
            self.failing.set(failing.count() as i64);
        });
        // It fails only when the runtime shuts down.
        let _ = work.await;
    }
}

fn catalogue(watched: &[Watched]) -> Arc<Catalogue> {
    Arc::new(Catalogue::new(watched.iter().map(|pair| &pair.good)))
}

/// Inode, size and time of change, of the two files that the links lead to.
type Stamp = [Option<(u64, u64, i64, i64)>; 2];

fn stamp(pair: &Pair) -> Stamp {
    [&pair.cert, &pair.key].map(|path| {
        let file = path.metadata().ok()?;
        Some((file.ino(), file.len(), file.ctime(), file.ctime_nsec()))
    })
}

struct Watched {
    pair: Pair,
    good: Certificate,
    loaded: Stamp,
    seen: Stamp,
    fault: Option<BadPair>,
}

impl Watched {
    fn new(pair: &Pair) -> Result<Self, BadPair> {
        let stamp = stamp(pair);
        Ok(Self {
            pair: pair.clone(),
            good: pair.load()?,
            loaded: stamp,
            seen: stamp,
            fault: None,
        })
    }

    /// Two polls must agree, since a half-written chain that ends between certificates would load.
    fn is_due(&mut self) -> bool {
        let before = std::mem::replace(&mut self.seen, stamp(&self.pair));
        self.seen == before && (self.seen != self.loaded || self.fault.is_some())
    }

    /// Reloads the pair. True if the certificate changed.
    fn reload(&mut self) -> bool {
        self.loaded = stamp(&self.pair);
        match self.pair.load() {
            Ok(certificate) => {
                let changed = certificate.key.cert != self.good.key.cert;
                if self.fault.take().is_some() || changed {
                    tracing::info!("loaded the certificate in {}", self.pair.cert.display());
                }
                self.good = certificate;
                changed
            }
            Err(fault) => {
                if self.fault.as_ref() != Some(&fault) {
                    tracing::warn!("{fault}; the old certificate stays in use");
                }
                self.fault = Some(fault);
                false
            }
        }
    }
}
