//! Kept-alive HTTP/1.1 connections to one origin.
//!
//! hyper-util's pooled client does not say whether a failed request had a reused connection, and
//! that alone decides whether a retry is right.

use std::collections::VecDeque;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use http::uri::Authority;
use hyper::client::conn::http1::{self, SendRequest};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use socket2::{SockRef, TcpKeepalive};
use tokio::net::TcpStream;

use crate::body::Body;

const MAX_IDLE: usize = 512;
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);
/// Connections retire at this age, so that a busy node too follows a name to its new address.
const MAX_AGE: Duration = Duration::from_secs(60);
/// The largest response head. It must fit in a peer link's header list.
const MAX_HEAD: usize = 128 * 1024;
const MAX_FIELDS: usize = 256;

pub(super) struct Pool {
    authority: Authority,
    connect_timeout: Duration,
    /// With the moment each fell idle, the longest idle first.
    idle: Mutex<VecDeque<(Connection, Instant)>>,
    round_trip: Mutex<Option<Duration>>,
}

pub(super) struct Connection {
    pub sender: SendRequest<Body>,
    opened: Instant,
}

/// A connection whose response is still being read.
pub(super) struct Lease {
    pool: Arc<Pool>,
    connection: Connection,
}

impl Pool {
    pub fn new(authority: Authority, connect_timeout: Duration) -> Arc<Self> {
        Arc::new(Self {
            authority,
            connect_timeout,
            idle: Mutex::default(),
            round_trip: Mutex::default(),
        })
    }

    pub fn authority(&self) -> &Authority {
        &self.authority
    }

    /// The connection used last, if it is still open and was idle for at most `max_idle`.
    pub async fn take(&self, max_idle: Option<Duration>) -> Option<Connection> {
        let max_idle = max_idle.unwrap_or(IDLE_TIMEOUT);
        loop {
            let (mut connection, _) = self
                .idle
                .lock()
                .pop_back_if(|(_, since)| since.elapsed() <= max_idle)?;
            // Its task may not yet have run since the last body ended.
            if !connection.sender.is_ready() {
                tokio::task::yield_now().await;
            }
            if let Some(Ok(())) = connection.sender.ready().now_or_never() {
                return Some(connection);
            }
        }
    }

    pub fn lease(self: &Arc<Self>, connection: Connection) -> Lease {
        Lease {
            pool: Arc::clone(self),
            connection,
        }
    }

    pub fn prune(&self) {
        self.idle.lock().retain(|(connection, since)| {
            since.elapsed() < IDLE_TIMEOUT && !connection.sender.is_closed()
        });
    }

    /// Opens a connection, resolving the name anew.
    pub async fn connect(&self) -> io::Result<Connection> {
        let stream = self.dial_in_time().await?;
        stream.set_nodelay(true)?;
        // Event streams and tunnels may be silent for ever; this finds a dead host behind one.
        SockRef::from(&stream).set_tcp_keepalive(&TcpKeepalive::new().with_time(MAX_AGE))?;
        let (sender, driver) = http1::Builder::new()
            .max_header_size(MAX_HEAD)
            .max_headers(MAX_FIELDS)
            // RFC 9112 sections 5.1 and 5.2: a proxy repairs both in a response.
            .allow_spaces_after_header_name_in_responses(true)
            .allow_obsolete_multiline_headers_in_responses(true)
            .handshake(TokioIo::new(stream))
            .await
            .map_err(io::Error::other)?;
        // Its errors reach whoever holds the request or the body.
        tokio::spawn(driver.with_upgrades());
        Ok(Connection {
            sender,
            opened: Instant::now(),
        })
    }

    pub fn round_trip(&self) -> Option<Duration> {
        *self.round_trip.lock()
    }

    pub async fn dial_in_time(&self) -> io::Result<TcpStream> {
        let dialled = tokio::time::timeout(self.connect_timeout, self.dial());
        dialled.await.map_err(|_| timed_out())?
    }

    /// Smoothed as TCP smooths its own (RFC 6298 section 2).
    fn record_round_trip(&self, sample: Duration) {
        let mut smoothed = self.round_trip.lock();
        *smoothed = Some(smoothed.map_or(sample, |old| (old * 7 + sample) / 8));
    }

    /// Tries the name's addresses in turn, each for its share of the time.
    async fn dial(&self) -> io::Result<TcpStream> {
        let host = self.authority.host().trim_matches(['[', ']']);
        let port = self.authority.port_u16().unwrap_or(80);
        let addresses: Vec<SocketAddr> = tokio::net::lookup_host((host, port)).await?.collect();
        let share = self.connect_timeout / addresses.len().max(1) as u32;
        let mut failure = io::Error::other("the name has no address");
        for address in addresses {
            let began = Instant::now();
            match tokio::time::timeout(share, TcpStream::connect(address)).await {
                Ok(Ok(stream)) => {
                    self.record_round_trip(began.elapsed());
                    return Ok(stream);
                }
                Ok(Err(error)) => failure = error,
                Err(_) => failure = timed_out(),
            }
        }
        Err(failure)
    }
}

impl Lease {
    /// Gives the connection back, once its response has been read to the end.
    pub fn release(self) {
        if self.connection.opened.elapsed() > MAX_AGE || self.connection.sender.is_closed() {
            return;
        }
        let mut idle = self.pool.idle.lock();
        if idle.len() == MAX_IDLE {
            idle.pop_front();
        }
        idle.push_back((self.connection, Instant::now()));
    }
}

fn timed_out() -> io::Error {
    io::Error::new(
        io::ErrorKind::TimedOut,
        "no connection within timeouts.connect",
    )
}
