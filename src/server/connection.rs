//! One client connection, from its first byte to the choice of a protocol.

use std::future::poll_fn;
use std::net::IpAddr;
use std::pin::pin;
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Buf;
use proxy_header::{ParseConfig, ProxyHeader};
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::activity::Activity;
use super::socket::Socket;
use super::{Rejection, Server, Tls};
use crate::edge::Arrival;
use crate::metrics::Counted;
use crate::origin::Affinity;

/// RFC 9113 section 3.4.
const HTTP2_PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";

/// What an idle connection takes, and its TLS session.
const IDLE: u64 = 2 << 10;
const SESSION: u64 = 12 << 10;

#[derive(Clone)]
pub(super) struct Connection {
    pub server: Arc<Server>,
    pub arrival: Arrival,
    pub activity: Arc<Activity>,
    /// Set by the first HTTP/1 request that signs in its connection.
    pub affinity: OnceLock<Affinity>,
}

pub(super) async fn serve(
    server: Arc<Server>,
    stream: TcpStream,
    address: IpAddr,
    tls: Option<Arc<Tls>>,
    place: Counted,
) {
    let _charge = (server.budget).charge(IDLE + u64::from(tls.is_some()) * SESSION);
    let activity = Arc::<Activity>::default();
    let socket = Socket::new(stream, Arc::clone(&activity), place);
    let mut connection = Connection {
        arrival: Arrival {
            address,
            is_tls: tls.is_some(),
            is_one_of_many: false,
        },
        server: Arc::clone(&server),
        activity: Arc::clone(&activity),
        affinity: OnceLock::new(),
    };
    let mut serving = pin!(connection.negotiate_and_serve(socket, tls));
    // Use a child token: polling the shared one would take a lock that all requests share.
    let closing = server.lifetime.closing.child_token();
    if closing.run_until_cancelled(&mut serving).await.is_none() {
        activity.closing.set(true);
        server.lifetime.stopped.run_until_cancelled(serving).await;
    }
}

impl Connection {
    /// TLS and HTTP/2 are boxed, so that a plain connection's future stays small.
    async fn negotiate_and_serve(
        &mut self,
        mut socket: Socket,
        tls: Option<Arc<Tls>>,
    ) -> Option<()> {
        let frontend = &self.server.frontend;
        let (handshake, head) = (frontend.timeouts.handshake, frontend.timeouts.request_head);
        let from = self.arrival.address;
        if frontend.balancers.iter().any(|net| net.contains(&from)) {
            let header = self.read_proxy_header(&mut socket);
            let client = self.within(handshake, Rejection::HandshakeTimeout, header);
            self.arrival.address = client.await?;
        }
        if let Some(tls) = tls {
            return Box::pin(self.secure(socket, tls)).await;
        }
        let sniff = self.opens_with_preface(&mut socket);
        if self.within(head, Rejection::HeadTimeout, sniff).await? {
            Box::pin(self.http2(socket)).await;
        } else {
            self.http1(socket).await;
        }
        Some(())
    }

    /// The client's address; the balancer's own for its health checks.
    async fn read_proxy_header(&self, socket: &mut Socket) -> Option<IpAddr> {
        loop {
            self.unless_closing(|cx| socket.poll_more(cx)).await?;
            match ProxyHeader::parse(&socket.early, ParseConfig::default()) {
                Ok((header, length)) => {
                    let client = header.proxied_address().map(|proxied| proxied.source.ip());
                    socket.early.advance(length);
                    return Some(client.unwrap_or(self.arrival.address).to_canonical());
                }
                Err(proxy_header::Error::BufferTooShort) => {}
                Err(error) => {
                    tracing::debug!("balancer {}: {error}", self.arrival.address);
                    self.server.count(Rejection::ProxyHeader);
                    return None;
                }
            }
        }
    }

    async fn opens_with_preface(&self, socket: &mut Socket) -> Option<bool> {
        while socket.early.len() < HTTP2_PREFACE.len() && HTTP2_PREFACE.starts_with(&socket.early) {
            self.unless_closing(|cx| socket.poll_more(cx)).await?;
        }
        Some(socket.early.starts_with(HTTP2_PREFACE))
    }

    async fn secure(&self, mut socket: Socket, tls: Arc<Tls>) -> Option<()> {
        let handshake = async {
            // A client that says nothing costs no TLS state, and does not hold up a drain.
            if socket.early.is_empty() {
                self.unless_closing(|cx| socket.poll_more(cx)).await?;
            }
            let stream = Box::pin(tls.accept(socket)).await.inspect_err(|error| {
                tracing::debug!("no TLS with {}: {error}", self.arrival.address);
                self.server.count(Rejection::Handshake);
            });
            stream.ok().map(Box::new)
        };
        let limit = self.server.frontend.timeouts.handshake;
        let stream = self.within(limit, Rejection::HandshakeTimeout, handshake);
        let stream = stream.await?;
        if stream.get_ref().1.alpn_protocol() == Some(b"h2") {
            Box::pin(self.http2(stream)).await;
        } else {
            self.http1(stream).await;
        }
        Some(())
    }

    async fn within<T>(
        &self,
        limit: Duration,
        rejection: Rejection,
        step: impl Future<Output = Option<T>>,
    ) -> Option<T> {
        let outcome = timeout(limit, step).await;
        outcome.inspect_err(|_| self.server.count(rejection)).ok()?
    }

    /// Waits for bytes. `None` if the client hangs up or the node drains first.
    pub async fn unless_closing(
        &self,
        mut read: impl FnMut(&mut Context<'_>) -> Poll<bool>,
    ) -> Option<()> {
        poll_fn(|cx| match read(cx) {
            Poll::Pending if self.activity.closing.get() => Poll::Ready(None),
            read => read.map(|more| more.then_some(())),
        })
        .await
    }
}
