//! Opening a connection: an address that answers, TLS, and the choice of protocol.

use std::io;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustls::{ClientConfig, RootCertStore};
use tokio::time::timeout;
use tokio_rustls::TlsConnector;

use super::addresses::Addresses;
use super::connection::{Connection, Io, Sender};
use super::socket::Address;
use super::{http1, http2};
use crate::budget::MemoryBudget;
use crate::config::{self, Protocol};

/// A connection after TLS, if the origin has any, and before its first byte of HTTP.
pub(crate) struct Transport {
    pub io: Box<dyn Io>,
    pub is_http2: bool,
}

pub(super) struct Dialer {
    pub config: config::Origin,
    pub addresses: Addresses,
    pub budget: MemoryBudget,
    tls: Option<TlsConnector>,
    round_trip: Mutex<Option<Duration>>,
}

impl Dialer {
    pub fn new(config: &config::Origin, budget: MemoryBudget) -> Self {
        Self {
            config: config.clone(),
            addresses: Addresses::new(config),
            tls: config.tls_name.is_some().then(|| connector(config)),
            budget,
            round_trip: Mutex::default(),
        }
    }

    pub fn round_trip(&self) -> Option<Duration> {
        *self.round_trip.lock()
    }

    pub async fn connect(&self, protocol: Protocol) -> io::Result<Connection> {
        self.try_each(|address| self.connect_to(address, protocol))
            .await
    }

    pub async fn open_transport(&self, protocol: Protocol) -> io::Result<Transport> {
        self.try_each(|address| self.secure(address, protocol))
            .await
    }

    pub async fn measure(&self) {
        let _ = self.try_each(|address| self.open(address)).await;
    }

    /// Tries the addresses in turn, each for its share of the time that is left.
    async fn try_each<T, F>(&self, attempt: impl Fn(Address) -> F) -> io::Result<T>
    where
        F: Future<Output = io::Result<T>>,
    {
        let (began, budget) = (Instant::now(), self.config.connect);
        let addresses = self.addresses.resolve(budget / 2).await?;
        let mut failure = timed_out();
        for (tried, address) in addresses.iter().enumerate() {
            let share = budget.saturating_sub(began.elapsed()) / (addresses.len() - tried) as u32;
            failure = match timeout(share, attempt(address.clone())).await {
                Ok(Ok(connected)) => return Ok(connected),
                Ok(Err(error)) => error,
                Err(_) => timed_out(),
            };
            self.addresses.note_failure(address);
        }
        Err(failure)
    }

    pub async fn connect_to(&self, address: Address, protocol: Protocol) -> io::Result<Connection> {
        let transport = self.secure(address.clone(), protocol).await?;
        self.handshake(transport, Some(address)).await
    }

    async fn secure(&self, address: Address, protocol: Protocol) -> io::Result<Transport> {
        let stream = self.open(address).await?;
        let (Some(tls), Some(name)) = (&self.tls, &self.config.tls_name) else {
            let (io, is_http2) = (stream, protocol == Protocol::Http2);
            return Ok(Transport { io, is_http2 });
        };
        let offer = match protocol {
            Protocol::Auto => vec![b"h2".to_vec(), b"http/1.1".to_vec()],
            Protocol::Http1 => vec![b"http/1.1".to_vec()],
            Protocol::Http2 => vec![b"h2".to_vec()],
        };
        let stream = tls.with_alpn(offer).connect(name.clone(), stream).await?;
        let is_http2 =
            protocol == Protocol::Http2 || stream.get_ref().1.alpn_protocol() == Some(b"h2");
        let io = Box::new(stream);
        Ok(Transport { io, is_http2 })
    }

    pub async fn handshake(
        &self,
        Transport { io, is_http2 }: Transport,
        address: Option<Address>,
    ) -> io::Result<Connection> {
        let (config, budget) = (&self.config, &self.budget);
        let sender = match is_http2 {
            true => Sender::Http2(http2::Sender::open(io, config.scheme(), budget).await?),
            false => Sender::Http1(http1::Sender::open(io, budget, config.title_case).await?),
        };
        Ok(Connection::new(sender, address))
    }

    async fn open(&self, address: Address) -> io::Result<Box<dyn Io>> {
        let began = Instant::now();
        let stream = address.connect().await?;
        self.record_round_trip(began.elapsed());
        Ok(stream)
    }

    /// Smoothed as TCP smooths its own (RFC 6298 section 2).
    fn record_round_trip(&self, sample: Duration) {
        let mut smoothed = self.round_trip.lock();
        *smoothed = Some(smoothed.map_or(sample, |old| (old * 7 + sample) / 8));
    }
}

/// Origins that trust the system's roots share them: there may be thousands of such origins.
fn connector(config: &config::Origin) -> TlsConnector {
    static SHARED: Mutex<Weak<ClientConfig>> = Mutex::new(Weak::new());
    if !config.ca.is_empty() {
        return tls_settings(config).into();
    }
    let mut shared = SHARED.lock();
    let tls = shared.upgrade().unwrap_or_else(|| tls_settings(config));
    *shared = Arc::downgrade(&tls);
    tls.into()
}

fn tls_settings(config: &config::Origin) -> Arc<ClientConfig> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(match config.ca[..] {
        [] => rustls_native_certs::load_native_certs().certs,
        _ => config.ca.clone(),
    });
    if roots.is_empty() {
        tracing::warn!(
            "this system has no root certificates to verify {config} by; set `origin_ca`"
        );
    }
    #[expect(
        deprecated,
        reason = "ring has no post-quantum key exchange, as the manual says"
    )]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let tls = ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .expect("ring supports the default versions")
        .with_root_certificates(roots)
        .with_no_client_auth();
    Arc::new(tls)
}

fn timed_out() -> io::Error {
    io::Error::new(
        io::ErrorKind::TimedOut,
        "no connection within timeouts.connect",
    )
}
