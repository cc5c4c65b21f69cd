//! Sends a body over HTTP/2, at the pace of its reader.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::Poll;

use bytes::Bytes;
use h2::{Reason, SendStream};
use http_body::{Body as _, Frame};

use crate::body::{Body, BoxError};

/// Ends a stream whose reader was too slow for the memory that is left. It may ask again.
pub(crate) const TOO_SLOW: Reason = Reason::ENHANCE_YOUR_CALM;

/// Each time that the window is shut, it waits at most until `give_up()` resolves. After an error,
/// the caller resets the stream with it.
pub(crate) async fn send_body<F: Future<Output = ()>>(
    stream: &mut SendStream<Bytes>,
    mut body: Body,
    give_up: impl Fn() -> F,
) -> Result<(), Reason> {
    let closed = |_| Reason::CANCEL;
    loop {
        let frame = poll_fn(|cx| match Pin::new(&mut body).poll_frame(cx) {
            Poll::Pending => stream.poll_reset(cx).map(|_| Err(Reason::CANCEL)),
            Poll::Ready(frame) => Poll::Ready(frame.transpose().map_err(reason_of)),
        });
        let mut data = match frame.await?.map(Frame::into_data) {
            None => return stream.send_data(Bytes::new(), true).map_err(closed),
            Some(Err(frame)) => {
                let trailers = frame.into_trailers().unwrap_or_default();
                return stream.send_trailers(trailers).map_err(closed);
            }
            Some(Ok(data)) => data,
        };
        // h2 queues whatever it is given, so it gets only what the window has room for. It gets
        // no empty frame either: servers treat many of those as a flood.
        while !data.is_empty() {
            stream.reserve_capacity(data.len());
            while stream.capacity() == 0 {
                tokio::select! {
                    biased;
                    opened = poll_fn(|cx| stream.poll_capacity(cx)) => {
                        opened.ok_or(Reason::CANCEL)?.map_err(closed)?;
                    }
                    () = give_up() => return Err(TOO_SLOW),
                }
            }
            let piece = match stream.capacity() {
                room if room < data.len() => data.split_to(room),
                _ => std::mem::take(&mut data),
            };
            let is_last = data.is_empty() && body.is_end_stream();
            stream.send_data(piece, is_last).map_err(closed)?;
            if is_last {
                return Ok(());
            }
        }
    }
}

/// A body that came over HTTP/2 is reset for the same reason.
fn reason_of(error: BoxError) -> Reason {
    let reason = error.downcast_ref().and_then(h2::Error::reason);
    reason.unwrap_or(Reason::INTERNAL_ERROR)
}
