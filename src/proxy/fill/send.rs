//! One exchange with the origin for a URL that may be cached.

use std::time::SystemTime;

use http::header::HOST;
use http::uri::PathAndQuery;
use http::{Request, Response, StatusCode};

use crate::body::Body;
use crate::message::forwarding::{host_of, readdress, tidy_response};
use crate::message::{CacheRequest, Failure, ShownHost};
use crate::semantics;

impl CacheRequest {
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
