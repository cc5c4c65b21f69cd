//! Finds the parts of a request by which an origin could identify its user.

use std::sync::LazyLock;

use aho_corasick::AhoCorasick;
use http::header::{AUTHORIZATION, CACHE_CONTROL, COOKIE, HOST, PRAGMA, VIA};
use http::{HeaderMap, HeaderName};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::syntax::lines;

/// A field whose name contains one of these counts as a credential. A false match only turns off
/// heuristic freshness.
const CREDENTIAL_PARTS: [&str; 19] = [
    "account", "auth", "bearer", "cert", "cookie", "cred", "email", "identity", "jwt", "key",
    "login", "passw", "secret", "sess", "sign", "tenant", "ticket", "token", "user",
];
/// Too short to be looked for inside other words.
const CREDENTIAL_WORDS: [&[u8]; 6] = [b"hmac", b"otp", b"pass", b"sid", b"sig", b"uid"];
/// Prefixes of the field names that browsers send for every user.
const ORDINARY: [&str; 4] = ["accept", "sec-ch-", "sec-fetch-", "user-agent"];

/// Whether a request has `Cookie`, `Authorization`, or a field named like a key, token or session.
pub fn has_credentials(request: &HeaderMap) -> bool {
    request.keys().any(is_credential)
}

/// As [`has_credentials`], but for `Cookie`, which most visitors send without having signed in.
pub(super) fn has_credentials_beside_cookies(request: &HeaderMap) -> bool {
    let mut names = request.keys();
    names.any(|name| name != COOKIE && is_credential(name))
}

/// Whether a request seems to carry a signature, in its query or in `Authorization`.
pub fn is_signed(target: &str, request: &HeaderMap) -> bool {
    let (_, query) = target.split_once('?').unwrap_or_default();
    let mut names = query.split('&').filter_map(|pair| pair.split('=').next());
    let signs = |line: &[u8]| {
        let line = String::from_utf8_lossy(line).to_ascii_lowercase();
        line.starts_with("aws") || line.contains("signature")
    };
    names.any(|name| names_a_credential(&name.to_ascii_lowercase()))
        || lines(request, AUTHORIZATION).any(signs)
}

fn is_credential(name: &HeaderName) -> bool {
    let name = name.as_str();
    !is_common(name)
        && !ORDINARY.iter().any(|start| name.starts_with(start))
        && names_a_credential(name)
}

/// The names in nearly every request, which are not worth searching.
fn is_common(name: &str) -> bool {
    matches!(
        name,
        "cdn-loop"
            | "forwarded"
            | "host"
            | "referer"
            | "upgrade-insecure-requests"
            | "via"
            | "x-forwarded-for"
            | "x-forwarded-host"
            | "x-forwarded-port"
            | "x-forwarded-proto"
            | "x-real-ip"
    )
}

/// `name` is in lower case.
fn names_a_credential(name: &str) -> bool {
    static PARTS: LazyLock<AhoCorasick> =
        LazyLock::new(|| AhoCorasick::new(CREDENTIAL_PARTS).expect("the patterns are few"));
    let mut words = name
        .as_bytes()
        .split(|byte| matches!(byte, b'-' | b'_' | b'.'));
    PARTS.is_match(name) || words.any(|word| CREDENTIAL_WORDS.contains(&word))
}

/// Equal for two requests that an origin cannot tell apart, the visitor's address included.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Requester(u64);

impl Requester {
    pub fn of(request: &HeaderMap) -> Self {
        let fields = request.iter();
        let telling = fields.filter(|(name, _)| ![CACHE_CONTROL, HOST, PRAGMA, VIA].contains(name));
        let hashes = telling.map(|(name, value)| {
            xxh3_64_with_seed(value.as_bytes(), xxh3_64(name.as_str().as_bytes()))
        });
        // A sum, since the order of fields means nothing.
        Self(hashes.fold(0, u64::wrapping_add))
    }
}
