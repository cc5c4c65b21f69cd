//! How one site's origin is reached.

use std::fmt;
use std::os::unix::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use http::uri::{Authority, PathAndQuery};
use rustls::RootCertStore;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName};

use super::reader::Reader;
use super::value::{choice, host_and_port, period, server};
use super::{Bucket, Http1, Limits, Timeouts, bucket};
use crate::site::Target;

/// A reload keeps the connections of an origin whose settings are equal.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Origin {
    pub authority: Authority,
    /// What every path is put behind. It is empty, or has no final slash.
    pub path: String,
    /// The name that its certificate must have, if it speaks HTTPS.
    pub tls_name: Option<ServerName<'static>>,
    /// The trusted roots. If empty, the system's are used.
    pub ca: Vec<CertificateDer<'static>>,
    /// Each is `HOST:PORT`. Empty only if there are `sockets`.
    pub addresses: Vec<String>,
    pub sockets: Vec<PathBuf>,
    /// Set if requests are to be signed.
    pub bucket: Option<Bucket>,
    pub protocol: Protocol,
    pub title_case: bool,
    pub health_path: Option<PathAndQuery>,
    pub health_interval: Duration,
    pub connect: Duration,
    pub first_byte: Duration,
    pub silence: Duration,
    pub fetches: usize,
    pub passes: usize,
    pub queue: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, strum::IntoStaticStr, strum::VariantArray)]
#[strum(serialize_all = "lowercase")]
pub(crate) enum Protocol {
    /// By ALPN, and so HTTP/1.1 without TLS.
    Auto,
    Http1,
    Http2,
}

impl Origin {
    pub(super) fn read(
        r: &mut Reader,
        timeouts: &Timeouts,
        limits: &Limits,
        http1: Http1,
    ) -> Option<Self> {
        let url = r.optional("origin", url);
        let (mut addresses, mut sockets) = (Vec::new(), Vec::new());
        for address in r.list("origin_addresses", address) {
            match address {
                Address::Tcp(name) => addresses.push(name),
                Address::Unix(path) => sockets.push(path),
            }
        }
        let protocol = r.get("origin_protocol", "auto", choice);
        let ca = r.path("origin_ca").map(|path| authorities(&path));
        let ca = ca.and_then(|ca| ca.map_err(|cause| r.refuse("origin_ca", cause)).ok());
        let bucket = Bucket::read(r);
        let health_path = r.optional("health.path", target);
        let health_interval = r.get("health.interval", "5s", period);

        let ((https, authority), path) = url?;
        let host = authority.host();
        if addresses.is_empty() && sockets.is_empty() {
            let port = authority.port_u16().unwrap_or(if https { 443 } else { 80 });
            addresses.push(format!("{host}:{port}"));
        }
        let tls_name = ServerName::try_from(host.trim_matches(['[', ']']).to_owned()).ok();
        if https && tls_name.is_none() {
            r.refuse(
                "origin",
                format!("no certificate can have the name `{host}`"),
            );
        } else if !https && ca.is_some() {
            r.refuse("origin_ca", "needs an https:// origin");
        }
        if bucket.is_some() && path.is_empty() && !bucket::may_be_named_by(host) {
            let cause =
                "must name the bucket, as in `https://HOST/BUCKET` or `https://BUCKET.HOST`";
            r.refuse("origin", cause);
        }
        Some(Self {
            authority,
            path,
            tls_name: tls_name.filter(|_| https),
            ca: ca.unwrap_or_default(),
            addresses,
            sockets,
            bucket,
            protocol,
            title_case: http1.title_case,
            health_path,
            health_interval,
            connect: timeouts.connect,
            first_byte: timeouts.first_byte,
            silence: timeouts.silence,
            fetches: limits.origin_fetches,
            passes: limits.origin_passes,
            queue: limits.origin_queue,
        })
    }

    pub fn scheme(&self) -> &'static str {
        if self.tls_name.is_some() {
            "https"
        } else {
            "http"
        }
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}{}", self.scheme(), self.authority, self.path)
    }
}

enum Address {
    Tcp(String),
    Unix(PathBuf),
}

fn address(text: &str) -> Result<Address, String> {
    match text.strip_prefix("unix:") {
        Some(path) if path.starts_with('/') => SocketAddr::from_pathname(path)
            .map(|_| Address::Unix(path.into()))
            .map_err(|error| format!("`{path}` cannot be a socket: {error}")),
        _ => host_and_port(text)
            .map(Address::Tcp)
            .map_err(|cause| format!("{cause}; a socket is `unix:/PATH`")),
    }
}

fn url(text: &str) -> Result<((bool, Authority), String), String> {
    if text.starts_with("unix:") {
        return Err("must be a URL; name the socket in `origin_addresses`".into());
    }
    let host = text.find("://").map_or(0, |end| end + "://".len());
    let path = text[host..].find('/').map_or(text.len(), |at| host + at);
    let (server, path) = (server(&text[..path])?, text[path..].trim_end_matches('/'));
    let is_sound = !path.contains(['?', '#'])
        && path.bytes().all(|byte| byte.is_ascii_graphic())
        && !Target::of(path).climbs();
    match path.is_empty() || is_sound && target(path).is_ok() {
        true => Ok((server, path.to_owned())),
        false => Err(format!(
            "may have a path, escaped and without `..`, but no query; not `{text}`"
        )),
    }
}

fn target(text: &str) -> Result<PathAndQuery, String> {
    let target = text.parse().ok().filter(|_| text.starts_with('/'));
    target.ok_or_else(|| format!("must be a path, such as `/healthz`, not `{text}`"))
}

fn authorities(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    let shown = path.display();
    let certificates: Vec<_> = CertificateDer::pem_file_iter(path)
        .and_then(Iterator::collect)
        .map_err(|error| format!("{shown} cannot be read: {error}"))?;
    match RootCertStore::empty().add_parsable_certificates(certificates.clone()) {
        (0, _) => Err(format!("{shown} holds no certificate in PEM form")),
        _ => Ok(certificates),
    }
}
