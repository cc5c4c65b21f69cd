//! A client's request: its key, its site and rules, and the request that fills the cache for it.

use std::net::IpAddr;
use std::sync::Arc;

use http::header::{ACCEPT_ENCODING, CONNECTION, CONTENT_LENGTH, HOST, UPGRADE};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, StatusCode, Version};
use http_body::Body as _;

use super::Proxy;
use super::door::Arrival;
use super::forwarding::{drop_reload_directives, was_https};
use crate::access_log::PendingLine;
use crate::body::Upload;
use crate::config::Role;
use crate::message::CacheRequest;
use crate::message::Original;
use crate::message::{Failure, Uncached};
use crate::message::{Located, Site};
use crate::semantics::{self, Compression, Key, Selection, Validators};
use crate::site::Matched;
use crate::store::Head;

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
    /// What it asked for, if a rule has taken its `Accept-Encoding` since.
    screened_compression: Option<Compression>,
}

impl Client {
    /// Why no stored copy could answer this request, whatever the rules.
    fn defies_caching(&self) -> Option<Uncached> {
        if !matches!(self.parts.method, Method::GET | Method::HEAD) {
            Some(Uncached::Method)
        } else if self.upgrade.is_some() {
            Some(Uncached::Upgrade)
        } else if self.is_signed_in() {
            Some(Uncached::ConnectionAuth)
        } else if !self.body.is_end_stream() {
            Some(Uncached::RequestBody)
        } else {
            semantics::needs_origin(&self.parts.headers).then_some(Uncached::Precondition)
        }
    }

    pub fn compression(&self) -> Option<Compression> {
        (self.screened_compression).or_else(|| Compression::wanted_by(&self.parts.headers))
    }

    pub fn is_head(&self) -> bool {
        self.parts.method == Method::HEAD
    }

    /// How much it is to get of a whole response.
    pub fn select(
        &self,
        status: StatusCode,
        validators: &Validators,
        length: Option<u64>,
    ) -> Selection {
        semantics::select(
            &self.parts.headers,
            status,
            validators,
            length,
            self.is_head(),
        )
    }

    /// How much it is to get of a shared response, which the origin has just `confirmed` or not.
    pub fn select_shared(&self, head: &Head, length: Option<u64>, confirmed: bool) -> Selection {
        match self.select(head.status, &head.validators, length) {
            // The client may hold another visitor's page of the same date.
            Selection::NotModified if head.is_validated_at_every_use() && !confirmed => {
                self.select(head.status, &head.validators.without_date(), length)
            }
            selection => selection,
        }
    }

    pub fn wants_less_than_whole(&self) -> bool {
        self.is_head() || self.parts.headers.keys().any(semantics::is_condition)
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
        let settings = self.settings.load();
        let https = is_tls || settings.trusts(address) && was_https(&parts.headers);
        let target = parts.uri.path_and_query().map(|target| target.as_str());
        let target = target.filter(|&target| target != "*" || parts.method == Method::OPTIONS);
        let target = target.ok_or(Failure::BadHost)?;
        let named = host.as_ref().map(HeaderValue::as_bytes);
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
            screened_compression: None,
            parts,
            body,
            address,
            host,
        };
        client.never_cached = client
            .defies_caching()
            .or(by_rule.then_some(Uncached::Rule));
        if client.never_cached.is_none() {
            let (all, headers) = (&client.site.rules, &mut client.parts.headers);
            if all.edits_request(rules, &ACCEPT_ENCODING) {
                client.screened_compression = Compression::wanted_by(headers);
            }
            all.screen_request(rules, headers);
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
    ) -> Option<Box<PendingLine>> {
        let log = self.access_log.as_ref()?;
        Some(
            log.begin(
                request,
                self.settings
                    .load()
                    .visitor_behind(address, request.headers()),
            ),
        )
    }

    /// The request that fills the cache for this client.
    pub(super) fn ask_for(&self, client: &Client) -> CacheRequest {
        let headers = self.fill_fields(client, |_| true);
        CacheRequest {
            offset: semantics::first_byte_wanted(&client.parts.headers),
            original: Original::of(&client.parts, &headers).map(Arc::new),
            ..CacheRequest::new(&client.site, client.key.clone(), headers)
        }
    }

    /// The fields of a request for the whole response, from those of the client's that are `wanted`.
    pub(super) fn fill_fields(
        &self,
        client: &Client,
        wanted: impl Fn(&HeaderName) -> bool,
    ) -> HeaderMap {
        let mut headers = self.forwarded_fields(client, |name| {
            !semantics::is_condition(name) && name != CONTENT_LENGTH && wanted(name)
        });
        if !client.site.policy.client_reload {
            drop_reload_directives(&mut headers);
        }
        headers.extend(client.address_as_host().map(|host| (HOST, host.clone())));
        headers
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
