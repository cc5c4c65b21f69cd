//! Fields that concern a proxy as such: hop-by-hop ones, and loop detection.

use std::collections::HashSet;

use http::header::{
    CONNECTION, CONTENT_LENGTH, PROXY_AUTHENTICATE, PROXY_AUTHORIZATION, TE, TRANSFER_ENCODING,
    UPGRADE,
};
use http::{HeaderMap, HeaderName};

use super::syntax::{members, without_parameters};

pub const CDN_LOOP: HeaderName = HeaderName::from_static("cdn-loop");

/// RFC 9110 7.6.1 and RFC 9111 3.1. `Trailer` and `Proxy-Status` are end to end.
static HOP_BY_HOP: [HeaderName; 9] = [
    CONNECTION,
    HeaderName::from_static("keep-alive"),
    PROXY_AUTHENTICATE,
    HeaderName::from_static("proxy-authentication-info"),
    PROXY_AUTHORIZATION,
    HeaderName::from_static("proxy-connection"),
    TE,
    TRANSFER_ENCODING,
    UPGRADE,
];

/// Removes the fields that concern one connection, which are neither forwarded nor stored.
pub fn strip_hop_by_hop(fields: &mut HeaderMap) {
    let names = fields.keys().filter(hop_by_hop(fields));
    for name in names.cloned().collect::<Vec<_>>() {
        fields.remove(name);
    }
}

/// Tells which of `fields` concern one connection.
pub fn hop_by_hop(fields: &HeaderMap) -> impl Fn(&&HeaderName) -> bool + use<> {
    // `CDN-Loop` must survive every hop (RFC 8586 2), whatever a client says.
    let mut named: HashSet<HeaderName> = members(fields, CONNECTION)
        .filter(|name| !name.eq_ignore_ascii_case(b"keep-alive"))
        .filter_map(|name| HeaderName::from_bytes(name).ok())
        .filter(|name| name != CDN_LOOP && fields.contains_key(name))
        .collect();
    // `Transfer-Encoding` overrides a length, which must then not be passed on (RFC 9112 6.3).
    named.extend(
        fields
            .contains_key(TRANSFER_ENCODING)
            .then_some(CONTENT_LENGTH),
    );
    move |name| HOP_BY_HOP.contains(name) || named.contains(*name)
}

/// Whether a list field has this member, in any letter case.
pub fn has_token(fields: &HeaderMap, name: HeaderName, token: &str) -> bool {
    members(fields, name).any(|member| member.eq_ignore_ascii_case(token.as_bytes()))
}

/// Whether a request has already passed through the CDN called `id` (RFC 8586).
pub fn cdn_loop_has(request: &HeaderMap, id: &str) -> bool {
    members(request, CDN_LOOP)
        .any(|member| without_parameters(member).eq_ignore_ascii_case(id.as_bytes()))
}
