//! Requests whose `Host` is an address, such as `127.0.0.1:8080`, and so names no site.
//!
//! All such requests have one key, in which the origin's authority stands in for the address. So
//! nodes share a fetch whichever of them was asked, and a purge needs no list of addresses. A fetch
//! that others may share shows the origin the stand-in; any other request shows the client's own
//! address. If the answer to the stand-in will not do, it is fetched again under that address, and
//! stored with `Vary: Host`.

use http::header::{CONTENT_ENCODING, HOST, LOCATION, SET_COOKIE, VARY};
use http::{HeaderMap, HeaderValue, Response, StatusCode};

use super::client::Client;
use crate::body::Body;
use crate::message::ShownHost;
use crate::message::{CacheRequest, Content};
use crate::semantics;

impl Client {
    /// The address that it used as `Host`, if the origin is to hear of it. One that a rule or a
    /// certificate ties to a name would only refuse it.
    pub fn address_as_host(&self) -> Option<&HeaderValue> {
        let host = self.host.as_ref()?;
        let origin = self.site.origin.config();
        let goes_by_name = || {
            let is_named = !semantics::names_a_node(origin.authority.as_str().as_bytes());
            (origin.tls_name.is_some() && is_named)
                || self.site.rules.edits_request(self.rules, &HOST)
        };
        (semantics::names_a_node(host.as_bytes())
            && host != self.key.authority()
            && !goes_by_name())
        .then_some(host)
    }
}

impl CacheRequest {
    /// Whether what the origin gave for the stand-in would have been otherwise for the client's
    /// address, as far as it shows.
    pub async fn needs_own_host(&self, content: &mut Content) -> bool {
        let Some(address) = self.address_as_host() else {
            return false;
        };
        match content {
            Content::Shared(shared) => {
                ShownHost::of(&shared.head) == ShownHost::Client
                    || self.refuses_the_stand_in(shared.head.status, address)
            }
            Content::Private(private) if !private.response.status().is_server_error() => {
                let (status, response) = (private.response.status(), &mut private.response);
                // A login by link, which would not work a second time.
                if response.headers().contains_key(SET_COOKIE)
                    && semantics::redirects_to_another_target(status, response.headers(), &self.key)
                    && self.key.target().contains('?')
                {
                    return false;
                }
                semantics::redirects_to_an_address(status, response.headers(), &self.key)
                    || self.refuses_the_stand_in(status, address)
                    || mentions(response, self.key.authority()).await
            }
            _ => false,
        }
    }

    fn refuses_the_stand_in(&self, status: StatusCode, address: &HeaderValue) -> bool {
        match status.as_u16() {
            // A signature covers the host, and in a query it can have any name.
            400 | 401 | 403 if semantics::is_signed(self.key.target(), &self.headers) => true,
            401 | 403 => self.key.target().contains('?'),
            // Lists of allowed hosts leave out the port.
            400 | 421 => !semantics::same_host_name(address.as_bytes(), &self.key),
            _ => false,
        }
    }
}

/// Marks a response as made for one `Host`.
pub(super) fn vary_by_host(response: &mut HeaderMap) {
    if !semantics::has_token(response, VARY, "host") {
        response.append(VARY, HeaderValue::from_static("Host"));
    }
}

/// Whether `authority` is in the response, but for the start of `Location`, which is mapped anyway.
/// Only a small body of known length is searched, since any other may be slow in coming.
async fn mentions(response: &mut Response<Body>, authority: &str) -> bool {
    let spellings = [authority.to_owned(), authority.replace(':', "%3A")];
    let is_in = |text: &[u8]| {
        let mut spellings = spellings.iter();
        spellings.any(|spelling| memchr::memmem::find(text, spelling.as_bytes()).is_some())
    };
    let in_a_field = response.headers().iter().any(|(name, value)| {
        let query = || value.as_bytes().splitn(2, |&byte| byte == b'?').nth(1);
        match name == LOCATION {
            true => query().is_some_and(is_in),
            false => is_in(value.as_bytes()),
        }
    });
    let is_readable =
        response.body().length().is_some() && !response.headers().contains_key(CONTENT_ENCODING);
    in_a_field || (is_readable && (response.body_mut().gather().await).is_some_and(|it| is_in(it)))
}
