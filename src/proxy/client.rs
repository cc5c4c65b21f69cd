//! A client's request: its key, and what the origin is told about it.

use std::net::IpAddr;
use std::sync::Arc;

use http::header::{
    CACHE_CONTROL, CONTENT_LENGTH, EXPECT, FORWARDED, HOST, PRAGMA, TE, UPGRADE, VIA,
};
use http::header::{CONNECTION, IF_MODIFIED_SINCE, IF_NONE_MATCH, RANGE};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, Version};

use super::Proxy;
use super::ask::Ask;
use super::door::Arrival;
use super::fill::OUR_VIA;
use super::report::{Failure, Uncached};
use super::settings::{Located, Site};
use super::wire::PEER_HEADER;
use crate::access_log::Visit;
use crate::body::Upload;
use crate::config::Role;
use crate::semantics::{self, Key, Slice, Wants};
use crate::site::{Matched, Path};
use http_body::Body as _;

const X_FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
const X_FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
const X_FORWARDED_PORT: HeaderName = HeaderName::from_static("x-forwarded-port");
const X_FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");
const X_REAL_IP: HeaderName = HeaderName::from_static("x-real-ip");
const CDN_LOOP: HeaderName = HeaderName::from_static("cdn-loop");

/// What follows `X-Forwarded-` in fields that frameworks build URLs from. Only the key may speak
/// of those, or one client could have its own host stored in everybody's page.
const ABOUT_THE_URL: [&str; 9] = [
    "host", "port", "proto", "protocol", "scheme", "ssl", "server", "prefix", "uri",
];

pub(super) struct Client {
    pub key: Key,
    pub site: Arc<Site>,
    pub rules: Matched,
    /// Why it goes to the origin as it came, if no copy may answer it.
    pub never_cached: Option<Uncached>,
    pub parts: Parts,
    pub body: Upload,
    /// The other end of the connection, which may be a proxy.
    pub address: IpAddr,
    /// The host as the client wrote it.
    pub host: Option<HeaderValue>,
    /// The protocols that it asks to switch to.
    pub upgrade: Option<HeaderValue>,
}

impl Client {
    /// Why no stored copy could answer this request, whatever the rules.
    fn defies_caching(&self) -> Option<Uncached> {
        if !matches!(self.parts.method, Method::GET | Method::HEAD) {
            Some(Uncached::Method)
        } else if self.upgrade.is_some() {
            Some(Uncached::Upgrade)
        } else if !self.body.is_end_stream() {
            Some(Uncached::RequestBody)
        } else {
            semantics::needs_origin(&self.parts.headers).then_some(Uncached::Precondition)
        }
    }

    pub fn is_head(&self) -> bool {
        self.parts.method == Method::HEAD
    }

    pub fn wants_less_than_whole(&self) -> bool {
        let has = |name| self.parts.headers.contains_key(name);
        self.is_head() || has(RANGE) || has(IF_NONE_MATCH) || has(IF_MODIFIED_SINCE)
    }
}

impl Proxy {
    pub(super) fn admit(
        &self,
        request: Request<Upload>,
        Arrival {
            address, is_tls, ..
        }: Arrival,
    ) -> Result<Client, Failure> {
        if self.role == Role::Cache {
            return Err(Failure::NotAnEdge);
        }
        let (parts, body) = request.into_parts();
        if parts.method == Method::CONNECT {
            return Err(Failure::NoTunnels);
        }
        let host = host_of(&parts)?;
        let https = is_tls
            || self.trusts(address)
                && last_element(&parts.headers, X_FORWARDED_PROTO)
                    .is_some_and(|scheme| scheme.eq_ignore_ascii_case("https"));
        let target = parts.uri.path_and_query().map(|target| target.as_str());
        let target = target.filter(|&target| target != "*" || parts.method == Method::OPTIONS);
        let target = target.ok_or(Failure::BadHost)?;
        let named = host.as_ref().map(HeaderValue::as_bytes);
        let settings = self.settings.load();
        let key =
            Key::new(https, named, target, &settings.stand_in).map_err(|_| Failure::BadHost)?;
        let Located {
            key,
            site,
            rules,
            contested,
        } = settings.locate(key).ok_or(Failure::UnknownSite)?;
        let by_rule = contested || site.rules.bypass(rules, &parts.headers);
        let mut client = Client {
            key,
            site,
            rules,
            never_cached: None,
            upgrade: upgrade_of(&parts),
            parts,
            body,
            address,
            host,
        };
        client.never_cached = client
            .defies_caching()
            .or(by_rule.then_some(Uncached::Rule));
        if client.never_cached.is_none() {
            client
                .site
                .rules
                .screen_request(rules, &mut client.parts.headers);
        }
        Ok(client)
    }

    pub(super) fn has_looped(&self, client: &Client) -> bool {
        let passed = |id: &String| semantics::cdn_loop_has(&client.parts.headers, id);
        self.cluster.loop_ids().iter().any(passed)
    }

    /// Starts the request's line in the access log, if there is one.
    pub(super) fn begin_visit(
        &self,
        request: &Request<Upload>,
        address: IpAddr,
    ) -> Option<Box<Visit>> {
        let log = self.access_log.as_ref()?;
        Some(log.begin(request, self.visitor_behind(address, request.headers())))
    }

    /// The visitor's address: the last one before the trusted proxies.
    pub(super) fn visitor(&self, client: &Client) -> IpAddr {
        self.visitor_behind(client.address, &client.parts.headers)
    }

    fn visitor_behind(&self, address: IpAddr, headers: &HeaderMap) -> IpAddr {
        let mut visitor = address;
        for hop in elements(headers, X_FORWARDED_FOR).rev() {
            if !self.trusts(visitor) {
                break;
            }
            let with_port = || hop.parse().map(|socket: std::net::SocketAddr| socket.ip());
            // What cannot be read is nobody's address, least of all the proxy's.
            visitor = hop
                .parse()
                .or_else(|_| with_port())
                .unwrap_or(IpAddr::from([0; 4]));
        }
        visitor.to_canonical()
    }

    fn trusts(&self, address: IpAddr) -> bool {
        self.settings
            .load()
            .trusted_proxies
            .iter()
            .any(|network| network.contains(&address))
    }

    /// Turns the client's headers into the origin's, but for `Host`.
    pub(super) fn prepare_for_origin(&self, client: &mut Client) {
        let (visitor, trusted) = (self.visitor(client), self.trusts(client.address));
        let headers = &mut client.parts.headers;
        let mut chain = String::new();
        for hop in elements(headers, X_FORWARDED_FOR).filter(|_| trusted) {
            chain.extend([hop, ", "]);
        }
        chain.push_str(&client.address.to_string());

        let takes_trailers = semantics::has_token(headers, TE, "trailers");
        semantics::strip_hop_by_hop(headers);
        let forged: Vec<_> = headers
            .keys()
            .filter(|name| is_forged(name, trusted))
            .cloned()
            .collect();
        // hyper has answered `Expect` itself by the time the origin could.
        for name in forged.into_iter().chain([HOST, EXPECT, PEER_HEADER]) {
            headers.remove(name);
        }
        if takes_trailers {
            headers.insert(TE, HeaderValue::from_static("trailers"));
        }

        for (name, value) in [(X_FORWARDED_FOR, chain), (X_REAL_IP, visitor.to_string())] {
            if let Ok(value) = HeaderValue::try_from(value) {
                headers.insert(name, value);
            }
        }
        let via = match client.parts.version {
            Version::HTTP_10 => HeaderValue::from_static("1.0 treering"),
            Version::HTTP_2 => HeaderValue::from_static("2 treering"),
            _ => OUR_VIA,
        };
        headers.append(VIA, via);
        self.describe_key(&client.key, Some(visitor), headers);
    }

    /// Tells the origin the host, port and scheme of `key`, and which cluster asks.
    pub(super) fn describe_key(&self, key: &Key, visitor: Option<IpAddr>, headers: &mut HeaderMap) {
        let (scheme, host) = (key.scheme(), key.authority());
        let default_port = if key.is_https() { "443" } else { "80" };
        let port = host
            .rsplit_once(':')
            .map(|(_, port)| port)
            .filter(|port| !port.ends_with(']'));
        let node = match visitor {
            Some(IpAddr::V4(address)) => address.to_string(),
            Some(IpAddr::V6(address)) => format!("\"[{address}]\""),
            // RFC 7239 section 6.2: the proxy asks of its own accord.
            None => "unknown".to_owned(),
        };
        for (name, value) in [
            (X_FORWARDED_HOST, host.to_owned()),
            (X_FORWARDED_PORT, port.unwrap_or(default_port).to_owned()),
            (X_FORWARDED_PROTO, scheme.to_owned()),
            (
                FORWARDED,
                format!("for={node};host=\"{host}\";proto={scheme}"),
            ),
        ] {
            if let Ok(value) = HeaderValue::try_from(value) {
                headers.insert(name, value);
            }
        }
        if let Some(id) = self
            .cluster
            .loop_ids()
            .first()
            .and_then(|id| id.parse().ok())
        {
            headers.append(CDN_LOOP, id);
        }
    }

    /// The request that fills the cache for this client.
    pub(super) fn ask_for(&self, client: &Client) -> Ask {
        let mut headers = client.parts.headers.clone();
        semantics::strip_conditions(&mut headers);
        headers.remove(TE);
        headers.remove(CONTENT_LENGTH);
        if !client.site.policy.client_reload {
            drop_reload_directives(&mut headers);
        }
        Ask {
            offset: semantics::first_byte_wanted(&client.parts.headers),
            ..self.ask_at(&client.site, client.key.clone(), headers)
        }
    }

    /// `None` if no site of this node has `key`.
    pub(super) fn ask(&self, key: Key, headers: HeaderMap) -> Option<Ask> {
        let settings = self.settings.load();
        Some(self.ask_at(settings.site_of(&key)?, key, headers))
    }

    pub(super) fn ask_at(&self, site: &Arc<Site>, key: Key, headers: HeaderMap) -> Ask {
        let placed_as = match Slice::of(&key) {
            Some(slice) if slice.shares_the_urls_tree => key.url(),
            _ => key.as_str(),
        };
        Ask {
            hash: self.seed.hash(placed_as.as_bytes()),
            wants: Wants::of(&site.policy, &headers),
            site: Arc::clone(site),
            rules: site.rules.matching(&Path::of(key.target())),
            key,
            headers,
            refresh: false,
            ahead: false,
            offset: 0,
        }
    }
}

/// RFC 9112 section 3.2: exactly one `Host`, which an absolute target overrides.
fn host_of(parts: &Parts) -> Result<Option<HeaderValue>, Failure> {
    let mut hosts = parts.headers.get_all(HOST).iter();
    let host = hosts.next();
    if hosts.next().is_some() || (host.is_none() && parts.version == Version::HTTP_11) {
        return Err(Failure::BadHost);
    }
    match parts.uri.authority() {
        Some(authority) => authority
            .as_str()
            .parse()
            .map(Some)
            .map_err(|_| Failure::BadHost),
        None => Ok(host.cloned()),
    }
}

fn upgrade_of(parts: &Parts) -> Option<HeaderValue> {
    let protocols = parts.headers.get(UPGRADE)?;
    // A tunnel that spoke HTTP would carry requests to the origin past every rule here.
    let speaks_http = ["h2c", "h2"]
        .iter()
        .any(|name| semantics::has_token(&parts.headers, UPGRADE, name));
    let asks = parts.version == Version::HTTP_11
        && semantics::has_token(&parts.headers, CONNECTION, "upgrade");
    (asks && !speaks_http).then(|| protocols.clone())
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

/// Removes what would make an origin that is itself a cache reload.
fn drop_reload_directives(headers: &mut HeaderMap) {
    const KEPT: [&str; 4] = [
        "no-transform",
        "only-if-cached",
        "max-stale",
        "stale-if-error",
    ];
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

fn last_element(headers: &HeaderMap, name: HeaderName) -> Option<&str> {
    elements(headers, name).next_back()
}
