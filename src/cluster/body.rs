//! The body of a peer's response, and how to tell why it was cut.

use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use h2::{Reason, RecvStream};
use http::Response;
use http_body::{Body, Frame, SizeHint};

use super::streams::OpenStream;
use crate::body::BoxError;
use crate::budget::MemoryBudget;
use crate::http2::Inbound;

/// A peer's response body. While it is held, the peer is monitored for freezing.
#[derive(Debug)]
pub(crate) struct LinkBody {
    body: Inbound,
    _open: OpenStream,
}

impl LinkBody {
    pub(super) fn of(
        response: Response<RecvStream>,
        open: OpenStream,
        budget: &MemoryBudget,
    ) -> Response<Self> {
        Inbound::of(response, budget).map(|body| Self { body, _open: open })
    }
}

impl Body for LinkBody {
    type Data = Bytes;
    type Error = h2::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, h2::Error>>> {
        Pin::new(&mut self.body).poll_frame(cx)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

/// Whether a body was cut because its link died, rather than by the peer on purpose.
pub(crate) fn link_failed(error: &h2::Error) -> bool {
    error.is_io() || error.is_go_away() || error.reason() == Some(Reason::CONNECT_ERROR)
}

/// Ends a body so that [`link_failed`] holds for it at the other end too.
pub(crate) fn relayed_link_failure() -> BoxError {
    h2::Error::from(Reason::CONNECT_ERROR).into()
}
