//! What proxies in front of this node say of a request, and what it tells the origin in turn.

use http::header::{CACHE_CONTROL, CONTENT_LENGTH, EXPECT, FORWARDED, HOST, PRAGMA, TE, VIA};
use http::{HeaderMap, HeaderName, HeaderValue, Version};

use super::client::Client;
use crate::message::Settings;
use crate::message::forwarding::{
    OUR_VIA, OwnFields, PEER_HEADER, X_FORWARDED_FOR, X_FORWARDED_PROTO, X_REAL_IP, elements,
};
use crate::semantics::{self, CDN_LOOP};

/// What follows `X-Forwarded-` in fields that frameworks build URLs from. Only the key may speak
/// of those, or one client could have its own host stored in everybody's page.
const ABOUT_THE_URL: [&str; 9] = [
    "host", "port", "proto", "protocol", "scheme", "ssl", "server", "prefix", "uri",
];

/// How many fields are added to a client's, at most.
const ADDED: usize = 10;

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

/// The fields that the origin gets, but for `Host`: those of the client's that may pass and
/// are `wanted`, and this cache's own.
pub(super) fn forwarded_fields(
    client: &Client,
    settings: &Settings,
    wanted: impl Fn(&HeaderName) -> bool,
) -> HeaderMap {
    let theirs = &client.parts.headers;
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
    let address = client.address.to_string();
    let behind = (visitor != client.address).then(|| visitor.to_string());
    let real = behind.as_ref().unwrap_or(&address);
    let chain = elements(theirs, X_FORWARDED_FOR).take_while(|_| trusted);
    let mut own = OwnFields::new(&mut fields);
    own.set(
        X_FORWARDED_FOR,
        chain.flat_map(|hop| [hop, ", "]).chain([&*address]),
    );
    own.set(X_REAL_IP, [&**real]);
    // RFC 7239 section 6.
    let [open, close] = if visitor.is_ipv6() {
        ["\"[", "]\""]
    } else {
        [""; 2]
    };
    own.describe_key(&client.key, [open, real, close]);
    let via = match client.parts.version {
        Version::HTTP_10 => HeaderValue::from_static("1.0 treering"),
        Version::HTTP_2 => HeaderValue::from_static("2 treering"),
        _ => OUR_VIA,
    };
    fields.append(VIA, via);
    fields.append(CDN_LOOP, settings.loop_id.clone());
    fields
}

/// The fields of a request for the whole response, from those of the client's that are `wanted`.
pub(super) fn fill_fields(
    client: &Client,
    settings: &Settings,
    wanted: impl Fn(&HeaderName) -> bool,
) -> HeaderMap {
    let mut headers = forwarded_fields(client, settings, |name| {
        !semantics::is_condition(name) && name != CONTENT_LENGTH && wanted(name)
    });
    if !client.site.policy.client_reload {
        drop_reload_directives(&mut headers);
    }
    headers.extend(client.address_as_host().map(|host| (HOST, host.clone())));
    headers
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
fn drop_reload_directives(headers: &mut HeaderMap) {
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
