//! A client's request: its key, its site and rules, and the request that fills the cache for it.

use std::net::IpAddr;
use std::sync::Arc;

use http::header::{ACCEPT_ENCODING, CONNECTION, COOKIE, HOST, UPGRADE};
use http::request::Parts;
use http::{HeaderValue, Method, Request, StatusCode, Version};
use http_body::Body as _;

use super::forwarding::{fill_fields, was_https};
use crate::body::Upload;
use crate::message::{CacheRequest, Failure, Located, Original, Settings, Site, Uncached};
use crate::origin::{self, Affinity};
use crate::per_thread::Local;
use crate::semantics::{self, Compression, Key, Selection, Validators};
use crate::site::{Answer, Matched, Target, Visit};
use crate::store::{Head, Stamp};

/// How a request reached this node.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Arrival {
    /// The other end of the connection, or the client that its PROXY header names.
    pub address: IpAddr,
    pub is_tls: bool,
    /// Its connection has many other requests open, so it is the first to go without.
    pub is_one_of_many: bool,
}

pub(super) struct Client {
    pub key: Key,
    /// See [`Located::sent`].
    pub sent: Option<Arc<str>>,
    pub site: Local<Site>,
    pub rules: Matched,
    /// Set if a rule denies or redirects it.
    pub answer: Option<Box<Answer>>,
    /// A rule has it bypass the cache.
    pub bypasses: bool,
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
    pub fn admit(
        request: Request<Upload>,
        arrival: Arrival,
        settings: &Settings,
    ) -> Result<Self, Failure> {
        let Arrival {
            address, is_tls, ..
        } = arrival;
        let (mut parts, body) = request.into_parts();
        if parts.method == Method::CONNECT {
            return Err(Failure::NoTunnels);
        }
        let host = host_of(&parts)?;
        // An absolute target may have a query and no path.
        if parts
            .uri
            .path_and_query()
            .is_some_and(|it| it.as_str().starts_with('?'))
        {
            let target = format!("/?{}", parts.uri.query().unwrap_or_default());
            parts.uri = target.try_into().map_err(|_| Failure::BadHost)?;
        }
        let https = is_tls || settings.trusts(address) && was_https(&parts.headers);
        let target = parts.uri.path_and_query().map(|target| target.as_str());
        let target = target.filter(|&target| target != "*" || parts.method == Method::OPTIONS);
        let target = target.ok_or(Failure::BadHost)?;
        let named = host.as_ref().map(HeaderValue::as_bytes);
        let key =
            Key::new(https, named, target, &settings.stand_in).map_err(|_| Failure::BadHost)?;
        let url = settings.locate(key).ok_or(Failure::UnknownSite)?;
        let visit = Visit {
            method: &parts.method,
            headers: &parts.headers,
            key: &url.key,
            address: &|| settings.visitor_behind(address, &parts.headers),
        };
        let (asked, all) = (Target::of(target), &url.site.rules);
        let answer = settings.answer(&url, &asked, &visit).map(Box::new);
        let bypasses = url.contested || all.bypass(&asked, &visit);
        let rules = match parts.method {
            Method::GET | Method::HEAD => url.rules,
            _ => all.matching_method(&asked, &parts.method),
        };
        let Located {
            key, sent, site, ..
        } = url;
        let mut client = Self {
            key,
            sent,
            site,
            rules,
            answer,
            bypasses,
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
            .or(bypasses.then_some(Uncached::Rule));
        if client.never_cached.is_none() {
            let (all, headers) = (&client.site.rules, &mut client.parts.headers);
            if all.edits_request(rules, &ACCEPT_ENCODING) {
                client.screened_compression = Compression::wanted_by(headers);
            }
            all.screen_request(rules, headers);
            if all.keeps_cookies(rules)
                && let Some(cookies) = headers.get(COOKIE)
            {
                client.key = client.key.for_cookies(cookies.as_bytes());
            }
        }
        Ok(client)
    }

    /// The request that fills the cache for it.
    pub fn cache_request(&self, settings: &Settings) -> CacheRequest {
        let headers = fill_fields(self, settings, |_| true);
        let original = Original::of(&self.parts, &headers).map(Arc::new);
        let mut request =
            CacheRequest::under_rules(&self.site, self.rules, self.key.clone(), headers)
                .sending(self.sent.clone());
        request.offset = semantics::first_byte_wanted(&self.parts.headers);
        request.original = original;
        request
    }

    pub fn stamp(&self) -> Stamp {
        self.site.stamps.of(self.rules)
    }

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

    /// Whether it signs in its connection to the origin, or follows a request that did.
    pub fn is_signed_in(&self) -> bool {
        let affinity = self.parts.extensions.get::<Affinity>();
        origin::signs_in(&self.parts.headers)
            || affinity.is_some_and(|affinity| affinity.is_bound_to(&self.site.origin))
    }

    /// The address that it used as `Host`, if the origin is to hear of it. An origin that a rule or
    /// a certificate ties to a name would only refuse it.
    pub fn address_as_host(&self) -> Option<&HeaderValue> {
        let (host, origin) = (self.host.as_ref()?, self.site.origin.config());
        let goes_by_name = || {
            let is_named = !semantics::names_a_node(origin.authority.as_str().as_bytes());
            (origin.tls_name.is_some() && is_named)
                || self.site.rules.edits_request(self.rules, &HOST)
        };
        // A host that names a site is in the key, so the first test is enough for most requests.
        (host != self.key.authority()
            && semantics::names_a_node(host.as_bytes())
            && !goes_by_name())
        .then_some(host)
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
