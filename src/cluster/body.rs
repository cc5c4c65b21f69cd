//! The body of a peer's answer, and what it means when that breaks off.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use h2::{Reason, RecvStream};
use http::Response;
use http::header::CONTENT_LENGTH;
use http_body::{Body, Frame, SizeHint};

use super::streams::OpenStream;
use crate::body::BoxError;

/// The peer is watched for as long as this is held.
#[derive(Debug)]
pub(crate) struct LinkBody {
    stream: RecvStream,
    /// What is left of `Content-Length`, to which h2 holds the peer.
    left: Option<u64>,
    _open: OpenStream,
}

impl LinkBody {
    pub(super) fn of(response: Response<RecvStream>, open: OpenStream) -> Response<Self> {
        let length = response.headers().get(CONTENT_LENGTH);
        let left = length.and_then(|length| length.to_str().ok()?.parse().ok());
        response.map(|stream| Self {
            stream,
            left,
            _open: open,
        })
    }
}

impl Body for LinkBody {
    type Data = Bytes;
    type Error = h2::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, h2::Error>>> {
        let Some(data) = ready!(self.stream.poll_data(cx)).transpose()? else {
            let trailers = ready!(self.stream.poll_trailers(cx)).transpose();
            return Poll::Ready(trailers.map(|trailers| trailers.map(Frame::trailers)));
        };
        self.stream.flow_control().release_capacity(data.len())?;
        self.left = (self.left).map(|left| left.saturating_sub(data.len() as u64));
        Poll::Ready(Some(Ok(Frame::data(data))))
    }

    fn is_end_stream(&self) -> bool {
        self.stream.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.left.map(SizeHint::with_exact).unwrap_or_default()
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
