//! One server of an origin, at a TCP port or a Unix socket, and a plain connection to it.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use socket2::{SockRef, TcpKeepalive};
use tokio::net::{TcpStream, UnixStream};

use super::connection::Io;

const KEEPALIVE: Duration = Duration::from_secs(60);
const WHILE_BACKLOG_IS_FULL: Duration = Duration::from_millis(10);

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Address {
    Tcp(SocketAddr),
    Unix(Arc<Path>),
}

impl Address {
    /// The caller sets the timeout.
    pub async fn connect(&self) -> io::Result<Box<dyn Io>> {
        Ok(match self {
            Self::Tcp(address) => Box::new(tcp(address).await?),
            Self::Unix(path) => Box::new(unix(path).await?),
        })
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(address) => address.fmt(f),
            Self::Unix(path) => write!(f, "unix:{}", path.display()),
        }
    }
}

async fn tcp(address: &SocketAddr) -> io::Result<TcpStream> {
    let stream = TcpStream::connect(address).await?;
    stream.set_nodelay(true)?;
    // Event streams and tunnels may be silent for ever, so TCP keep-alive detects a dead host.
    SockRef::from(&stream).set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE))?;
    Ok(stream)
}

async fn unix(path: &Path) -> io::Result<UnixStream> {
    loop {
        match UnixStream::connect(path).await {
            Ok(stream) => return Ok(stream),
            // Where TCP would wait for a busy server, Linux fails a Unix socket at once.
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                tokio::time::sleep(WHILE_BACKLOG_IS_FULL).await;
            }
            Err(error) => {
                let cause = format!("{}: {error}", path.display());
                return Err(io::Error::new(error.kind(), cause));
            }
        }
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use tokio::net::UnixSocket;
    use tokio::time::timeout;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_full_backlog_is_waited_out() {
        let folder = tempfile::tempdir().unwrap();
        let (path, socket) = (folder.path().join("s"), UnixSocket::new_stream().unwrap());
        socket.bind(&path).unwrap();
        let listener = socket.listen(0).unwrap();
        let _first = unix(&path).await.unwrap();

        let mut second = std::pin::pin!(unix(&path));
        assert!(timeout(Duration::from_secs(1), &mut second).await.is_err());
        listener.accept().await.unwrap();
        second.await.unwrap();
    }
}
