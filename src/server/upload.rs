//! Enforces a minimum rate on a request's body.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http::{Request, Version};
use http_body::{Body, Frame, SizeHint};
use http_body_util::{BodyExt, Limited};
use hyper::body::Incoming;
use tokio::runtime::Handle;
use tokio::time::{Instant, Sleep, timeout};

use super::activity::Open;
use super::connection::Connection;
use super::http2::STREAM_WINDOW;
use super::{Rejection, Server};
use crate::body::{BoxError, Stalled, Upload};
use crate::budget::Charge;
use crate::origin::Exemption;

/// The time that each byte adds to the allowance: a sender of 250 bytes a second never runs out.
const TIME_FOR_A_BYTE: Duration = Duration::from_millis(4);

/// More than sockets' buffers hold: the client of a longer upload learns of the close as it writes.
const MOST_DRAINED: usize = 8 << 20;
const LONGEST_DRAIN: Duration = Duration::from_secs(5);

impl Connection {
    pub fn upload(&self, request: Request<Incoming>) -> Request<Upload> {
        let (mut head, body) = request.into_parts();
        if body.is_end_stream() {
            // An empty type, so its box is no allocation.
            return Request::from_parts(head, Upload::default());
        }
        let exemption = Exemption::default();
        head.extensions.insert(exemption.clone());
        let is_http1 = head.version != Version::HTTP_2;
        let read_ahead = match is_http1 {
            true => self.parsed_head() as u64,
            false => STREAM_WINDOW.into(),
        };
        // Until it is first read, which HTTP/2 does not wait for.
        let unread = body.size_hint().exact().filter(|_| !is_http1);
        let body = Upload::new(Timed {
            unread: (self.server.budget).charge(unread.unwrap_or(0).min(read_ahead)),
            read_ahead,
            body: Some(body),
            is_http1,
            is_flowing: false,
            exemption,
            allowance: self.server.frontend.timeouts.request_body,
            wait: None,
            ended: false,
            server: Arc::clone(&self.server),
            open: Open::new(&self.activity),
        });
        Request::from_parts(head, body)
    }
}

struct Timed {
    /// Taken when this is dropped.
    body: Option<Incoming>,
    is_http1: bool,
    /// The most that hyper takes from the client before the origin wants it.
    read_ahead: u64,
    unread: Charge,
    /// Whether bytes have come, and none too late. Before that its client may be awaiting a 100.
    is_flowing: bool,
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
        let Some(body) = &mut this.body else {
            return Poll::Ready(None);
        };
        let polled = Pin::new(&mut *body).poll_frame(cx);
        (this.unread).follow(body, &polled, this.read_ahead);
        let Poll::Ready(frame) = polled else {
            let start = || Box::pin(tokio::time::sleep(this.allowance));
            let wait = this.wait.get_or_insert_with(start);
            ready!(wait.as_mut().poll(cx));
            while this.exemption.holds() {
                let allowance = this.server.frontend.timeouts.request_body;
                wait.as_mut().reset(Instant::now() + allowance);
                ready!(wait.as_mut().poll(cx));
            }
            this.server.count(Rejection::BodyTimeout);
            this.is_flowing = false;
            return Poll::Ready(Some(Err(Stalled.into())));
        };
        if let Some(wait) = this.wait.take() {
            this.allowance = wait.deadline().saturating_duration_since(Instant::now());
        }
        let frame = frame.transpose()?;
        (this.ended, this.is_flowing) = (frame.is_none(), true);
        let bytes = frame
            .as_ref()
            .and_then(Frame::data_ref)
            .map_or(0, Bytes::len);
        let earned = TIME_FOR_A_BYTE * u32::try_from(bytes).unwrap_or(u32::MAX);
        this.allowance = (this.allowance + earned).min(this.server.frontend.timeouts.request_body);
        Poll::Ready(frame.map(Ok))
    }

    fn is_end_stream(&self) -> bool {
        self.body.as_ref().is_none_or(Incoming::is_end_stream)
    }

    fn size_hint(&self) -> SizeHint {
        self.body.as_ref().map(Body::size_hint).unwrap_or_default()
    }
}

impl Drop for Timed {
    fn drop(&mut self) {
        let Some(body) = (self.body.take()).filter(|body| !self.ended && !body.is_end_stream())
        else {
            return;
        };
        let is_worth_draining =
            self.is_http1 && self.is_flowing && body.size_hint().lower() <= MOST_DRAINED as u64;
        match Handle::try_current() {
            Ok(runtime) if is_worth_draining => {
                runtime.spawn(drain(body, Open::new(&self.open.0)));
            }
            _ => self.open.0.cut_short.set(true),
        }
    }
}

/// Reads the rest of an upload that the origin did not wait for. Its client has had a response
/// without `Connection: close`, and would lose its next request if the connection closed.
async fn drain(body: Incoming, open: Open) {
    let mut rest = Limited::new(body, MOST_DRAINED);
    let to_the_end = async {
        while rest.frame().await.transpose()?.is_some() {}
        Ok::<_, BoxError>(())
    };
    if !matches!(timeout(LONGEST_DRAIN, to_the_end).await, Ok(Ok(()))) {
        open.0.cut_short.set(true);
    }
}
