//! A request's body, which must keep coming.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http::Request;
use http_body::{Body, Frame, SizeHint};
use hyper::body::Incoming;
use tokio::time::{Instant, Sleep};

use super::activity::Open;
use super::connection::Connection;
use super::{Refusal, Server};
use crate::body::{BoxError, Stalled, Upload};
use crate::origin::Exemption;

/// What each byte earns: a sender of 250 bytes a second never runs out of time.
const TIME_FOR_A_BYTE: Duration = Duration::from_millis(4);

impl Connection {
    pub fn upload(&self, request: Request<Incoming>) -> Request<Upload> {
        let (mut head, body) = request.into_parts();
        if body.is_end_stream() {
            // An empty type, so its box is no allocation.
            return Request::from_parts(head, Upload::default());
        }
        let exemption = Exemption::default();
        head.extensions.insert(exemption.clone());
        let body = Upload::new(Timed {
            body,
            exemption,
            allowance: self.server.door.timeouts.request_body,
            wait: None,
            ended: false,
            server: Arc::clone(&self.server),
            open: Open::new(&self.activity),
        });
        Request::from_parts(head, body)
    }
}

struct Timed {
    body: Incoming,
    /// Waiting for the client spends it, and bytes restore it. Waiting for the origin is free.
    allowance: Duration,
    /// Holds while the exchange is a call or a two-way stream.
    exemption: Exemption,
    wait: Option<Pin<Box<Sleep>>>,
    ended: bool,
    server: Arc<Server>,
    open: Open,
}

impl Body for Timed {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let this = self.get_mut();
        let Poll::Ready(frame) = Pin::new(&mut this.body).poll_frame(cx) else {
            let start = || Box::pin(tokio::time::sleep(this.allowance));
            let wait = this.wait.get_or_insert_with(start);
            ready!(wait.as_mut().poll(cx));
            while this.exemption.holds() {
                let allowance = this.server.door.timeouts.request_body;
                wait.as_mut().reset(Instant::now() + allowance);
                ready!(wait.as_mut().poll(cx));
            }
            this.server.count(Refusal::BodyTimeout);
            return Poll::Ready(Some(Err(Stalled.into())));
        };
        if let Some(wait) = this.wait.take() {
            this.allowance = wait.deadline().saturating_duration_since(Instant::now());
        }
        let frame = frame.transpose()?;
        this.ended = frame.is_none();
        let bytes = frame
            .as_ref()
            .and_then(Frame::data_ref)
            .map_or(0, Bytes::len);
        let earned = TIME_FOR_A_BYTE * u32::try_from(bytes).unwrap_or(u32::MAX);
        this.allowance = (this.allowance + earned).min(this.server.door.timeouts.request_body);
        Poll::Ready(frame.map(Ok))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

impl Drop for Timed {
    fn drop(&mut self) {
        if !self.ended && !self.body.is_end_stream() {
            self.open.0.cut_short.set(true);
        }
    }
}
