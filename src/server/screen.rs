//! The checks that a request must pass before the edge sees it.

use futures_util::future::Either;
use http::header::{CONNECTION, CONTENT_LENGTH, COOKIE, HOST, TRANSFER_ENCODING};
use http::{HeaderMap, HeaderValue, Request, Version};
use hyper::body::Incoming;

use super::Rejection;
use super::connection::Connection;
use crate::edge::{Arrival, Serving};
use crate::message::Failure;

/// hyper's own bound for HTTP/1. A higher one would cost every request an allocation.
const MOST_FIELDS: usize = 100;
/// More than a browser has open over HTTP/1.
const MANY_STREAMS: u32 = 8;

type Screened = Result<(), (Rejection, Failure)>;

impl Connection {
    /// The largest head that hyper reads. It is above the limit, so that a head which is merely
    /// too large gets an answer that says why, and a line in the log.
    pub fn parsed_head(&self) -> usize {
        let limits = &self.server.frontend.limits;
        2 * limits.request_head.max(limits.url)
    }

    /// Screens the request at once, before hyper can read on: see [`super::scanned`].
    pub fn answer(&self, mut request: Request<Incoming>) -> Serving<'_> {
        self.activity.requests.add(1);
        let screened = self.screen(&mut request);
        let request = self.upload(request);
        let edge = &self.server.edge;
        let Err((rejection, failure)) = screened else {
            let is_one_of_many = self.activity.open() > MANY_STREAMS;
            return edge.serve(
                request,
                Arrival {
                    is_one_of_many,
                    ..self.arrival
                },
            );
        };
        self.server.count(rejection);
        let mut response = edge.refuse(&request, self.arrival, failure);
        if request.version() != Version::HTTP_2 {
            self.activity.cut_short.set(true);
            let close = HeaderValue::from_static("close");
            response.headers_mut().insert(CONNECTION, close);
        }
        Either::Left(std::future::ready(response))
    }

    fn screen(&self, request: &mut Request<Incoming>) -> Screened {
        if request.version() == Version::HTTP_2 {
            join_cookies(request.headers_mut());
            adopt_authority(request)?;
        }
        let (limits, headers) = (&self.server.frontend.limits, request.headers());
        let target = request.uri().path_and_query();
        let url = target.map_or(0, |target| target.as_str().len());
        let mut size = url;
        let (mut lengths, mut codings, mut chunked) = (0, 0, false);
        for (name, value) in headers {
            size += name.as_str().len() + value.len() + ": \r\n".len();
            if name == CONTENT_LENGTH {
                lengths += 1;
            } else if name == TRANSFER_ENCODING {
                codings += 1;
                chunked = value.as_bytes().eq_ignore_ascii_case(b"chunked");
            }
        }
        let is_framed = match (lengths, codings) {
            (0 | 1, 0) => true,
            (0, 1) => chunked && self.activity.soundly_chunked.get(),
            _ => false,
        };
        if url > limits.url {
            Err((Rejection::UrlSize, Failure::UrlTooLong))
        } else if size > limits.request_head || headers.len() > MOST_FIELDS {
            Err((Rejection::HeadSize, Failure::HeadTooLarge))
        } else if !is_framed {
            Err((Rejection::Framing, Failure::BadFraming))
        } else {
            Ok(())
        }
    }
}

/// RFC 9113 section 8.2.3.
fn join_cookies(headers: &mut HeaderMap) {
    let crumbs = headers.get_all(COOKIE);
    if crumbs.iter().nth(1).is_some() {
        let crumbs: Vec<_> = crumbs.iter().map(HeaderValue::as_bytes).collect();
        if let Ok(cookie) = HeaderValue::try_from(crumbs.join(&b"; "[..])) {
            headers.insert(COOKIE, cookie);
        }
    }
}

/// RFC 9113 section 8.3.1: there is `:authority` or `Host`, and if both, they agree.
fn adopt_authority(request: &mut Request<Incoming>) -> Screened {
    const BAD: (Rejection, Failure) = (Rejection::Malformed, Failure::BadHost);
    let uri = request.uri();
    match (uri.authority(), request.headers().get(HOST)) {
        (None, None) => Err(BAD),
        (None, Some(_)) => Ok(()),
        (Some(authority), None) => {
            let host = HeaderValue::from_str(authority.as_str()).map_err(|_| BAD)?;
            request.headers_mut().insert(HOST, host);
            Ok(())
        }
        (Some(authority), Some(host)) => {
            let is_https = uri.scheme_str() == Some("https");
            let port: &[u8] = if is_https { b":443" } else { b":80" };
            let [authority, host] = [authority.as_str().as_bytes(), host.as_bytes()]
                .map(|name| name.strip_suffix(port).unwrap_or(name));
            let agree = authority.eq_ignore_ascii_case(host);
            agree.then_some(()).ok_or(BAD)
        }
    }
}
