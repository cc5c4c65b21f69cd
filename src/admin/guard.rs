//! Who may use the API: whoever has the token or, if none is set, programs on this host.

use std::net::SocketAddr;
use std::sync::Arc;

use axum::extract::{ConnectInfo, Request, State};
use axum::http::header::{AUTHORIZATION, HOST, ORIGIN, WWW_AUTHENTICATE};
use axum::http::{HeaderMap, StatusCode};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use ring::digest::{SHA256, digest};

use super::{Admin, Refused};
use crate::semantics;

pub(super) async fn guard(
    State(admin): State<Arc<Admin>>,
    ConnectInfo(caller): ConnectInfo<SocketAddr>,
    request: Request,
    next: Next,
) -> Response {
    let headers = request.headers();
    match &admin.config.admin.token {
        Some(token) if has_token(headers, &token.0) => {}
        Some(_) => {
            let cause = "this route needs `Authorization: Bearer TOKEN` with the admin token";
            let refused = Refused(StatusCode::UNAUTHORIZED, cause.into());
            return ([(WWW_AUTHENTICATE, "Bearer")], refused).into_response();
        }
        None => {
            if let Err(cause) = is_local(caller, headers) {
                return Refused(StatusCode::FORBIDDEN, cause.into()).into_response();
            }
        }
    }
    next.run(request).await
}

fn has_token(headers: &HeaderMap, token: &str) -> bool {
    let credentials = headers
        .get(AUTHORIZATION)
        .and_then(|value| value.as_bytes().split_at_checked(7));
    credentials.is_some_and(|(scheme, offered)| {
        // Digests are compared, so the time taken says nothing about the token.
        let hash = |text| digest(&SHA256, text);
        scheme.eq_ignore_ascii_case(b"bearer ")
            && hash(offered.trim_ascii()).as_ref() == hash(token.as_bytes()).as_ref()
    })
}

/// Loopback is not enough: any web page can make a browser on this host call the API.
fn is_local(caller: SocketAddr, headers: &HeaderMap) -> Result<(), &'static str> {
    let host = headers.get(HOST).map(|host| host.as_bytes());
    let origin = headers.get(ORIGIN).map(|origin| origin.as_bytes());
    if !caller.ip().to_canonical().is_loopback() {
        Err(
            "without an admin token, the API answers loopback callers only; set TREERING_ADMIN_TOKEN",
        )
    } else if host.is_some_and(|host| !semantics::names_a_node(host)) {
        // DNS rebinding: a page's own host name resolves to this host.
        Err("without an admin token, the API must be addressed by IP address or as localhost")
    } else if origin.is_some_and(|origin| origin.strip_prefix(b"http://") != host) {
        Err("the API does not answer pages of other sites")
    } else {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_loopback_callers_are_local() {
        let local = |caller: &str| is_local(caller.parse().unwrap(), &HeaderMap::new()).is_ok();
        assert!(local("127.0.0.1:1") && local("[::1]:1") && local("[::ffff:127.0.0.1]:1"));
        assert!(!local("192.0.2.1:1") && !local("[2001:db8::1]:1"));
    }
}
