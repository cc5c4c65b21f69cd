//! A body that comes over HTTP/2.
//!
//! h2 keeps each unread DATA frame by itself, at about 256 bytes whatever it holds, and ends the
//! whole connection once small ones exceed a budget. So a body of unknown length, which is how
//! events and messages come, is taken from h2 as it arrives and packed. Its window still opens only
//! as the reader reads, so a paused reader holds one window of bytes and troubles nobody else.

use std::collections::VecDeque;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};

use bytes::{Bytes, BytesMut};
use h2::{FlowControl, RecvStream};
use http::header::CONTENT_LENGTH;
use http::{HeaderMap, Response};
use http_body::{Body, Frame, SizeHint};
use parking_lot::Mutex;
use tokio_util::task::AbortOnDropHandle;

use crate::budget::{Charge, MemoryBudget};

/// The most that HTTP/2 allows, so it takes at least 4,096 stalled streams to use it up.
pub(crate) const CONNECTION_WINDOW: u32 = (1 << 31) - 1;
/// For a connection whose bodies are all [`Inbound`]. h2 also charges its budget for frames that
/// come after a stream was cancelled, and never refunds those.
pub(crate) const NO_FRAME_BUDGET: usize = usize::MAX;

/// Smaller frames are copied together.
const WORTH_KEEPING: usize = 4096;

type Polled = Poll<Option<Result<Frame<Bytes>, h2::Error>>>;

#[derive(Debug)]
pub(crate) struct Inbound {
    source: Source,
    window: u64,
    /// What the sender can have put into the window.
    unread: Charge,
}

#[derive(Debug)]
enum Source {
    Direct {
        stream: RecvStream,
        /// What is left of `Content-Length`, to which h2 holds the sender.
        left: Option<u64>,
    },
    Packed {
        queue: Arc<Mutex<Queue>>,
        window: FlowControl,
        _packer: AbortOnDropHandle<()>,
    },
}

#[derive(Debug, Default)]
struct Queue {
    pieces: VecDeque<Bytes>,
    /// Small frames that came after `pieces`.
    tail: BytesMut,
    /// The trailers or the error, until the reader has had them.
    end: Option<Result<Option<HeaderMap>, h2::Error>>,
    reader: Option<Waker>,
}

impl Inbound {
    pub fn of(response: Response<RecvStream>, budget: &MemoryBudget) -> Response<Self> {
        let (head, stream) = response.into_parts();
        let body = Self::new(stream, &head.headers, budget);
        Response::from_parts(head, body)
    }

    pub fn new(stream: RecvStream, headers: &HeaderMap, budget: &MemoryBudget) -> Self {
        let length = headers.get(CONTENT_LENGTH);
        let left = length.and_then(|length| length.to_str().ok()?.parse().ok());
        let window = budget.shares().stream_window.into();
        Self {
            source: Source::new(stream, left),
            window,
            unread: budget.charge_response(left.unwrap_or(0).min(window)),
        }
    }
}

impl Source {
    fn new(mut stream: RecvStream, left: Option<u64>) -> Self {
        if left.is_some() || stream.is_end_stream() {
            return Self::Direct { stream, left };
        }
        let queue = Arc::default();
        Self::Packed {
            window: stream.flow_control().clone(),
            _packer: AbortOnDropHandle::new(tokio::spawn(pack(stream, Arc::clone(&queue)))),
            queue,
        }
    }
}

impl Body for Source {
    type Data = Bytes;
    type Error = h2::Error;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        match self.get_mut() {
            Self::Direct { stream, left } => {
                let Some(data) = ready!(stream.poll_data(cx)).transpose()? else {
                    let trailers = ready!(stream.poll_trailers(cx)).transpose();
                    return Poll::Ready(trailers.map(|trailers| trailers.map(Frame::trailers)));
                };
                stream.flow_control().release_capacity(data.len())?;
                *left = left.map(|left| left.saturating_sub(data.len() as u64));
                Poll::Ready(Some(Ok(Frame::data(data))))
            }
            Self::Packed { queue, window, .. } => {
                let frame = ready!(queue.lock().poll_frame(cx)).transpose()?;
                if let Some(data) = frame.as_ref().and_then(Frame::data_ref) {
                    // It fails only for a stream that has ended, and needs no window.
                    let _ = window.release_capacity(data.len());
                }
                Poll::Ready(frame.map(Ok))
            }
        }
    }

    fn is_end_stream(&self) -> bool {
        match self {
            Self::Direct { stream, .. } => stream.is_end_stream(),
            Self::Packed { queue, .. } => queue.lock().is_finished(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match *self {
            Self::Direct {
                left: Some(left), ..
            } => SizeHint::with_exact(left),
            _ => SizeHint::default(),
        }
    }
}

async fn pack(mut stream: RecvStream, queue: Arc<Mutex<Queue>>) {
    let end = loop {
        match stream.data().await {
            Some(Ok(data)) => queue.lock().push(data),
            Some(Err(error)) => break Err(error),
            None => break stream.trailers().await,
        }
    };
    let mut queue = queue.lock();
    queue.end = Some(end);
    queue.wake();
}

impl Queue {
    fn push(&mut self, data: Bytes) {
        if data.len() < WORTH_KEEPING {
            self.tail.extend_from_slice(&data);
        } else {
            let tail = self.take_tail();
            self.pieces.extend(tail.into_iter().chain([data]));
        }
        self.wake();
    }

    fn wake(&mut self) {
        if let Some(reader) = self.reader.take() {
            reader.wake();
        }
    }

    fn take_tail(&mut self) -> Option<Bytes> {
        (!self.tail.is_empty()).then(|| std::mem::take(&mut self.tail).freeze())
    }

    fn poll_frame(&mut self, cx: &Context<'_>) -> Polled {
        if let Some(data) = self.pieces.pop_front().or_else(|| self.take_tail()) {
            return Poll::Ready(Some(Ok(Frame::data(data))));
        }
        let Some(end) = &mut self.end else {
            self.reader = Some(cx.waker().clone());
            return Poll::Pending;
        };
        let end = std::mem::replace(end, Ok(None)).transpose();
        Poll::Ready(end.map(|trailers| trailers.map(Frame::trailers)))
    }

    fn is_finished(&self) -> bool {
        self.pieces.is_empty() && self.tail.is_empty() && matches!(self.end, Some(Ok(None)))
    }
}

impl Body for Inbound {
    type Data = Bytes;
    type Error = h2::Error;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        let this = self.get_mut();
        let polled = Pin::new(&mut this.source).poll_frame(cx);
        this.unread.follow(&this.source, &polled, this.window);
        polled
    }

    fn is_end_stream(&self) -> bool {
        self.source.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.source.size_hint()
    }
}
