//! One direction of a connection, carried as a body.
//!
//! A failure travels as trailers. Resetting the stream could drop the bytes that came before it.

use std::convert::Infallible;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Bytes, BytesMut};
use futures_util::stream;
use http::{HeaderMap, HeaderValue};
use http_body::{Body as _, Frame};
use http_body_util::StreamBody;
use tokio::io::{AsyncRead, AsyncReadExt, ReadBuf};

use super::Body;

const READ: usize = 16 << 10;

impl Body {
    pub fn from_reader(reader: impl AsyncRead + Send + Unpin + 'static) -> Self {
        let frames = stream::unfold(Some(reader), |reader| async {
            let (mut reader, mut bytes) = (reader?, BytesMut::with_capacity(READ));
            let (frame, reader) = match reader.read_buf(&mut bytes).await {
                Ok(0) => return None,
                Ok(_) => (Frame::data(bytes.freeze()), Some(reader)),
                Err(_) => {
                    let mut trailers = HeaderMap::new();
                    trailers.insert("broken", HeaderValue::from_static("?1"));
                    (Frame::trailers(trailers), None)
                }
            };
            Some((Ok::<_, Infallible>(frame), reader))
        });
        Self::stream(StreamBody::new(frames))
    }
}

/// Undoes [`Body::from_reader`].
pub(crate) struct Reader {
    body: Body,
    rest: Bytes,
}

impl Reader {
    /// The body itself failed, rather than the connection that it carries.
    pub const CARRIER_LOST: io::ErrorKind = io::ErrorKind::ConnectionAborted;

    pub fn new(body: Body) -> Self {
        Self {
            body,
            rest: Bytes::new(),
        }
    }
}

impl AsyncRead for Reader {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        while self.rest.is_empty() {
            let Some(frame) = ready!(Pin::new(&mut self.body).poll_frame(cx)) else {
                return Poll::Ready(Ok(()));
            };
            let data = frame
                .map_err(|error| io::Error::new(Self::CARRIER_LOST, error))?
                .into_data();
            self.rest = data.map_err(|_| io::ErrorKind::ConnectionReset)?;
        }
        let count = self.rest.len().min(buf.remaining());
        buf.put_slice(&self.rest.split_to(count));
        Poll::Ready(Ok(()))
    }
}
