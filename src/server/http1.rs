//! HTTP/1.1 on one connection.

use std::convert::Infallible;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use http::header::{CONNECTION, CONTENT_LENGTH, TE, TRAILER};
use http::{HeaderValue, Request, Response, StatusCode};
use http_body::{Frame, SizeHint};
use hyper::server::conn::http1::Builder;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::time::timeout;

use super::Rejection;
use super::activity::{Deadline, Open, Phase};
use super::connection::Connection;
use super::scanned::Scanned;
use super::stall::Watch;
use crate::body::{Body, BoxError};
use crate::origin::{self, Affinity};

/// A connection that has been idle for this long frees its [`BUFFERS`].
const REST_AFTER: Duration = Duration::from_secs(1);
/// hyper's two buffers, and its state.
const BUFFERS: u64 = 20 << 10;
/// How long a closing connection waits for its client to stop sending.
const LINGER: Duration = Duration::from_secs(2);

enum Pause {
    Rest,
    Close,
    /// The response is written, but its request may still be coming.
    Linger,
    Drop,
}

impl Connection {
    pub async fn http1<S>(&self, io: S)
    where
        S: AsyncRead + AsyncWrite + Unpin + Send + 'static,
    {
        let mut io = Scanned::new(io, self.activity.clone());
        let idle = self.server.frontend.timeouts.keep_alive;
        let idle = idle.saturating_sub(REST_AFTER);
        loop {
            let Some((rested, pause)) = Box::pin(self.exchange(io)).await else {
                return;
            };
            io = rested;
            match pause {
                Pause::Rest => {
                    let next = self.unless_closing(|cx| io.poll_readable(cx));
                    if timeout(idle, next).await.ok().flatten().is_none() {
                        break;
                    }
                }
                Pause::Close => break,
                // RFC 9112 section 9.6: closing on unread bytes sends a reset, which can erase the
                // response before the client reads it.
                Pause::Linger => {
                    let mut sink = tokio::io::sink();
                    let _ = timeout(LINGER, Box::pin(tokio::io::copy(&mut io, &mut sink))).await;
                    return;
                }
                Pause::Drop => return,
            }
        }
        let _ = timeout(LINGER, io.shutdown()).await;
    }

    /// Serves requests for as long as they keep coming. `None` if a tunnel has taken `io`.
    async fn exchange<S>(&self, io: Scanned<S>) -> Option<(Scanned<S>, Pause)>
    where
        S: AsyncRead + AsyncWrite + Unpin + Send + 'static,
    {
        let service = service_fn(|mut request| {
            self.attach_affinity(&mut request);
            let open = Open::new(&self.activity);
            self.activity.awaits_head.set(true);
            let takes_trailers = request.headers().contains_key(TE);
            self.answer(request).map(move |mut response| {
                if self.server.lifetime.last_responses.load(Relaxed)
                    && response.status() != StatusCode::SWITCHING_PROTOCOLS
                {
                    let close = HeaderValue::from_static("close");
                    response.headers_mut().insert(CONNECTION, close);
                }
                Ok::<_, Infallible>(Outgoing::of(response, open, takes_trailers))
            })
        });
        let mut http = Builder::new()
            .max_header_size(self.parsed_head())
            .max_buf_size(self.parsed_head())
            .title_case_headers(self.server.edge.writes_title_case())
            .serve_connection(TokioIo::new(io), service)
            .with_upgrades();

        let timeouts = &self.server.frontend.timeouts;
        let rest_after = REST_AFTER.min(timeouts.keep_alive);
        let mut deadline = Deadline::new(rest_after);
        let (mut told, mut watch) = (false, Watch::new(false));
        let _buffers = self.server.budget.charge(BUFFERS);
        let pause = poll_fn(|cx| {
            loop {
                if let Poll::Ready(result) = Pin::new(&mut http).poll(cx) {
                    return Poll::Ready(self.pause_after(result));
                }
                // Only after a poll: hyper would drop a first request that it had yet to read.
                if self.activity.closing.get() && !std::mem::replace(&mut told, true) {
                    Pin::new(&mut http).graceful_shutdown();
                    continue;
                }
                let phase = self.activity.phase();
                if watch.poll(cx, self, phase).is_ready() {
                    return Poll::Ready(Pause::Drop);
                }
                let timeout = match phase {
                    // The end of the stream was kept from hyper until the response had gone.
                    Phase::Idle(_) | Phase::Head(_) if self.activity.half_closed.get() => {
                        return Poll::Ready(Pause::Close);
                    }
                    Phase::Idle(_) => rest_after,
                    Phase::Head(_) => timeouts.request_head,
                    Phase::Busy | Phase::Sending(_) => timeouts.send,
                };
                ready!(deadline.poll(cx, phase, timeout));
                return Poll::Ready(match phase {
                    // An upload can end on another task, which does not wake this one.
                    Phase::Busy => continue,
                    // No body has been open since before the poll above, so hyper awaits a head.
                    Phase::Idle(_) => Pause::Rest,
                    Phase::Head(_) => {
                        self.server.count(Rejection::HeadTimeout);
                        Pause::Close
                    }
                    Phase::Sending(_) => {
                        self.server.count(Rejection::SendTimeout);
                        Pause::Drop
                    }
                });
            }
        })
        .await;

        let parts = http.into_parts()?;
        let mut io = parts.io.into_inner();
        if matches!(pause, Pause::Rest) {
            io.put_back(&parts.read_buf);
        }
        Some((io, pause))
    }

    /// HTTP/2 has no counterpart: one connection's streams may be several visitors'.
    fn attach_affinity<B>(&self, request: &mut Request<B>) {
        if self.affinity.get().is_some() || origin::signs_in(request.headers()) {
            let affinity = self.affinity.get_or_init(Affinity::default);
            request.extensions_mut().insert(affinity.clone());
        }
    }

    fn pause_after(&self, result: hyper::Result<()>) -> Pause {
        match result {
            Err(error) if error.is_parse() => {
                self.server.count(if error.is_parse_too_large() {
                    Rejection::HeadSize
                } else {
                    Rejection::Malformed
                });
                Pause::Linger
            }
            Ok(()) if self.activity.cut_short.get() => Pause::Linger,
            _ => Pause::Drop,
        }
    }
}

/// A response's body, which keeps its connection busy.
struct Outgoing {
    body: Body,
    /// Only chunks can be followed by trailers, though HTTP/2 allows them after a stated length.
    needs_chunks: bool,
    open: Open,
}

impl Outgoing {
    fn of(mut response: Response<Body>, open: Open, takes_trailers: bool) -> Response<Self> {
        let activity = &open.0;
        activity.awaits_head.set(false);
        (activity.is_tunnel).set(response.status() == StatusCode::SWITCHING_PROTOCOLS);
        let needs_chunks = takes_trailers
            && response.headers().contains_key(TRAILER)
            && !http_body::Body::is_end_stream(response.body());
        if needs_chunks {
            response.headers_mut().remove(CONTENT_LENGTH);
        }
        response.map(|body| Self {
            body,
            needs_chunks,
            open,
        })
    }
}

impl http_body::Body for Outgoing {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        // hyper would go on filling its queue. The socket wakes this task when it takes bytes again.
        if self.open.0.blocked.get() && matches!(self.body, Body::Stream(_)) {
            return Poll::Pending;
        }
        Pin::new(&mut self.body).poll_frame(cx)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        match self.needs_chunks {
            true => SizeHint::default(),
            false => self.body.size_hint(),
        }
    }
}
