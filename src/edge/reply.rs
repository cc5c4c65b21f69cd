//! Turning a whole response into what one client asked for: a 304, a range, a head, or all of it.

use std::time::Instant;

use http::header::{AGE, CONTENT_LENGTH, CONTENT_RANGE, CONTENT_TYPE, DATE, LOCATION, VARY};
use http::{HeaderMap, HeaderValue, Response, StatusCode};

use super::client::Client;
use super::compression::Form;
use super::multipart;
use crate::body::Body;
use crate::message::{Detail, Failure, Private, Report, Trail, Uncached};
use crate::semantics::{self, Key, Selection, Validators};
use crate::store::Head;

pub(super) struct Reply {
    pub response: Response<Body>,
    pub report: Report,
    pub trail: Trail,
    /// It is the origin's response to this client alone.
    pub is_private: bool,
}

impl Reply {
    pub fn new(response: Response<Body>, report: Report) -> Self {
        Self {
            response,
            report,
            trail: Trail::default(),
            is_private: false,
        }
    }

    pub fn failed(failure: Failure) -> Self {
        let response = failure.response();
        Self::new(response, Report::default().because(Detail::Failed(failure)))
    }

    /// For a response that the node makes itself, and that is no error.
    pub fn own(response: Response<Body>, reason: Uncached) -> Self {
        Self::new(
            response,
            Report::default().because(Detail::Uncached(reason)),
        )
    }

    /// Replaces fields that the origin sent to another client with those of its 304 to this one.
    pub fn add_own(&mut self, mut not_modified: HeaderMap) {
        if !not_modified.is_empty() {
            // These may describe a compressed form, or several ranges.
            for name in [CONTENT_TYPE, VARY] {
                not_modified.remove(name);
            }
            let headers = self.response.headers_mut();
            *headers = semantics::merge_304(headers, &not_modified);
        }
    }

    /// What `client` asked for of a shared response, whose head has these `headers` for clients, and
    /// whose body is in the given form.
    pub fn shared(
        client: &Client,
        (head, mut headers): (&Head, HeaderMap),
        (form, body): (Form, Body),
        report: Report,
        now: Instant,
    ) -> Self {
        form.describe(&mut headers);
        headers.insert(AGE, head.age(now).as_secs().min(1 << 31).into());
        let length = head.slices.map(|slices| slices.length).or(body.length());
        let whole = Whole {
            status: head.status,
            headers,
            length,
            body,
            is_selected: head.slices.is_some(),
        };
        let selection = client.select_shared(head, length, report.is_revalidated());
        Self::new(whole.shape(client, selection), report)
    }
}

/// A whole response, of which a client may want less.
struct Whole {
    status: StatusCode,
    headers: HeaderMap,
    length: Option<u64>,
    body: Body,
    /// Whether the body holds just the bytes that are wanted already.
    is_selected: bool,
}

impl Whole {
    /// Applies the client's `selection` and method.
    fn shape(self, client: &Client, selection: Selection) -> Response<Body> {
        let Self {
            mut status,
            mut headers,
            length,
            mut body,
            is_selected,
        } = self;
        let content_range = |headers: &mut HeaderMap, part: &str| {
            let range = format!("bytes {part}/{}", length.unwrap_or_default());
            headers.extend(HeaderValue::try_from(range).map(|range| (CONTENT_RANGE, range)));
        };
        match selection {
            Selection::Whole => {}
            Selection::NotModified => {
                status = StatusCode::NOT_MODIFIED;
                headers = semantics::not_modified_fields(&headers);
                body = Body::empty();
            }
            Selection::Part(range) => {
                status = StatusCode::PARTIAL_CONTENT;
                content_range(&mut headers, &format!("{}-{}", range.start, range.end - 1));
                if !is_selected {
                    body = body.part(range);
                }
            }
            Selection::Parts(ranges) => {
                status = StatusCode::PARTIAL_CONTENT;
                if !is_selected {
                    body = body.parts(&ranges);
                }
                let length = length.unwrap_or_default();
                body = multipart::frame(&mut headers, body, &ranges, length, rand::random());
            }
            Selection::Unsatisfiable => {
                status = StatusCode::RANGE_NOT_SATISFIABLE;
                let date = headers.remove(DATE).map(|date| (DATE, date));
                headers = date.into_iter().collect();
                content_range(&mut headers, "*");
                body = Body::empty();
            }
        }
        if client.is_head() {
            let has_length = !matches!(status, StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED);
            if let Some(length) = length.filter(|_| has_length) {
                headers.insert(CONTENT_LENGTH, length.into());
            }
            body = Body::empty();
        }
        let mut response = Response::new(body);
        *response.status_mut() = status;
        *response.headers_mut() = headers;
        finish_fields(client, response.headers_mut());
        response
    }
}

/// Only the origin may tell a client that its copy of a private response is current (RFC 9111
/// section 4.3.2), so the response to a fill is cut to the client's range, but never to a 304.
pub(super) fn private(client: &Client, private: Private) -> Response<Body> {
    let mut response = private.response;
    semantics::remove_plug_in_tags(response.headers_mut());
    if private.as_asked || !client.wants_less_than_whole() {
        finish_fields(client, response.headers_mut());
        return response;
    }
    let (mut parts, body) = response.into_parts();
    parts.headers.remove(CONTENT_LENGTH);
    let selection =
        match client.select(parts.status, &Validators::of(&parts.headers), body.length()) {
            Selection::NotModified => Selection::Whole,
            selection => selection,
        };
    let whole = Whole {
        status: parts.status,
        headers: parts.headers,
        length: body.length(),
        body,
        is_selected: false,
    };
    whole.shape(client, selection)
}

/// The edits that every response gets on its way to a client, and no stored copy has.
pub(super) fn finish_fields(client: &Client, headers: &mut HeaderMap) {
    client.site.rules.hide_tags(client.rules, headers);
    if !client.site.policy.dialects.is_empty() {
        semantics::dialects::hide_translation(headers);
    }
    map_location(client.host.as_ref(), &client.key, headers);
}

/// A client that named this node rather than a site must not be redirected past it.
fn map_location(host: Option<&HeaderValue>, key: &Key, headers: &mut HeaderMap) {
    if let Some(location) = headers.get_mut(LOCATION)
        && let Some(host) = host.map(HeaderValue::as_bytes)
        && semantics::names_a_node(host)
        && let Ok(stand_in) = key.authority().parse()
        && let Some(mapped) = semantics::map_location(location, &stand_in, host, key.is_https())
    {
        *location = mapped;
    }
}
