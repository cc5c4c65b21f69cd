//! HTTP/2 on one connection.

use std::convert::Infallible;
use std::error::Error;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http_body::{Frame, SizeHint};
use hyper::server::conn::http2::Builder;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};

use super::Rejection;
use super::activity::{Activity, Deadline, Open, Phase};
use super::connection::Connection;
use super::stall::Watch;
use crate::body::{Body, BoxError};
use crate::budget::{Charge, MemoryBudget};
use crate::http2::{Batched, CONNECTION_WINDOW, Eager};

/// Bodies go to hyper in pieces of this size, and about two are queued for a stream.
const PIECE: usize = 64 * 1024;
/// How much of one upload may be here before the origin takes it.
pub(super) const STREAM_WINDOW: u32 = 256 * 1024;
/// What a connection takes: h2's buffers, and the tables of HPACK.
const BUFFERS: u64 = 40 << 10;
/// What a stream takes once its response has begun, beside its body.
const STREAM: u64 = 6 << 10;

impl Connection {
    pub async fn http2<S>(&self, io: S)
    where
        S: AsyncRead + AsyncWrite + Unpin + Send + 'static,
    {
        let shared = Arc::new(self.clone());
        let service = service_fn(move |request| {
            let connection = Arc::clone(&shared);
            let open = Open::new(&connection.activity);
            let mut awaited = Awaited(Some(Arc::clone(&connection.activity)));
            async move {
                let response = connection.answer(request).await;
                awaited.0.take();
                drop(awaited);
                Ok::<_, Infallible>(
                    response.map(|body| Paced::new(body, open, &connection.server.budget)),
                )
            }
        });
        let (limits, timeouts) = (&self.server.frontend.limits, &self.server.frontend.timeouts);
        let (io, outbox) = Batched::new(io);
        let mut http = Builder::new(Eager(self.server.lifetime.connections.clone()))
            .max_concurrent_streams(limits.http2_streams)
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(connection_window(limits.http2_streams))
            .max_pending_accept_reset_streams(limits.http2_resets as usize)
            .max_local_error_reset_streams(limits.http2_resets as usize)
            .max_header_list_size(self.parsed_head() as u32)
            .max_send_buf_size(PIECE)
            .serve_connection(TokioIo::new(io), service);

        let activity = &self.activity;
        let mut deadline = Deadline::new(timeouts.request_head);
        let (mut expired, mut told) = (false, false);
        let (mut watch, _buffers) = (Watch::new(true), self.server.budget.charge(BUFFERS));
        let rejection = poll_fn(|cx| {
            loop {
                if (expired || activity.closing.get()) && !std::mem::replace(&mut told, true) {
                    Pin::new(&mut http).graceful_shutdown();
                }
                if let Poll::Ready(end) = outbox.drive(Pin::new(&mut http), cx) {
                    return Poll::Ready(end.and_then(|end| refusal_of(&end.err()?)));
                }
                // A browser cancels some of its requests; only a flood cancels most of them.
                let resets = activity.resets.get();
                if resets > limits.http2_resets && resets > activity.requests.get() / 2 {
                    return Poll::Ready(Some(Rejection::Resets));
                }
                activity.task.register(cx.waker());
                let phase = activity.phase();
                if watch.poll(cx, self, phase).is_ready() {
                    return Poll::Ready(None);
                }
                let timeout = match phase {
                    Phase::Head(_) => timeouts.request_head,
                    Phase::Idle(_) if !expired => timeouts.keep_alive,
                    _ => timeouts.send,
                };
                ready!(deadline.poll(cx, phase, timeout));
                match phase {
                    // Streams that wait run on tasks of their own, which need not wake this one.
                    Phase::Busy => {}
                    Phase::Idle(_) if !expired => expired = true,
                    Phase::Idle(_) => return Poll::Ready(None),
                    Phase::Head(_) => return Poll::Ready(Some(Rejection::HeadTimeout)),
                    Phase::Sending(_) => return Poll::Ready(Some(Rejection::SendTimeout)),
                }
            }
        });
        if let Some(rejection) = rejection.await {
            self.server.count(rejection);
        }
    }
}

/// Room for every stream's window, so that unread uploads hold up no other. h2 allows half as much
/// again for the upkeep of small unread frames, which a low limit on streams should not shrink.
fn connection_window(streams: u32) -> u32 {
    let window = STREAM_WINDOW.saturating_mul(streams.max(256));
    window.min(CONNECTION_WINDOW)
}

fn refusal_of(error: &hyper::Error) -> Option<Rejection> {
    let error: &h2::Error = error.source()?.downcast_ref()?;
    match error.reason().filter(|_| error.is_library())? {
        h2::Reason::ENHANCE_YOUR_CALM => Some(Rejection::Resets),
        _ => Some(Rejection::Malformed),
    }
}

/// Counts a stream as reset if it is dropped before its response begins.
struct Awaited(Option<Arc<Activity>>);

impl Drop for Awaited {
    fn drop(&mut self) {
        if let Some(activity) = &self.0 {
            activity.resets.add(1);
        }
    }
}

/// A response's body, in pieces. hyper would queue a whole copy at once and forget it, and a
/// client that grants no window would then look like an idle one.
struct Paced {
    body: Body,
    rest: Bytes,
    /// hyper has taken a piece, and has not come back for the next.
    held: bool,
    /// For a streamed body, the pieces that hyper may still hold. A stored one is counted already.
    queued: Option<Charge>,
    taken: u64,
    open: Open,
}

impl Paced {
    fn new(body: Body, open: Open, budget: &MemoryBudget) -> Self {
        Self {
            queued: matches!(body, Body::Stream(_)).then(|| budget.charge_response(STREAM)),
            taken: 0,
            body,
            rest: Bytes::new(),
            held: false,
            open,
        }
    }

    fn hold(&mut self, piece: u64) {
        let activity = &self.open.0;
        // A stream that has waited for its body runs on a task of its own.
        if activity.held.fetch_add(1, Relaxed) == 0 && self.queued.is_some() {
            activity.task.wake();
        }
        (self.held, self.taken) = (true, self.taken + piece);
        self.count_queued(self.taken.min(PIECE as u64 + piece));
    }

    fn count_queued(&mut self, bytes: u64) {
        if let Some(queued) = &mut self.queued {
            queued.set(STREAM + bytes);
        }
    }

    fn release(&mut self) {
        if std::mem::take(&mut self.held) {
            self.open.0.held.fetch_sub(1, Relaxed);
        }
    }
}

impl Drop for Paced {
    fn drop(&mut self) {
        self.release();
    }
}

impl http_body::Body for Paced {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        self.release();
        if self.rest.is_empty() {
            let Poll::Ready(frame) = Pin::new(&mut self.body).poll_frame(cx) else {
                self.count_queued(0);
                return Poll::Pending;
            };
            let Some(frame) = frame else {
                return Poll::Ready(None);
            };
            match frame?.into_data() {
                Ok(data) => self.rest = data,
                Err(trailers) => return Poll::Ready(Some(Ok(trailers))),
            }
        }
        let count = self.rest.len().min(PIECE);
        self.hold(count as u64);
        Poll::Ready(Some(Ok(Frame::data(self.rest.split_to(count)))))
    }

    fn is_end_stream(&self) -> bool {
        self.rest.is_empty() && self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        let length = self.body.length().map(|more| more + self.rest.len() as u64);
        length.map(SizeHint::with_exact).unwrap_or_default()
    }
}
