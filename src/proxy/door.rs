//! Requests that go no further than the door: those over a limit, and those sent on to HTTPS.

use std::net::IpAddr;
use std::time::Instant;

use http::header::LOCATION;
use http::uri::Authority;
use http::{Method, Request, Response, StatusCode};

use super::Proxy;
use super::client::Client;
use super::reply::Reply;
use crate::body::{Body, Upload};
use crate::message::{Detail, Failure, Report, Uncached, own_response};

/// How a request reached this node.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Arrival {
    /// The other end of the connection, or the client that its PROXY header names.
    pub address: IpAddr,
    pub is_tls: bool,
    /// This node's HTTPS port, if plain requests are to be sent there.
    pub redirect_to: Option<u16>,
}

impl Proxy {
    pub fn writes_title_case(&self) -> bool {
        self.settings.load().title_case
    }

    pub fn refuse(
        &self,
        request: &Request<Upload>,
        arrival: Arrival,
        failure: Failure,
    ) -> Response<Body> {
        let visit = self.begin_visit(request, arrival.address);
        self.send(Reply::failed(failure), Instant::now(), visit)
    }
}

pub(super) fn redirect(client: &Client, arrival: Arrival) -> Option<Reply> {
    let tls_port = arrival.redirect_to.filter(|_| !client.key.is_https())?;
    let (method, target) = (&client.parts.method, client.parts.uri.path_and_query()?);
    if method == "PURGE" || target == "*" || is_acme_challenge(target.path()) {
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
    let text = format!("{status}: This site uses HTTPS.\n");
    let mut response = own_response(status, "text/plain; charset=utf-8", text);
    let headers = response.headers_mut();
    headers.insert(LOCATION, location.try_into().ok()?);
    let report = Report::default().because(Detail::Uncached(Uncached::ToHttps));
    Some(Reply::new(response, report))
}

/// RFC 8555 section 8.3. A token is base64url, so no `..` leads out of the folder.
fn is_acme_challenge(path: &str) -> bool {
    let in_token = |byte: u8| byte.is_ascii_alphanumeric() || b"-_".contains(&byte);
    let token = path.strip_prefix("/.well-known/acme-challenge/");
    token.is_some_and(|token| token.bytes().all(in_token))
}
