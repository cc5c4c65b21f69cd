//! Reading a small body ahead, so that it can be looked at, measured or given to several.

use std::collections::VecDeque;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use http_body::{Body as _, Frame, SizeHint};
use http_body_util::BodyExt;

use super::{Body, BoxError};

/// The most that is read ahead. It also fits a socket's buffers, so its sender is not held up.
pub(crate) const SMALL: u64 = 256 * 1024;
const LONGEST_WAIT: Duration = Duration::from_secs(1);

impl Body {
    /// Buffers a stream into [`Body::Whole`] if it is [`SMALL`], ends promptly and has no trailers.
    /// Any other stream reads unchanged.
    pub async fn gather(&mut self) -> Option<&Bytes> {
        if matches!(self, Self::Stream(_)) && self.size_hint().lower() <= SMALL {
            let mut replay = Replay {
                read: VecDeque::new(),
                bytes: 0,
                rest: std::mem::replace(self, Self::empty()),
            };
            *self = match tokio::time::timeout(LONGEST_WAIT, replay.read_ahead()).await {
                Ok(Some(whole)) => whole.into(),
                _ => Self::stream(replay),
            };
        }
        match self {
            Self::Whole(bytes) => Some(bytes),
            Self::Stream(_) => None,
        }
    }
}

struct Replay {
    read: VecDeque<Result<Frame<Bytes>, BoxError>>,
    /// The length of the data in `read`.
    bytes: u64,
    rest: Body,
}

fn data(frame: &Result<Frame<Bytes>, BoxError>) -> Option<&Bytes> {
    frame.as_ref().ok()?.data_ref()
}

impl Replay {
    async fn read_ahead(&mut self) -> Option<Bytes> {
        while let Some(frame) = self.rest.frame().await {
            let length = data(&frame).map(Bytes::len);
            self.read.push_back(frame);
            self.bytes += length? as u64;
            if self.bytes > SMALL {
                return None;
            }
        }
        let pieces = self.read.iter().filter_map(data).map(|data| &data[..]);
        Some(pieces.collect::<Vec<_>>().concat().into())
    }
}

impl http_body::Body for Replay {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let this = self.get_mut();
        let Some(frame) = this.read.pop_front() else {
            return Pin::new(&mut this.rest).poll_frame(cx);
        };
        this.bytes -= data(&frame).map_or(0, |data| data.len() as u64);
        Poll::Ready(Some(frame))
    }

    fn is_end_stream(&self) -> bool {
        self.read.is_empty() && self.rest.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        let length = self.rest.length().map(|rest| rest + self.bytes);
        length.map(SizeHint::with_exact).unwrap_or_default()
    }
}
