//! The fields that this cache adds to a request for the origin, and to the origin's response.

use std::time::SystemTime;

use bytes::BytesMut;
use http::header::{DATE, FORWARDED, HOST, VIA};
use http::{HeaderMap, HeaderName, HeaderValue, Response};

use super::Failure;
use crate::body::Body;
use crate::semantics::{self, Key};

pub(crate) const X_FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
const X_FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
const X_FORWARDED_PORT: HeaderName = HeaderName::from_static("x-forwarded-port");
pub(crate) const X_FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");
pub(crate) const X_REAL_IP: HeaderName = HeaderName::from_static("x-real-ip");
/// Removed from whatever clients and origins send, and read only on the cluster port.
pub(crate) const PEER_HEADER: HeaderName = HeaderName::from_static("treering-peer");
pub(crate) const OUR_VIA: HeaderValue = HeaderValue::from_static("1.1 treering");

/// Sets fields whose values all share one buffer.
pub(crate) struct OwnFields<'a> {
    fields: &'a mut HeaderMap,
    text: BytesMut,
}

impl<'a> OwnFields<'a> {
    pub fn new(fields: &'a mut HeaderMap) -> Self {
        let text = BytesMut::with_capacity(256);
        Self { fields, text }
    }

    pub fn set<'p>(&mut self, name: HeaderName, pieces: impl IntoIterator<Item = &'p str>) {
        for piece in pieces {
            self.text.extend_from_slice(piece.as_bytes());
        }
        if let Ok(value) = HeaderValue::from_maybe_shared(self.text.split().freeze()) {
            self.fields.insert(name, value);
        }
    }

    /// Tells the origin the host, port and scheme of `key`, and the `node` that asks for it.
    pub fn describe_key(&mut self, key: &Key, node: [&str; 3]) {
        let (scheme, host) = (key.scheme(), key.authority());
        self.describe_host(key, host);
        self.set(X_FORWARDED_PROTO, [scheme]);
        let url = [";host=\"", host, "\";proto=", scheme];
        self.set(FORWARDED, ["for="].into_iter().chain(node).chain(url));
    }

    fn describe_host(&mut self, key: &Key, host: &str) {
        let default_port = if key.is_https() { "443" } else { "80" };
        let port = host
            .rsplit_once(':')
            .map(|(_, port)| port)
            .filter(|port| !port.ends_with(']'));
        self.set(X_FORWARDED_HOST, [host]);
        self.set(X_FORWARDED_PORT, [port.unwrap_or(default_port)]);
    }
}

/// Makes the `fields` of a request for `key` name `host` in place of the key's authority.
pub(crate) fn readdress(fields: &mut HeaderMap, key: &Key, host: &HeaderValue) {
    fields.insert(HOST, host.clone());
    let host = host.to_str().unwrap_or_default();
    let quoted = |host| format!("host=\"{host}\"");
    let forwarded = fields.get(FORWARDED).and_then(|value| value.to_str().ok());
    let forwarded = forwarded.map(|text| text.replace(&quoted(key.authority()), &quoted(host)));
    let mut own = OwnFields::new(fields);
    own.describe_host(key, host);
    if let Some(forwarded) = &forwarded {
        own.set(FORWARDED, [&**forwarded]);
    }
}

pub(crate) fn host_of(key: &Key) -> Result<HeaderValue, Failure> {
    HeaderValue::from_str(key.authority()).map_err(|_| Failure::BadHost)
}

/// Readies an origin's response to be passed on.
pub(crate) fn tidy_response(response: &mut Response<Body>) {
    *response.version_mut() = http::Version::HTTP_11;
    let headers = response.headers_mut();
    semantics::strip_hop_by_hop(headers);
    headers.remove(PEER_HEADER);
    headers.append(VIA, OUR_VIA);
    // RFC 9110 section 6.6.1.
    if !headers.contains_key(DATE)
        && let Ok(date) = HeaderValue::try_from(httpdate::fmt_http_date(SystemTime::now()))
    {
        headers.insert(DATE, date);
    }
}

/// The elements of a comma-separated field, over all its lines.
pub(crate) fn elements(
    headers: &HeaderMap,
    name: HeaderName,
) -> impl DoubleEndedIterator<Item = &str> {
    let lines = headers.get_all(name).into_iter();
    let pieces = lines.flat_map(|line| line.as_bytes().split(|&byte| byte == b','));
    let texts = pieces.map(|piece| str::from_utf8(piece).map_or("unknown", str::trim));
    texts.filter(|text| !text.is_empty())
}
