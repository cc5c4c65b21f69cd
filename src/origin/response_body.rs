//! An origin's response body: it times out on silence, and frees its connection when it ends.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http::Response;
use http_body::{Body as _, Frame, SizeHint};
use tokio::time::{Instant, Sleep};

use super::pool::Lease;
use super::streaming::{Exemption, carries_messages};
use super::upload::Upload;
use crate::body::{Body, BoxError};
use crate::budget::{Charge, MemoryBudget};
use crate::metrics::IntCounter;
use crate::semantics;

/// The upload of a request whose response has begun.
pub(super) struct Sending {
    upload: Upload,
    pace: Option<Exemption>,
}

impl Sending {
    /// While the response lasts, the exchange is a two-way stream, and the upload has no minimum
    /// rate.
    pub fn new(upload: Upload, pace: Option<Exemption>) -> Self {
        upload.commit();
        if let Some(pace) = &pace {
            pace.set(true);
        }
        Self { upload, pace }
    }
}

impl Drop for Sending {
    fn drop(&mut self) {
        if let Some(pace) = &self.pace {
            pace.set(false);
        }
    }
}

pub(super) fn wrap(
    mut response: Response<Body>,
    lease: Lease,
    sending: Option<Sending>,
    silence: Duration,
    received: IntCounter,
    budget: &MemoryBudget,
) -> Response<Body> {
    if response.body().is_end_stream() {
        lease.release();
        return response.map(|_| Body::empty());
    }
    let exemption = exemption_of(&response, sending.as_ref());
    if let Some(exemption) = &exemption {
        response.extensions_mut().insert(exemption.clone());
    }
    response.map(|inner| {
        Body::stream(ResponseBody {
            inner,
            lease: Some(lease),
            sending,
            silence,
            exemption,
            deadline: None,
            received,
            unread: budget.charge_response(0),
        })
    })
}

/// An event stream or a two-way stream may be silent at once, and other streams of messages after
/// [`super::allow_silence`].
fn exemption_of(response: &Response<Body>, sending: Option<&Sending>) -> Option<Exemption> {
    let is_open_ended = response.body().length().is_none();
    let is_two_way = is_open_ended && sending.is_some_and(|sending| sending.upload.is_open());
    let holds = is_two_way || semantics::is_event_stream(response.headers());
    (holds || is_open_ended && carries_messages(response.headers())).then(|| {
        let exemption = Exemption::default();
        exemption.set(holds);
        exemption
    })
}

struct ResponseBody {
    inner: Body,
    lease: Option<Lease>,
    sending: Option<Sending>,
    silence: Duration,
    exemption: Option<Exemption>,
    /// Runs only while the reader waits, so a slow reader is not taken for a silent origin.
    deadline: Option<Pin<Box<Sleep>>>,
    received: IntCounter,
    /// The chunk that the reader has, and the next, which the connection holds for it.
    unread: Charge,
}

impl ResponseBody {
    /// Ready once neither the response nor the upload has moved for too long.
    fn poll_silence(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if self.exemption.as_ref().is_some_and(Exemption::holds) {
            return Poll::Pending;
        }
        let sleep = || Box::pin(tokio::time::sleep(self.silence));
        let deadline = self.deadline.get_or_insert_with(sleep);
        loop {
            ready!(deadline.as_mut().poll(cx));
            let moved = self.sending.as_ref().map(|it| it.upload.last_moved());
            match moved.map(|moved| moved + self.silence) {
                Some(due) if due > Instant::now() => deadline.as_mut().reset(due),
                _ => return Poll::Ready(()),
            }
        }
    }
}

impl http_body::Body for ResponseBody {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let this = self.get_mut();
        let Poll::Ready(frame) = Pin::new(&mut this.inner).poll_frame(cx) else {
            this.unread.set(0);
            ready!(this.poll_silence(cx));
            return Poll::Ready(Some(Err(
                "the origin was silent for timeouts.silence".into()
            )));
        };
        this.deadline = None;
        let frame = frame.transpose()?;
        let data = frame.as_ref().and_then(Frame::data_ref);
        let length = data.map_or(0, |data| data.len() as u64);
        this.received.inc_by(length);
        this.unread.set(2 * length);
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
