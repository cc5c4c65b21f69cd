//! A request's body on its way to the origin: its progress, and a buffer of it for a retry.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;
use http::HeaderMap;
use http_body::{Frame, SizeHint};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::Fault;
use crate::body::{Body, BoxError, Stalled};

/// A request can be sent again until this much of its body has been read.
const MOST_KEPT: usize = 256 * 1024;

pub(super) struct Upload(Arc<Mutex<State>>);

struct State {
    /// What no attempt has read yet.
    source: Body,
    /// All that has been read, unless that is too much or the response has begun.
    kept: Option<Kept>,
    attempt: u32,
    /// The connection of the present attempt has not finished with the body.
    is_open: bool,
    awaits_client: bool,
    moved: Instant,
    fault: Option<Fault>,
}

#[derive(Clone, Default)]
struct Kept {
    data: Vec<u8>,
    trailers: Option<HeaderMap>,
}

impl Upload {
    pub fn new(source: Body) -> Self {
        Self(Arc::new(Mutex::new(State {
            source,
            kept: Some(Kept::default()),
            attempt: 0,
            is_open: false,
            awaits_client: false,
            moved: Instant::now(),
            fault: None,
        })))
    }

    /// The body from its start, if that is still possible. Earlier attempts can read no more.
    pub fn attempt(&self) -> Option<Body> {
        let mut state = self.0.lock();
        let replay = state.kept.clone()?;
        state.attempt += 1;
        (state.is_open, state.awaits_client) = (true, false);
        Some(Body::stream(Attempt {
            state: Arc::clone(&self.0),
            number: state.attempt,
            replay,
        }))
    }

    /// Drops the buffer, since there will be no retry.
    pub fn commit(&self) {
        let mut state = self.0.lock();
        state.kept = None;
        state.let_go_if_done();
    }

    pub fn is_open(&self) -> bool {
        self.0.lock().is_open
    }

    pub fn last_moved(&self) -> Instant {
        self.0.lock().moved
    }

    /// When the origin last read some of the body. If it has read all that the client has sent,
    /// this is now, since the origin is not causing the wait.
    pub fn last_taken(&self) -> Instant {
        let state = self.0.lock();
        match state.is_open && state.awaits_client {
            true => Instant::now(),
            false => state.moved,
        }
    }

    /// What went wrong on the client's side.
    pub fn fault(&self) -> Option<Fault> {
        self.0.lock().fault
    }
}

impl State {
    fn keep(&mut self, frame: &Frame<Bytes>) {
        let data = frame.data_ref().map_or(&[][..], |data| data);
        self.kept
            .take_if(|kept| kept.data.len() + data.len() > MOST_KEPT);
        if let Some(kept) = &mut self.kept {
            kept.data.extend_from_slice(data);
            kept.trailers = frame.trailers_ref().cloned();
        }
    }

    /// Drops the source, so that the client's connection learns that nobody will read the rest.
    fn let_go_if_done(&mut self) {
        if !self.is_open && self.kept.is_none() {
            self.source = Body::empty();
        }
    }
}

struct Attempt {
    state: Arc<Mutex<State>>,
    number: u32,
    replay: Kept,
}

impl http_body::Body for Attempt {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let this = self.get_mut();
        let mut state = this.state.lock();
        if state.attempt != this.number {
            return Poll::Ready(Some(Err("the request has been sent anew".into())));
        }
        if !this.replay.data.is_empty() {
            let data = std::mem::take(&mut this.replay.data);
            return Poll::Ready(Some(Ok(Frame::data(data.into()))));
        }
        if let Some(trailers) = this.replay.trailers.take() {
            return Poll::Ready(Some(Ok(Frame::trailers(trailers))));
        }
        let frame = Pin::new(&mut state.source).poll_frame(cx);
        state.awaits_client = frame.is_pending();
        if frame.is_ready() {
            state.moved = Instant::now();
        }
        match &frame {
            Poll::Pending => {}
            Poll::Ready(None) => state.source = Body::empty(),
            Poll::Ready(Some(Ok(frame))) => state.keep(frame),
            Poll::Ready(Some(Err(error))) => {
                state.kept = None;
                state.fault = Some(match error.is::<Stalled>() {
                    true => Fault::SlowUpload,
                    false => Fault::Upload,
                });
            }
        }
        frame
    }

    fn is_end_stream(&self) -> bool {
        let state = self.state.lock();
        // A superseded attempt must not look complete.
        state.attempt == self.number
            && self.replay.data.is_empty()
            && self.replay.trailers.is_none()
            && state.source.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        let rest = self.state.lock().source.length();
        let length = rest.map(|rest| rest + self.replay.data.len() as u64);
        length.map(SizeHint::with_exact).unwrap_or_default()
    }
}

impl Drop for Attempt {
    fn drop(&mut self) {
        let mut state = self.state.lock();
        if state.attempt == self.number {
            state.is_open = false;
            state.let_go_if_done();
        }
    }
}
