//! Fields that concern a proxy as such: hop-by-hop ones, and loop detection.

use http::header::{
    CONNECTION, CONTENT_LENGTH, PROXY_AUTHENTICATE, PROXY_AUTHORIZATION, TE, TRANSFER_ENCODING,
    UPGRADE,
};
use http::{HeaderMap, HeaderName};

use super::syntax::{members, without_parameters};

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
    if !fields.keys().any(|name| HOP_BY_HOP.contains(name)) {
        return;
    }
    // `Transfer-Encoding` overrides a length, which must then not be passed on (RFC 9112 6.3).
    if fields.contains_key(TRANSFER_ENCODING) {
        fields.remove(CONTENT_LENGTH);
    }
    // `CDN-Loop` must survive every hop (RFC 8586 2), whatever a client says.
    let named: Vec<HeaderName> = members(fields, CONNECTION)
        .filter_map(|name| HeaderName::from_bytes(name).ok())
        .filter(|name| name != "cdn-loop" && fields.contains_key(name))
        .collect();
    for name in named.iter().chain(&HOP_BY_HOP) {
        fields.remove(name);
    }
}

/// Whether a list field has this member, in any letter case.
pub fn has_token(fields: &HeaderMap, name: HeaderName, token: &str) -> bool {
    members(fields, name).any(|member| member.eq_ignore_ascii_case(token.as_bytes()))
}

/// Whether a request has already passed through the CDN called `id` (RFC 8586).
pub fn cdn_loop_has(request: &HeaderMap, id: &str) -> bool {
    members(request, "cdn-loop")
        .any(|member| without_parameters(member).eq_ignore_ascii_case(id.as_bytes()))
}
