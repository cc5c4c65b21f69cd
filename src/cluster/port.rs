//! The cluster port: one number for TCP and UDP, and the address that peers know it by.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::OwnedFd;
use std::time::Duration;

use tokio::net::{TcpListener, UdpSocket, lookup_host};
use tokio::time::timeout;

use super::Error;
use crate::config;

/// Room for a greeting from each of a few hundred members at once.
const RECEIVE_BUFFER: usize = 1 << 20;
const LOOK_UP_TIMEOUT: Duration = Duration::from_secs(1);

pub(super) struct Port {
    pub tcp: TcpListener,
    pub udp: UdpSocket,
    pub bound: SocketAddr,
    pub advertised: SocketAddr,
}

impl Port {
    pub async fn bind(
        listen: SocketAddr,
        settings: &config::Cluster,
        inherited: Option<[OwnedFd; 2]>,
    ) -> Result<Self, Error> {
        let sockets = match inherited {
            Some(sockets) => adopt(sockets),
            None => bind_both(listen).await,
        };
        let (tcp, udp, bound) = sockets.map_err(|cause| Error::Bind {
            address: listen,
            cause: cause.to_string(),
        })?;
        let advertised = match settings.advertise {
            Some(address) => address,
            None if bound.ip().is_unspecified() => {
                let ip = own_ip(bound, &settings.join)
                    .await
                    .ok_or(Error::NoAddress(listen))?;
                SocketAddr::new(ip, bound.port())
            }
            None => bound,
        };
        Ok(Self {
            tcp,
            udp,
            bound,
            advertised,
        })
    }
}

/// They are non-blocking already: a predecessor used them.
fn adopt([tcp, udp]: [OwnedFd; 2]) -> io::Result<(TcpListener, UdpSocket, SocketAddr)> {
    let tcp = TcpListener::from_std(tcp.into())?;
    let bound = tcp.local_addr()?;
    Ok((tcp, UdpSocket::from_std(udp.into())?, bound))
}

async fn bind_both(listen: SocketAddr) -> io::Result<(TcpListener, UdpSocket, SocketAddr)> {
    // A free TCP port may be taken for UDP.
    let mut tries_left = if listen.port() == 0 { 32 } else { 0 };
    loop {
        let tcp = TcpListener::bind(listen).await?;
        let bound = tcp.local_addr()?;
        match UdpSocket::bind(bound).await {
            Ok(udp) => {
                // The system may grant less, or refuse; gossip copes with loss.
                socket2::SockRef::from(&udp)
                    .set_recv_buffer_size(RECEIVE_BUFFER)
                    .ok();
                return Ok((tcp, udp, bound));
            }
            Err(error) if tries_left == 0 => return Err(error),
            Err(_) => tries_left -= 1,
        }
    }
}

/// The address from which this host would reach a node to join, or else use its default route, or
/// else the address of its name.
async fn own_ip(bound: SocketAddr, join: &[String]) -> Option<IpAddr> {
    let resolve = async |name: &str| {
        let found = timeout(LOOK_UP_TIMEOUT, lookup_host(name)).await;
        found
            .ok()
            .and_then(Result::ok)
            .into_iter()
            .flatten()
            .collect::<Vec<_>>()
    };
    let mut targets = Vec::new();
    for name in join {
        targets.extend(resolve(name).await);
    }
    // Reserved for documentation (RFC 5737, RFC 3849), so only a default route leads there.
    targets.push((Ipv4Addr::new(192, 0, 2, 1), 9).into());
    targets.push((Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, 1), 9).into());
    let is_our_family = |address: &SocketAddr| address.is_ipv4() == bound.is_ipv4();
    let routed = targets
        .into_iter()
        .filter(is_our_family)
        .find_map(|target| {
            // Connecting a UDP socket only consults the routing table: nothing is sent.
            let socket = std::net::UdpSocket::bind((bound.ip(), 0)).ok()?;
            socket.connect(target).ok()?;
            socket.local_addr().ok()
        });
    if let Some(address) = routed {
        return Some(address.ip());
    }
    let named = resolve(&format!("{}:0", host_name()))
        .await
        .into_iter()
        .filter(is_our_family);
    named
        .map(|address| address.ip())
        .find(|ip| !ip.is_loopback())
}

pub(super) fn host_name() -> String {
    gethostname::gethostname().to_string_lossy().into_owned()
}
