//! The one body type that crosses module borders.

mod gather;
mod io;
mod prefix;
mod splice;

use std::ops::Range;
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use http_body::{Body as _, Frame, SizeHint};
use http_body_util::BodyExt;
use http_body_util::combinators::{BoxBody, UnsyncBoxBody};

pub(crate) use self::gather::SMALL;
pub(crate) use self::io::Reader;
pub(crate) use self::prefix::Prefix;
use self::splice::Splice;
pub(crate) use self::splice::Step;
use crate::metrics::IntCounter;

pub(crate) type BoxError = Box<dyn std::error::Error + Send + Sync>;

/// The body of a client's request.
pub(crate) type Upload = BoxBody<Bytes, BoxError>;

/// Ends an [`Upload`] that comes too slowly.
#[derive(Debug, thiserror::Error)]
#[error("timeouts.request_body passed")]
pub(crate) struct Stalled;

/// A body that is already in memory, which costs no allocation, or a stream.
pub(crate) enum Body {
    Whole(Bytes),
    Stream(UnsyncBoxBody<Bytes, BoxError>),
}

impl Body {
    pub fn empty() -> Self {
        Self::Whole(Bytes::new())
    }

    pub fn stream<B>(body: B) -> Self
    where
        B: http_body::Body<Data = Bytes> + Send + 'static,
        B::Error: Into<BoxError>,
    {
        Self::Stream(body.map_err(Into::into).boxed_unsync())
    }

    /// The number of bytes still to come, if known.
    pub fn length(&self) -> Option<u64> {
        self.size_hint().exact()
    }

    /// The bytes in `range`. An end of `u64::MAX` means all the rest, however long.
    pub fn part(self, range: Range<u64>) -> Self {
        match self {
            Self::Whole(bytes) => {
                let within = |offset: u64| offset.min(bytes.len() as u64) as usize;
                Self::Whole(bytes.slice(within(range.start)..within(range.end)))
            }
            stream if range.end == u64::MAX => stream.splice([Step::Skip(range.start), Step::Rest]),
            stream => stream.parts(&[range]),
        }
    }

    /// The bytes in `ranges`, end to end. They are in order, and do not overlap.
    pub fn parts(self, ranges: &[Range<u64>]) -> Self {
        let mut end = 0;
        self.splice(ranges.iter().flat_map(|range| {
            let gap = range.start - std::mem::replace(&mut end, range.end);
            [Step::Skip(gap), Step::Take(range.end - range.start)]
        }))
    }

    pub fn splice(self, steps: impl IntoIterator<Item = Step>) -> Self {
        Self::stream(Splice::new(self, steps))
    }

    /// Adds its bytes to `counter` as they are sent.
    pub fn counted(self, counter: &IntCounter) -> Self {
        if let Self::Whole(bytes) = &self {
            counter.inc_by(bytes.len() as u64);
            return self;
        }
        let counter = counter.clone();
        self.watched(move |bytes| counter.inc_by(bytes))
    }

    /// Calls `seen` with the size of each piece that passes.
    pub fn watched(self, mut seen: impl FnMut(u64) + Send + 'static) -> Self {
        Self::stream(self.inspect_frame(move |frame| {
            seen(frame.data_ref().map_or(0, |data| data.len() as u64));
        }))
    }
}

impl From<Bytes> for Body {
    fn from(bytes: Bytes) -> Self {
        Self::Whole(bytes)
    }
}

impl http_body::Body for Body {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        match self.get_mut() {
            Self::Whole(bytes) if bytes.is_empty() => Poll::Ready(None),
            Self::Whole(bytes) => Poll::Ready(Some(Ok(Frame::data(std::mem::take(bytes))))),
            Self::Stream(stream) => Pin::new(stream).poll_frame(cx),
        }
    }

    fn is_end_stream(&self) -> bool {
        match self {
            Self::Whole(bytes) => bytes.is_empty(),
            Self::Stream(stream) => stream.is_end_stream(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Whole(bytes) => SizeHint::with_exact(bytes.len() as u64),
            Self::Stream(stream) => stream.size_hint(),
        }
    }
}
