//! The settings of the ports that clients use: TLS, the PROXY protocol, and limits.

use std::net::SocketAddr;
use std::time::Duration;

use bytesize::ByteSize;
use ipnet::IpNet;

use super::Pair;
use super::reader::Reader;
use super::value::{Parser, address, flag, network, period, size, whole};

/// A head, and its URL once more in JSON (where each byte may take two), must fit in the 256 KiB
/// of a peer link's header list.
const LARGEST_HEAD: ByteSize = ByteSize::kib(128);
const LONGEST_URL: ByteSize = ByteSize::kib(32);

#[derive(Clone, Debug)]
pub(crate) struct Frontend {
    pub tls: Option<Tls>,
    /// The balancers whose connections begin with a PROXY header.
    pub balancers: Vec<IpNet>,
    pub limits: ClientLimits,
    pub timeouts: ClientTimeouts,
}

impl Frontend {
    pub(super) fn read(r: &mut Reader) -> Self {
        Self {
            tls: Tls::read(r),
            balancers: r.list("proxy_protocol.from", network),
            limits: ClientLimits::read(r),
            timeouts: ClientTimeouts::read(r),
        }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Tls {
    pub listen: SocketAddr,
    /// Never empty.
    pub pairs: Vec<Pair>,
    pub redirect: bool,
}

impl Tls {
    fn read(r: &mut Reader) -> Option<Self> {
        let listen = r.optional("tls.listen", address);
        let redirect = r.get("tls.redirect", "false", flag);
        let (certs, keys) = (r.paths("tls.cert"), r.paths("tls.key"));
        let Some(listen) = listen else {
            let given = [
                ("tls.cert", !certs.is_empty()),
                ("tls.key", !keys.is_empty()),
                ("tls.redirect", redirect),
            ];
            for (key, _) in given.into_iter().filter(|(_, given)| *given) {
                r.refuse(key, "needs `tls.listen`, such as `[::]:443`");
            }
            return None;
        };
        if certs.is_empty() || keys.is_empty() {
            r.refuse("tls.listen", "needs PEM files in `tls.cert` and `tls.key`");
        } else if certs.len() != keys.len() {
            let (certs, keys) = (certs.len(), keys.len());
            let cause = format!("needs a file for each of the {certs} in `tls.cert`, not {keys}");
            r.refuse("tls.key", cause);
        }
        let pairs = certs.into_iter().zip(keys);
        let pairs: Vec<_> = pairs.map(|(cert, key)| Pair { cert, key }).collect();
        if let Some(bad) = pairs.iter().find_map(|pair| pair.load().err()) {
            r.refuse(bad.setting, bad.cause);
        }
        Some(Self {
            listen,
            pairs,
            redirect,
        })
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct ClientLimits {
    pub connections: u32,
    pub request_head: usize,
    pub url: usize,
    pub http2_streams: u32,
    pub http2_resets: u32,
}

impl ClientLimits {
    fn read(r: &mut Reader) -> Self {
        let head = size_within(ByteSize::kib(4), LARGEST_HEAD);
        let url = size_within(ByteSize::kib(1), LONGEST_URL);
        Self {
            connections: r.get("limits.connections", "100000", whole(1..=100_000_000)),
            request_head: r.get("limits.request_head", "64KiB", head),
            url: r.get("limits.url", "16KiB", url),
            http2_streams: r.get("limits.http2_streams", "256", whole(1..=10_000)),
            http2_resets: r.get("limits.http2_resets", "1000", whole(1..=1_000_000)),
        }
    }
}

fn size_within(least: ByteSize, most: ByteSize) -> impl Parser<usize> {
    move |text: &str| match size(least)(text)? {
        bytes if bytes > most.as_u64() => Err(format!("must be at most {most}, not `{text}`")),
        bytes => Ok(bytes as usize),
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct ClientTimeouts {
    pub handshake: Duration,
    pub request_head: Duration,
    pub request_body: Duration,
    pub keep_alive: Duration,
    pub send: Duration,
}

impl ClientTimeouts {
    fn read(r: &mut Reader) -> Self {
        Self {
            handshake: r.get("timeouts.handshake", "10s", period),
            request_head: r.get("timeouts.request_head", "30s", period),
            request_body: r.get("timeouts.request_body", "30s", period),
            // Longer than the 60 s of common load balancers, so that they close first.
            keep_alive: r.get("timeouts.keep_alive", "75s", period),
            send: r.get("timeouts.send", "60s", period),
        }
    }
}
