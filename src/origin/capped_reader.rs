//! Caps the size of each read from a connection, and counts its buffers.
//!
//! hyper's buffers grow with its reads, and its only bound for them is the limit on a response's
//! head.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf, Take};

use crate::budget::{Charge, MemoryBudget};

/// The size of hyper's buffers at first, and of reads while memory is short.
const SMALL: u32 = 8 << 10;
/// What a connection takes beside its read buffer.
const CONNECTION: u64 = 12 << 10;

pub(super) struct CappedReader<S> {
    io: Take<S>,
    budget: MemoryBudget,
    buffers: Charge,
}

impl<S: AsyncRead> CappedReader<S> {
    pub fn new(io: S, budget: MemoryBudget) -> Self {
        Self {
            io: io.take(0),
            buffers: budget.charge(CONNECTION),
            budget,
        }
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for CappedReader<S> {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        (this.buffers).set(CONNECTION + buf.capacity().next_power_of_two() as u64);
        let most = match this.budget.is_short() {
            true => SMALL,
            false => this.budget.shares().read_buffer,
        };
        // A read that filled the buffer would double it.
        this.io.set_limit(u64::from(most) - 1);
        Pin::new(&mut this.io).poll_read(cx, buf)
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
