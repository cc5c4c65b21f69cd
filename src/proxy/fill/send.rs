//! One exchange with the origin for a URL that may be cached.

use std::time::SystemTime;

use http::header::{DATE, HOST, VIA};
use http::uri::PathAndQuery;
use http::{HeaderValue, Request, Response, StatusCode};

use crate::body::Body;
use crate::proxy::ask::Ask;
use crate::proxy::by_address::ShownHost;
use crate::proxy::forwarding::readdress;
use crate::proxy::report::Failure;
use crate::proxy::wire::PEER_HEADER;
use crate::semantics::{self, Key};

pub(in crate::proxy) const OUR_VIA: HeaderValue = HeaderValue::from_static("1.1 treering");

impl Ask {
    /// Asks its site's origin with a GET for the whole response, as changed by `shape`.
    pub async fn send(
        &self,
        shown: ShownHost,
        shape: impl Fn(&mut Request<Body>),
    ) -> Result<Response<Body>, Failure> {
        let (rules, host) = (&self.site.rules, host_of(&self.key)?);
        let address = self
            .address_as_host()
            .filter(|_| shown == ShownHost::Client);
        let target = PathAndQuery::try_from(self.key.target()).map_err(|_| Failure::BadHost)?;
        let request = || {
            let mut request = Request::new(Body::empty());
            *request.uri_mut() = target.clone().into();
            let headers = request.headers_mut();
            *headers = semantics::with_room(&self.headers, 1);
            headers.insert(HOST, host.clone());
            if let Some(address) = address {
                readdress(headers, &self.key, address);
            }
            shape(&mut request);
            rules.edit_request(self.rules, request.headers_mut());
            request
        };
        let mut response = self.site.origin.send(request).await?;
        tidy_response(&mut response);
        // An error must not get the lifetime that was meant for the page.
        let is_error = response.status() >= StatusCode::BAD_REQUEST;
        let headers = response.headers_mut();
        rules.screen_response(self.rules, headers);
        rules.edit_response(self.rules, headers, |response| {
            is_error
                || semantics::is_personal(
                    &self.policy(),
                    &self.headers,
                    response,
                    SystemTime::now(),
                )
        });
        Ok(response)
    }
}

pub(in crate::proxy) fn host_of(key: &Key) -> Result<HeaderValue, Failure> {
    HeaderValue::from_str(key.authority()).map_err(|_| Failure::BadHost)
}

/// Readies an origin's response to be passed on.
pub(in crate::proxy) fn tidy_response(response: &mut Response<Body>) {
    *response.version_mut() = http::Version::HTTP_11;
    let headers = response.headers_mut();
    semantics::strip_hop_by_hop(headers);
    headers.remove(PEER_HEADER);
    headers.append(VIA, OUR_VIA);
    // RFC 9110 section 6.6.1.
    if !headers.contains_key(DATE)
        && let Ok(date) = HeaderValue::try_from(httpdate::fmt_http_date(SystemTime::now()))
    {
        headers.insert(DATE, date);
    }
}
