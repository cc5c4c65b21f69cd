//! Whether a response that was fetched under the stand-in host will do: see [`ShownHost`].

use http::header::{CONTENT_ENCODING, LOCATION, SET_COOKIE, VARY};
use http::{HeaderMap, HeaderValue, Response, StatusCode};

use crate::body::Body;
use crate::message::{CacheRequest, Content, ShownHost};
use crate::semantics;

/// Whether `content` would have been otherwise for the client's address, as far as it shows.
pub(super) async fn needs_own_host(request: &CacheRequest, content: &mut Content) -> bool {
    let (key, Some(address)) = (&request.key, request.address_as_host()) else {
        return false;
    };
    let refuses_the_stand_in = |status: StatusCode| match status.as_u16() {
        // A signature covers the host, and in a query it can have any name.
        400 | 401 | 403 if semantics::is_signed(request.target(), &request.headers) => true,
        401 | 403 => request.has_query(),
        // Lists of allowed hosts leave out the port.
        400 | 421 => !semantics::same_host_name(address.as_bytes(), key),
        _ => false,
    };
    match content {
        Content::Shared(shared) => {
            ShownHost::of(&shared.head) == ShownHost::Client
                || refuses_the_stand_in(shared.head.status)
        }
        Content::Private(private) if !private.response.status().is_server_error() => {
            let (status, headers) = (private.response.status(), private.response.headers());
            // A login by link would not work a second time.
            let is_a_login = request.has_query()
                && headers.contains_key(SET_COOKIE)
                && semantics::redirects_to_another_target(status, headers, key);
            !is_a_login
                && (semantics::redirects_to_an_address(status, headers, key)
                    || refuses_the_stand_in(status)
                    || mentions(&mut private.response, key.authority()).await)
        }
        _ => false,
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
