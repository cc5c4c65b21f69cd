//! Connection-based authentication, such as NTLM and Negotiate (RFC 4559 section 6).
//!
//! The origin attributes every later request on such a connection to the same user. So the
//! connection never enters the pool: it stays with the client's own connection, or is closed after
//! one exchange.

use std::sync::{Arc, Weak};

use http::header::{AUTHORIZATION, PROXY_AUTHENTICATE, PROXY_AUTHORIZATION, WWW_AUTHENTICATE};
use http::{HeaderMap, HeaderName};
use parking_lot::Mutex;

use super::Origin;
use super::connection::Connection;
use super::pool::Pool;

/// How the names of such schemes begin: `nego` covers Negotiate, Nego2 and NegoEx.
const SCHEMES: [&str; 10] = [
    "ntlm", "nego", "spnego", "kerberos", "gss", "credssp", "pku2u", "sasl", "dpa", "msn",
];
/// "NTLMSSP" in base64, which begins every NTLM message under whatever scheme.
const NTLM_MESSAGE: &[u8] = b"TlRMTVNTU";
/// With it, a server says that the connection stays signed in (Microsoft's MS-N2HT).
const PERSISTENT_AUTH: HeaderName = HeaderName::from_static("persistent-auth");

/// Whether a request could sign in the connection that carries it.
pub(crate) fn signs_in(request: &HeaderMap) -> bool {
    names_a_scheme(request, [AUTHORIZATION, PROXY_AUTHORIZATION])
}

/// Whether a response shows that the origin may have tied its connection to one visitor.
pub(super) fn claims_connection(response: &HeaderMap) -> bool {
    names_a_scheme(response, [WWW_AUTHENTICATE, PROXY_AUTHENTICATE])
        || response.contains_key(PERSISTENT_AUTH)
}

/// Parses as loosely as any server might: a false match costs only a connection.
fn names_a_scheme(fields: &HeaderMap, names: [HeaderName; 2]) -> bool {
    if !names.iter().any(|name| fields.contains_key(name)) {
        return false;
    }
    let lines = names.iter().flat_map(|name| fields.get_all(name));
    let mut members = lines.flat_map(|line| line.as_bytes().split(|&byte| byte == b','));
    members.any(|member| {
        let words = member.split(|byte| b" \t\"".contains(byte));
        let mut words = words.filter(|word| !word.is_empty());
        let scheme = words.next().unwrap_or_default();
        let begins = |name: &&str| {
            let start = scheme.get(..name.len());
            start.is_some_and(|start| start.eq_ignore_ascii_case(name.as_bytes()))
        };
        SCHEMES.iter().any(begins) || words.any(|word| word.starts_with(NTLM_MESSAGE))
    })
}

/// The origin connection that one client connection has signed in. It closes with the last clone.
///
/// A request that has this among its extensions is sent on that connection.
#[derive(Clone, Default)]
pub(crate) struct Affinity(Arc<Mutex<Bound>>);

#[derive(Default)]
struct Bound {
    /// Identifies the origin. Only one is remembered, so a client holds at most one connection.
    pool: Weak<Pool>,
    idle: Option<Connection>,
}

impl Affinity {
    pub fn is_bound_to(&self, origin: &Origin) -> bool {
        self.0.lock().is_for(&origin.pool)
    }

    /// Binds the client to the origin of `pool`, and takes the connection that it has there.
    pub(super) fn take(&self, pool: &Arc<Pool>) -> Option<Connection> {
        let mut bound = self.0.lock();
        let idle = bound.idle.take().filter(|_| bound.is_for(pool));
        bound.pool = Arc::downgrade(pool);
        idle
    }

    pub(super) fn put_back(&self, pool: &Arc<Pool>, connection: Connection) {
        let mut bound = self.0.lock();
        if bound.is_for(pool) {
            bound.idle = Some(connection);
        }
    }
}

impl Bound {
    fn is_for(&self, pool: &Arc<Pool>) -> bool {
        std::ptr::eq(self.pool.as_ptr(), Arc::as_ptr(pool))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn schemes_are_known_in_any_spelling_and_others_are_left_alone() {
        for (value, expected) in [
            ("NTLM abc", true),
            ("nTlM\tabc", true),
            ("NTLMabc", true),
            ("\"Negotiate\" abc", true),
            ("Nego2 abc", true),
            ("Kerberos abc", true),
            ("Basic abc, NTLM abc", true),
            ("Custom TlRMTVNTUAABAAAA", true),
            ("Basic bnRsbQ==", false),
            ("Bearer ntlm", false),
            ("Digest username=\"negotiate\", realm=\"ntlm\"", false),
            ("", false),
        ] {
            let mut fields = HeaderMap::new();
            fields.append(AUTHORIZATION, "Bearer first".parse().unwrap());
            fields.append(AUTHORIZATION, value.parse().unwrap());
            assert_eq!(signs_in(&fields), expected, "{value}");
        }
    }
}
