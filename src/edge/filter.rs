//! Checks that may answer a request before the cache sees it.
//!
//! A filter shapes no stored copy, so it stays out of a site's digest.

use http::header::LOCATION;
use http::uri::Authority;
use http::{Method, Response, StatusCode};

use super::client::Client;
use super::reply::Reply;
use crate::body::Body;
use crate::message::{Uncached, own_response};
use crate::site::Answer;

pub(crate) enum Filter {
    /// Redirects plain requests to this node's HTTPS port.
    ToHttps { port: u16 },
    /// A site's rules that deny or redirect.
    Rules,
}

impl Filter {
    /// `None` if the request is to go on.
    pub(super) fn apply(&self, client: &Client) -> Option<Reply> {
        match *self {
            Self::ToHttps { port } if !client.key.is_https() => to_https(client, port),
            Self::ToHttps { .. } => None,
            Self::Rules => by_rule(client, client.answer.as_deref()?),
        }
    }
}

fn by_rule(client: &Client, answer: &Answer) -> Option<Reply> {
    match answer {
        Answer::Deny => {
            let response = page(StatusCode::FORBIDDEN, "This request is not allowed.");
            Some(Reply::own(response, Uncached::Denied))
        }
        // A purge's sender would take a redirect for success.
        Answer::Redirect(..) if super::purge::is_purge(&client.parts.method) => None,
        Answer::Redirect(location, status) => {
            let mut response = page(*status, "This page is elsewhere.");
            response
                .headers_mut()
                .insert(LOCATION, location.try_into().ok()?);
            Some(Reply::own(response, Uncached::Redirect))
        }
    }
}

fn page(status: StatusCode, text: &str) -> Response<Body> {
    own_response(
        status,
        "text/plain; charset=utf-8",
        format!("{status}: {text}\n"),
    )
}

fn to_https(client: &Client, tls_port: u16) -> Option<Reply> {
    let (method, target) = (&client.parts.method, client.parts.uri.path_and_query()?);
    if super::purge::is_purge(method) || target == "*" || is_acme_challenge(target.path()) {
        return None;
    }
    let host = client.host.as_ref().map(|host| host.as_bytes());
    let host = host.filter(|host| !host.is_empty());
    let host = Authority::try_from(host.unwrap_or(client.key.authority().as_bytes())).ok()?;
    // A client that reached port 80 will find 443, whichever ports those are mapped to here.
    let location = match host.port_u16() {
        Some(port) if port != 80 && tls_port != 443 => {
            format!("https://{}:{tls_port}{target}", host.host())
        }
        _ => format!("https://{}{target}", host.host()),
    };
    // Clients may repeat a POST as a GET after 301, and old ones do not know 308.
    let status = match *method {
        Method::GET | Method::HEAD => StatusCode::MOVED_PERMANENTLY,
        _ => StatusCode::PERMANENT_REDIRECT,
    };
    let mut response = page(status, "This site uses HTTPS.");
    let headers = response.headers_mut();
    headers.insert(LOCATION, location.try_into().ok()?);
    Some(Reply::own(response, Uncached::ToHttps))
}

/// RFC 8555 section 8.3. A token is base64url, so no `..` leads out of the folder.
fn is_acme_challenge(path: &str) -> bool {
    let in_token = |byte: u8| byte.is_ascii_alphanumeric() || b"-_".contains(&byte);
    let token = path.strip_prefix("/.well-known/acme-challenge/");
    token.is_some_and(|token| token.bytes().all(in_token))
}
