//! An origin's response body: it times out on silence, and frees its connection when it ends.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http::Response;
use http_body::{Body as _, Frame, SizeHint};
use hyper::body::Incoming;
use prometheus::IntCounter;
use tokio::time::Sleep;

use super::pool::Lease;
use crate::body::{Body, BoxError};
use crate::semantics;

pub(super) fn wrap(
    response: Response<Incoming>,
    lease: Lease,
    silence: Duration,
    received: IntCounter,
) -> Response<Body> {
    if response.body().is_end_stream() {
        lease.release();
        return response.map(|_| Body::empty());
    }
    // An event stream is silent for as long as nothing happens.
    let silence = (!semantics::is_event_stream(response.headers())).then_some(silence);
    response.map(|inner| {
        Body::stream(Reply {
            inner,
            lease: Some(lease),
            silence,
            deadline: None,
            received,
        })
    })
}

struct Reply {
    inner: Incoming,
    lease: Option<Lease>,
    silence: Option<Duration>,
    /// Runs only while the reader waits, so a slow reader is not taken for a silent origin.
    deadline: Option<Pin<Box<Sleep>>>,
    received: IntCounter,
}

impl http_body::Body for Reply {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let this = self.get_mut();
        let Poll::Ready(frame) = Pin::new(&mut this.inner).poll_frame(cx) else {
            let Some(silence) = this.silence else {
                return Poll::Pending;
            };
            let sleep = || Box::pin(tokio::time::sleep(silence));
            ready!(this.deadline.get_or_insert_with(sleep).as_mut().poll(cx));
            return Poll::Ready(Some(Err(
                "the origin was silent for timeouts.silence".into()
            )));
        };
        this.deadline = None;
        let frame = frame.transpose()?;
        let data = frame.as_ref().and_then(Frame::data_ref);
        this.received
            .inc_by(data.map_or(0, |data| data.len() as u64));
        if (data.is_none() || this.inner.is_end_stream())
            && let Some(lease) = this.lease.take()
        {
            lease.release();
        }
        Poll::Ready(frame.map(Ok))
    }

    fn is_end_stream(&self) -> bool {
        self.inner.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.inner.size_hint()
    }
}
