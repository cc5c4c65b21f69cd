//! A handle for sending one request: a whole HTTP/1.1 connection, or a stream of an HTTP/2 one.

use std::time::Instant;

use futures_util::future::Either;
use http::{Request, Response};
use tokio::io::{AsyncRead, AsyncWrite};

use super::socket::Address;
use super::{http1, http2};
use crate::body::{Body, BoxError};

/// The largest response head. It must fit in a peer link's header list.
pub(super) const MAX_HEAD: usize = 128 * 1024;

pub(crate) trait Io: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Io for T {}

pub(super) struct Connection {
    pub sender: Sender,
    /// `None` for a detour.
    pub address: Option<Address>,
    pub opened: Instant,
}

pub(super) enum Sender {
    Http1(http1::Sender),
    Http2(http2::Sender),
}

/// Why a request got no response.
#[derive(Debug, thiserror::Error)]
pub(super) enum Failed {
    /// None of it was written, or the origin says that it did not act on it.
    #[error("{0}")]
    Unprocessed(BoxError),
    /// The origin may have acted on it.
    #[error("{0}")]
    Lost(BoxError),
    /// The request or its response is not valid HTTP, and would not be a second time.
    #[error("{0}")]
    Invalid(BoxError),
}

impl Connection {
    pub fn new(sender: Sender, address: Option<Address>) -> Self {
        Self {
            sender,
            address,
            opened: Instant::now(),
        }
    }

    pub fn is_http2(&self) -> bool {
        matches!(self.sender, Sender::Http2(_))
    }

    /// Whether it takes no more requests.
    pub fn is_closed(&self) -> bool {
        match &self.sender {
            Sender::Http1(sender) => sender.is_closed(),
            Sender::Http2(sender) => sender.is_closed(),
        }
    }

    /// Waits until it can take a request. False if it never will.
    pub async fn ready(&mut self) -> bool {
        match &mut self.sender {
            Sender::Http1(sender) => sender.ready().await,
            Sender::Http2(sender) => !sender.is_closed(),
        }
    }

    /// Keeps new requests off an HTTP/2 connection, of which the pool has a handle too.
    pub fn retire(&self) {
        if let Sender::Http2(sender) = &self.sender {
            sender.retire();
        }
    }

    /// Another handle on an HTTP/2 connection, for a request of this [`http2::weight`].
    pub fn share(&self, weight: u64) -> Option<Self> {
        let Sender::Http2(sender) = &self.sender else {
            return None;
        };
        Some(Self {
            sender: Sender::Http2(sender.share(weight)),
            address: self.address.clone(),
            opened: self.opened,
        })
    }

    /// Whether a request of this weight would start at once. Call it on the pool's handle.
    pub fn has_room(&self, weight: u64) -> bool {
        matches!(&self.sender, Sender::Http2(sender) if sender.has_room(weight))
    }

    /// `request` has the form of HTTP/1.1: a bare target, and `Host`.
    pub fn send(
        &mut self,
        request: Request<Body>,
    ) -> impl Future<Output = Result<Response<Body>, Failed>> {
        match &mut self.sender {
            Sender::Http1(sender) => Either::Left(sender.send(request)),
            Sender::Http2(sender) => Either::Right(Box::pin(sender.send(request))),
        }
    }
}
