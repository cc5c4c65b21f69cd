//! Listeners, and the socket of one client.

use std::io::{self, IoSlice};
use std::mem::MaybeUninit;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Buf, BytesMut};
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpSocket, TcpStream};

use super::activity::Activity;
use crate::metrics::Counted;

/// Copying this much costs less than `writev`, which goes through the kernel's file layer.
const WORTH_JOINING: usize = 4000;
const BACKLOG: u32 = 4096;
/// The TCP keep-alive time. It finds dead clients of tunnels and idle streams, which have no
/// timeout.
const PROBE_AFTER: Duration = Duration::from_secs(75);

pub(crate) fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() {
        TcpSocket::new_v4()?
    } else {
        let socket = TcpSocket::new_v6()?;
        // `[::]` takes IPv4 clients too, whatever the system's default.
        SockRef::from(&socket).set_only_v6(false)?;
        socket
    };
    // A restarted node must not wait for its old connections to leave TIME_WAIT.
    socket.set_reuseaddr(true)?;
    tune(&SockRef::from(&socket));
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

/// Prepares a listener that another process has bound.
pub(crate) fn adopt(listener: std::net::TcpListener) -> io::Result<TcpListener> {
    tune(&SockRef::from(&listener));
    listener.set_nonblocking(true)?;
    TcpListener::from_std(listener)
}

/// On Linux, connections inherit all this from their listener, which saves each three system calls.
/// It fails only for a connection that is already gone, or a socket that is not for TCP.
fn tune(socket: &SockRef<'_>) {
    let _ = socket.set_tcp_nodelay(true);
    let _ = socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(PROBE_AFTER));
    // Without it the kernel queues megabytes for a reader that stalls, and reports a slow one's
    // progress only when a third of them have gone.
    #[cfg(target_os = "linux")]
    let _ = socket.set_tcp_notsent_lowat(256 * 1024);
}

/// A client's connection, which notes whether the client takes what is written to it.
pub(super) struct Socket {
    stream: TcpStream,
    /// Read to see what kind of connection this is, and not yet passed on.
    pub early: BytesMut,
    activity: Arc<Activity>,
    /// The slot in the connection limit. Held here, since a tunnel takes the socket from its task.
    _place: Counted,
}

impl Socket {
    pub fn new(stream: TcpStream, activity: Arc<Activity>, place: Counted) -> Self {
        if cfg!(not(target_os = "linux")) {
            tune(&SockRef::from(&stream));
        }
        Self {
            stream,
            early: BytesMut::new(),
            activity,
            _place: place,
        }
    }

    /// Adds to `early`; see [`poll_more`].
    pub fn poll_more(&mut self, cx: &mut Context<'_>) -> Poll<bool> {
        poll_more(&mut self.stream, &mut self.early, cx)
    }

    fn noted(&self, cx: &Context<'_>, write: Poll<io::Result<usize>>) -> Poll<io::Result<usize>> {
        // For a body that was held back meanwhile.
        if self.activity.blocked.get() && write.is_ready() {
            cx.waker().wake_by_ref();
        }
        self.activity.blocked.set(write.is_pending());
        if let Poll::Ready(Ok(count)) = write {
            self.activity.written.add(count as u32);
        }
        write
    }
}

/// Appends what has come to `bytes`, and holds no buffer while it waits. False at the end.
pub(super) fn poll_more(
    io: &mut (impl AsyncRead + Unpin),
    bytes: &mut BytesMut,
    cx: &mut Context<'_>,
) -> Poll<bool> {
    let mut room = [MaybeUninit::uninit(); 4096];
    let mut read = ReadBuf::uninit(&mut room);
    let result = ready!(Pin::new(io).poll_read(cx, &mut read));
    bytes.extend_from_slice(read.filled());
    Poll::Ready(result.is_ok() && !read.filled().is_empty())
}

/// Moves the first `count` of `bytes` to a reader, and frees the buffer after its last.
pub(super) fn hand_over(bytes: &mut BytesMut, count: usize, to: &mut ReadBuf<'_>) {
    to.put_slice(&bytes[..count]);
    bytes.advance(count);
    if bytes.is_empty() {
        *bytes = BytesMut::new();
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        // Close with a reset, or the kernel would keep the bytes that a stalled client has not
        // read.
        if self.activity.blocked.get() {
            let _ = SockRef::from(&self.stream).set_linger(Some(Duration::ZERO));
        }
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.early.is_empty() {
            return Pin::new(&mut self.stream).poll_read(cx, buf);
        }
        let count = self.early.len().min(buf.remaining());
        hand_over(&mut self.early, count, buf);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        let write = Pin::new(&mut self.stream).poll_write(cx, buf);
        self.noted(cx, write)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let length: usize = bufs.iter().map(|buf| buf.len()).sum();
        if length <= WORTH_JOINING {
            let mut room = [MaybeUninit::uninit(); WORTH_JOINING];
            let mut joined = ReadBuf::uninit(&mut room);
            bufs.iter().for_each(|buf| joined.put_slice(buf));
            return self.poll_write(cx, joined.filled());
        }
        let write = Pin::new(&mut self.stream).poll_write_vectored(cx, bufs);
        self.noted(cx, write)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        // After the end of the stream, reads no longer report a reset.
        if self.activity.half_closed.get()
            && let Some(error) = self.stream.take_error()?
        {
            return Poll::Ready(Err(error));
        }
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_connection_inherits_its_listeners_options() {
        let listener = listen(([127, 0, 0, 1], 0).into()).unwrap();
        let _client = TcpStream::connect(listener.local_addr().unwrap())
            .await
            .unwrap();
        let (stream, _) = listener.accept().await.unwrap();
        let socket = SockRef::from(&stream);
        assert!(socket.tcp_nodelay().unwrap() && socket.keepalive().unwrap());
        assert_eq!(socket.tcp_keepalive_time().unwrap(), PROBE_AFTER);
    }
}
