//! A private S3 bucket as an origin: all that a client can do with our keys is read one object.
//!
//! The signed request is built anew from the method, the path and a few headers. The layers above
//! never see its `Authorization`, so the response is cached like that to the client's own request.

use std::time::SystemTime;

use http::header::{
    ALLOW, CONTENT_LENGTH, CONTENT_RANGE, CONTENT_TYPE, ETAG, IF_MATCH, IF_MODIFIED_SINCE,
    IF_NONE_MATCH, IF_RANGE, IF_UNMODIFIED_SINCE, RANGE, RETRY_AFTER,
};
use http::{HeaderName, HeaderValue, Method, Request, Response, StatusCode};
use http_body_util::{BodyExt, Limited};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};

use super::sigv4;
use crate::body::Body;
use crate::config;
use crate::semantics::CDN_LOOP;

const FORWARDED: [HeaderName; 7] = [
    RANGE,
    IF_RANGE,
    IF_MATCH,
    IF_NONE_MATCH,
    IF_MODIFIED_SINCE,
    IF_UNMODIFIED_SINCE,
    CDN_LOOP,
];

/// SigV4 allows one spelling of a path. It escapes `+`, which S3 would read as a space.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~')
    .remove(b'/');

/// A key has at most 1,024 bytes, and the bucket's name may come before it.
const LONGEST_PATH: usize = 2 << 10;
const LONGEST_ERROR: usize = 64 << 10;

/// S3's codes for a fault in this node's keys, region or clock.
const OUR_FAULTS: [&str; 7] = [
    "AuthorizationHeaderMalformed",
    "ExpiredToken",
    "InvalidAccessKeyId",
    "InvalidToken",
    "RequestTimeTooSkewed",
    "SignatureDoesNotMatch",
    "TokenRefreshRequired",
];

/// The response to a request that must not reach the bucket.
pub(super) fn refusal(request: &Request<Body>) -> Option<Response<Body>> {
    if !matches!(*request.method(), Method::GET | Method::HEAD) {
        let mut response = page(StatusCode::METHOD_NOT_ALLOWED);
        let allowed = HeaderValue::from_static("GET, HEAD");
        response.headers_mut().insert(ALLOW, allowed);
        return Some(response);
    }
    (!names_an_object(request.uri().path())).then(|| page(StatusCode::NOT_FOUND))
}

/// Some servers tidy a path first, and would take `//` or `/a/..` for the bucket itself.
fn names_an_object(path: &str) -> bool {
    let is_name = |segment: &str| !matches!(segment, "" | "." | "..");
    percent_decode_str(path).decode_utf8().is_ok_and(|path| {
        let key = path.strip_prefix('/').unwrap_or_default();
        path.len() <= LONGEST_PATH && key.split('/').all(is_name) && !key.contains(char::is_control)
    })
}

/// What `origin` gets for `request`: the same, unless it is a bucket.
pub(super) fn sign(
    origin: &config::Origin,
    request: Request<Body>,
    now: impl FnOnce() -> SystemTime,
) -> Request<Body> {
    let Some(bucket) = &origin.bucket else {
        return request;
    };
    let path: Vec<_> = percent_decode_str(request.uri().path()).collect();
    let path = percent_encode(&path, ESCAPED).to_string();
    let time = sigv4::timestamp(now());
    let mut own = vec![
        ("host", origin.authority.as_str()),
        ("x-amz-content-sha256", sigv4::EMPTY_BODY),
        ("x-amz-date", &time),
    ];
    let token = bucket.session_token.as_ref();
    own.extend(token.map(|token| ("x-amz-security-token", token.0.as_str())));
    let authorization = sigv4::authorization(bucket, &time, request.method().as_str(), &path, &own);
    own.push(("authorization", &authorization));

    let mut signed = Request::new(Body::empty());
    *signed.method_mut() = request.method().clone();
    *signed.uri_mut() = path.parse().expect("it is escaped, and short enough");
    let headers = signed.headers_mut();
    for (name, value) in own {
        let value = value.try_into().expect("settings are checked to be ASCII");
        headers.insert(name, value);
    }
    for (name, value) in request.headers() {
        if FORWARDED.contains(name) {
            headers.append(name, value.clone());
        }
    }
    signed
}

/// Lets only an object through. S3's error pages quote the key's id and the session token, so they
/// are replaced. `Err` says what the operator must mend.
pub(super) async fn screen(mut response: Response<Body>) -> Result<Response<Body>, String> {
    let status = response.status();
    // Every object has an entity tag, and no listing has.
    if status.is_success() && !response.headers().contains_key(ETAG) {
        return Ok(page(StatusCode::NOT_FOUND));
    } else if status.is_success() || status == StatusCode::NOT_MODIFIED {
        let headers = response.headers_mut();
        let is_internal = |name: &&HeaderName| name.as_str().starts_with("x-amz-");
        let internal: Vec<_> = headers.keys().filter(is_internal).cloned().collect();
        for name in internal {
            headers.remove(name);
        }
        return Ok(response);
    } else if status.is_redirection() {
        return Err(format!(
            "the bucket answered {status}; is this its region's endpoint?"
        ));
    }
    let (head, body) = response.into_parts();
    let text = Limited::new(body, LONGEST_ERROR).collect().await;
    let text = text.map(|text| text.to_bytes()).unwrap_or_default();
    let text = String::from_utf8_lossy(&text);
    let is_stated = |code: &&str| text.contains(&format!("<Code>{code}</Code>"));
    if let Some(code) = OUR_FAULTS.into_iter().find(is_stated) {
        return Err(format!("the bucket refused the signature: {code}"));
    }
    let mut response = page(status);
    for name in [CONTENT_RANGE, RETRY_AFTER] {
        if let Some(value) = head.headers.get(&name) {
            response.headers_mut().insert(name, value.clone());
        }
    }
    Ok(response)
}

/// Whether it has a status that comes with one of [`OUR_FAULTS`].
pub(super) fn is_denial(response: &Response<Body>) -> bool {
    [StatusCode::BAD_REQUEST, StatusCode::FORBIDDEN].contains(&response.status())
}

/// A GET for as little as can be of the object that `request` names.
pub(super) fn for_first_byte(mut request: Request<Body>) -> Request<Body> {
    *request.method_mut() = Method::GET;
    (request.headers_mut()).insert(RANGE, HeaderValue::from_static("bytes=0-0"));
    request
}

fn page(status: StatusCode) -> Response<Body> {
    let text = bytes::Bytes::from(format!("{status}\n"));
    let length = text.len().into();
    let mut response = Response::new(Body::from(text));
    *response.status_mut() = status;
    let headers = response.headers_mut();
    headers.insert(CONTENT_TYPE, HeaderValue::from_static("text/plain"));
    headers.insert(CONTENT_LENGTH, length);
    response
}
