//! What proxies in front of this node say of a request, and what it tells the origin in turn.

use std::net::{IpAddr, SocketAddr};

use bytes::BytesMut;
use http::header::{CACHE_CONTROL, EXPECT, FORWARDED, HOST, PRAGMA, TE, VIA};
use http::{HeaderMap, HeaderName, HeaderValue, Version};

use super::Proxy;
use super::client::Client;
use super::fill::OUR_VIA;
use super::settings::Settings;
use super::wire::PEER_HEADER;
use crate::semantics::{self, CDN_LOOP, Key};

const X_FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
const X_FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
const X_FORWARDED_PORT: HeaderName = HeaderName::from_static("x-forwarded-port");
const X_FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");
const X_REAL_IP: HeaderName = HeaderName::from_static("x-real-ip");

/// What follows `X-Forwarded-` in fields that frameworks build URLs from. Only the key may speak
/// of those, or one client could have its own host stored in everybody's page.
const ABOUT_THE_URL: [&str; 9] = [
    "host", "port", "proto", "protocol", "scheme", "ssl", "server", "prefix", "uri",
];

/// How many fields are added to a client's, at most.
const ADDED: usize = 10;

impl Settings {
    pub fn trusts(&self, address: IpAddr) -> bool {
        (self.trusted_proxies.iter()).any(|network| network.contains(&address))
    }

    /// The visitor's address: the last one before the trusted proxies.
    pub fn visitor_behind(&self, address: IpAddr, headers: &HeaderMap) -> IpAddr {
        let mut visitor = address;
        for hop in elements(headers, X_FORWARDED_FOR).rev() {
            if !self.trusts(visitor) {
                break;
            }
            let with_port = || hop.parse().map(|socket: SocketAddr| socket.ip());
            // What cannot be read is nobody's address, least of all the proxy's.
            visitor = hop
                .parse()
                .or_else(|_| with_port())
                .unwrap_or(IpAddr::from([0; 4]));
        }
        visitor.to_canonical()
    }
}

/// Whether the nearest proxy says that the request came to it over HTTPS.
pub(super) fn was_https(headers: &HeaderMap) -> bool {
    let scheme = elements(headers, X_FORWARDED_PROTO).next_back();
    scheme.is_some_and(|scheme| scheme.eq_ignore_ascii_case("https"))
}

/// Whether a request says that it has come through a proxy.
pub(super) fn was_forwarded(headers: &HeaderMap) -> bool {
    [X_FORWARDED_FOR, X_REAL_IP, FORWARDED]
        .iter()
        .any(|name| headers.contains_key(name))
}

impl Proxy {
    /// The fields that the origin gets, but for `Host`: those of the client's that may pass and
    /// are `wanted`, and this cache's own.
    pub(super) fn forwarded_fields(
        &self,
        client: &Client,
        wanted: impl Fn(&HeaderName) -> bool,
    ) -> HeaderMap {
        let (theirs, settings) = (&client.parts.headers, self.settings.load());
        let trusted = settings.trusts(client.address);
        let is_hop_by_hop = semantics::hop_by_hop(theirs);
        let mut fields = HeaderMap::with_capacity(theirs.keys_len() + ADDED);
        for (name, value) in theirs {
            // hyper has answered `Expect` itself by the time the origin could.
            let is_ours = name == HOST || name == EXPECT || name == PEER_HEADER;
            if !is_ours && !is_hop_by_hop(&name) && !is_forged(name, trusted) && wanted(name) {
                fields.append(name, value.clone());
            }
        }

        // It speaks for the whole chain (RFC 9110 section 10.1.4), and gRPC requires it.
        if semantics::has_token(theirs, TE, "trailers") {
            fields.insert(TE, HeaderValue::from_static("trailers"));
        }

        let visitor = settings.visitor_behind(client.address, theirs);
        let (address, real) = (client.address.to_string(), visitor.to_string());
        let chain = elements(theirs, X_FORWARDED_FOR).take_while(|_| trusted);
        let mut own = OwnFields::new(&mut fields);
        own.set(
            X_FORWARDED_FOR,
            chain.flat_map(|hop| [hop, ", "]).chain([&*address]),
        );
        own.set(X_REAL_IP, [&*real]);
        // RFC 7239 section 6.
        let [open, close] = if visitor.is_ipv6() {
            ["\"[", "]\""]
        } else {
            [""; 2]
        };
        own.describe_key(&client.key, [open, &real, close]);
        let via = match client.parts.version {
            Version::HTTP_10 => HeaderValue::from_static("1.0 treering"),
            Version::HTTP_2 => HeaderValue::from_static("2 treering"),
            _ => OUR_VIA,
        };
        fields.append(VIA, via);
        fields.append(CDN_LOOP, self.loop_id.clone());
        fields
    }

    /// Adds this cache's own fields to a request that it makes of its own accord.
    pub(super) fn describe_own_request(&self, key: &Key, fields: &mut HeaderMap) {
        // RFC 7239 section 6.2.
        OwnFields::new(fields).describe_key(key, ["", "unknown", ""]);
        fields.append(CDN_LOOP, self.loop_id.clone());
    }
}

/// Sets fields whose values all share one buffer.
struct OwnFields<'a> {
    fields: &'a mut HeaderMap,
    text: BytesMut,
}

impl<'a> OwnFields<'a> {
    fn new(fields: &'a mut HeaderMap) -> Self {
        let text = BytesMut::with_capacity(256);
        Self { fields, text }
    }

    fn set<'p>(&mut self, name: HeaderName, pieces: impl IntoIterator<Item = &'p str>) {
        for piece in pieces {
            self.text.extend_from_slice(piece.as_bytes());
        }
        if let Ok(value) = HeaderValue::from_maybe_shared(self.text.split().freeze()) {
            self.fields.insert(name, value);
        }
    }

    /// Tells the origin the host, port and scheme of `key`, and the `node` that asks for it.
    fn describe_key(&mut self, key: &Key, node: [&str; 3]) {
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
pub(super) fn readdress(fields: &mut HeaderMap, key: &Key, host: &HeaderValue) {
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

/// Whether a field claims what only this cache, or a proxy that it trusts, may tell the origin.
fn is_forged(name: &HeaderName, trusted: bool) -> bool {
    if !name.as_str().starts_with('x') {
        return false;
    }
    // CGI and its heirs read an underscore as a dash.
    let dashed = name.as_str().replace('_', "-");
    match dashed.strip_prefix("x-forwarded-") {
        Some(subject) => !trusted || dashed != name.as_str() || ABOUT_THE_URL.contains(&subject),
        None => matches!(&*dashed, "x-real-ip" | "x-original-url" | "x-rewrite-url"),
    }
}

/// Removes what would make an origin that is itself a cache reload, or serve a stale copy.
pub(super) fn drop_reload_directives(headers: &mut HeaderMap) {
    const KEPT: [&str; 3] = ["no-transform", "only-if-cached", "stale-if-error"];
    let is_kept = |directive: &&str| {
        let name = directive.split('=').next().unwrap_or_default();
        KEPT.iter().any(|kept| kept.eq_ignore_ascii_case(name))
    };
    let kept = elements(headers, CACHE_CONTROL)
        .filter(is_kept)
        .collect::<Vec<_>>()
        .join(", ");
    headers.remove(PRAGMA);
    match HeaderValue::try_from(kept) {
        Ok(kept) if !kept.is_empty() => headers.insert(CACHE_CONTROL, kept),
        _ => headers.remove(CACHE_CONTROL),
    };
}

/// The elements of a comma-separated field, over all its lines.
fn elements(headers: &HeaderMap, name: HeaderName) -> impl DoubleEndedIterator<Item = &str> {
    let lines = headers.get_all(name).into_iter();
    let pieces = lines.flat_map(|line| line.as_bytes().split(|&byte| byte == b','));
    let texts = pieces.map(|piece| str::from_utf8(piece).map_or("unknown", str::trim));
    texts.filter(|text| !text.is_empty())
}
