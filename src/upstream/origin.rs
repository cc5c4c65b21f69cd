//! One exchange with the origin for a URL that may be cached, under its site's rules.

use std::time::SystemTime;

use http::header::HOST;
use http::{Request, Response, StatusCode};

use crate::body::Body;
use crate::message::forwarding::{host_of, readdress, tidy_response};
use crate::message::{CacheRequest, Failure, ShownHost};
use crate::origin::Lane;
use crate::peer::Peers;
use crate::peer::detour::ThroughPeer;
use crate::semantics;

/// See [`crate::cache::Upstream::send`].
pub(super) async fn send(
    peers: &Peers,
    request: &CacheRequest,
    lane: Lane,
    shown: ShownHost,
    shape: impl Fn(&mut Request<Body>),
) -> Result<Response<Body>, Failure> {
    let CacheRequest { key, site, .. } = request;
    let address = (request.address_as_host()).filter(|_| shown == ShownHost::Client);
    let target = site.origin_target(request.rules, request.target())?;
    let host = host_of(key)?;
    let make = || {
        let mut sent = Request::new(Body::empty());
        *sent.uri_mut() = target.clone().into();
        let headers = sent.headers_mut();
        *headers = request.headers.clone();
        headers.insert(HOST, host.clone());
        if let Some(address) = address {
            readdress(headers, key, address);
        }
        shape(&mut sent);
        site.rules.edit_request(request.rules, sent.headers_mut());
        sent
    };
    let origin = &site.origin;
    let detour = ThroughPeer { peers, key, origin };
    let mut response = origin.send(lane, request.endpoint(), &detour, make).await?;
    tidy_response(&mut response);
    // An error must not get the lifetime that was meant for the page.
    let is_error = response.status() >= StatusCode::BAD_REQUEST;
    let headers = response.headers_mut();
    site.translate(key, headers);
    site.rules.screen_response(request.rules, headers);
    site.rules.edit_response(request.rules, headers, |fields| {
        let (policy, received) = (request.policy(), SystemTime::now());
        is_error || semantics::is_personal(&policy, &request.headers, fields, received)
    });
    Ok(response)
}
