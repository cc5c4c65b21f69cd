//! Caps the size of each read from a connection.
//!
//! hyper's buffers grow with its reads, and its only bound for them is the limit on a response's
//! head.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf, Take};

pub(super) struct CappedReader<S> {
    io: Take<S>,
    most: u64,
}

impl<S: AsyncRead> CappedReader<S> {
    pub fn new(io: S, buffer: u32) -> Self {
        Self {
            io: io.take(0),
            // A read that filled the buffer would double it.
            most: u64::from(buffer) - 1,
        }
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for CappedReader<S> {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let Self { io, most } = self.get_mut();
        io.set_limit(*most);
        Pin::new(io).poll_read(cx, buf)
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> AsyncWrite for CappedReader<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(self.io.get_mut()).poll_write(cx, buf)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(self.io.get_mut()).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(self.io.get_mut()).poll_shutdown(cx)
    }
}
