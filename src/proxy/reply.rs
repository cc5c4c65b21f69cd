//! Turning an answer into what one client asked for: a 304, a range, a head, or all of it.

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use http::header::{AGE, CACHE_CONTROL, CONTENT_LENGTH, CONTENT_RANGE, CONTENT_TYPE, DATE};
use http::header::{LOCATION, RETRY_AFTER};
use http::{HeaderMap, HeaderValue, Response, StatusCode};

use super::Proxy;
use super::ask::{Above, Answer, Ask, Content};
use super::client::Client;
use super::compression::Form;
use super::report::{CACHE_STATUS, Detail, Failure, Report, Uncached};
use crate::access_log::Visit;
use crate::body::Body;
use crate::metrics::Label;
use crate::semantics::{self, Key, Selection, Slices, Validators};
use crate::store::Head;

/// A range further than this into a body that will not be stored is cheaper to ask for anew.
const WORTH_SKIPPING: u64 = 1024 * 1024;

pub(super) struct Reply {
    pub response: Response<Body>,
    pub report: Report,
    pub above: Above,
}

impl Reply {
    pub fn new(response: Response<Body>, report: Report) -> Self {
        Self {
            response,
            report,
            above: Above::default(),
        }
    }

    pub fn failed(failure: Failure) -> Self {
        let (status, explanation) = failure.explain();
        let mut response = own_response(
            status,
            "text/plain; charset=utf-8",
            format!("{status}: {explanation}\n"),
        );
        if status == StatusCode::SERVICE_UNAVAILABLE {
            response
                .headers_mut()
                .insert(RETRY_AFTER, HeaderValue::from_static("1"));
        }
        Self::new(response, Report::default().because(Detail::Failed(failure)))
    }
}

/// A response that the cache makes itself.
pub(super) fn own_response(status: StatusCode, kind: &'static str, text: String) -> Response<Body> {
    let mut response = Response::new(Bytes::from(text).into());
    *response.status_mut() = status;
    let headers = response.headers_mut();
    headers.insert(CONTENT_TYPE, HeaderValue::from_static(kind));
    headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response
}

impl Proxy {
    /// Fails, with the reason, where the client is better served by the origin itself.
    pub(super) fn reply_with(
        self: &Arc<Self>,
        client: &Client,
        ask: &Ask,
        answer: Answer,
    ) -> Result<Reply, Uncached> {
        let Answer {
            content,
            mut report,
            above,
        } = answer;
        let wasteful = |status, validators: &Validators, body: &Body| {
            let selection = select(client, status, validators, body.length());
            match (report.detail, selection) {
                (Some(Detail::Uncached(reason)), Selection::Part(range))
                    if range.start > WORTH_SKIPPING =>
                {
                    Err(reason)
                }
                _ => Ok(()),
            }
        };
        let response = match content {
            Content::Shared(shared) => {
                let (head, now) = (&shared.head, Instant::now());
                wasteful(head.status, &head.validators, &shared.body)?;
                report.ttl = Some(head.ttl(now));
                let body = self.reform(client, ask, head, shared.body);
                let mut response = self.reply_from(client, head, body, report, now).response;
                for (name, value) in &shared.personal {
                    response.headers_mut().append(name, value.clone());
                }
                response
            }
            Content::Private(response, _) => {
                let (mut parts, body) = response.into_parts();
                let validators = match client.wants_less_than_whole() {
                    true => Validators::of(&parts.headers),
                    false => Validators::default(),
                };
                wasteful(parts.status, &validators, &body)?;
                parts.headers.remove(CONTENT_LENGTH);
                self.shape(client, parts.status, parts.headers, &validators, body, None)
            }
            Content::Withheld(withheld) => return Err(Uncached::Response(withheld.refusal)),
            Content::Failed(failure) => Reply::failed(failure).response,
        };
        Ok(Reply {
            response,
            report,
            above,
        })
    }

    pub(super) fn reply_from(
        &self,
        client: &Client,
        head: &Head,
        (form, body): (Form, Body),
        report: Report,
        now: Instant,
    ) -> Reply {
        let mut headers = head.fields.to_map();
        form.describe(&mut headers);
        headers.insert(AGE, head.age(now).as_secs().min(1 << 31).into());
        Reply::new(
            self.shape(
                client,
                head.status,
                headers,
                &head.validators,
                body,
                head.slices,
            ),
            report,
        )
    }

    /// Applies the client's conditions, range and method to a whole response. With `slices`, the
    /// body holds just the bytes that are wanted already.
    fn shape(
        &self,
        client: &Client,
        mut status: StatusCode,
        mut headers: HeaderMap,
        validators: &Validators,
        mut body: Body,
        slices: Option<Slices>,
    ) -> Response<Body> {
        let length = slices.map(|slices| slices.length).or(body.length());
        let content_range = |headers: &mut HeaderMap, part: &str| {
            let range = format!("bytes {part}/{}", length.unwrap_or_default());
            headers.extend(HeaderValue::try_from(range).map(|range| (CONTENT_RANGE, range)));
        };
        match select(client, status, validators, length) {
            Selection::Whole => {}
            Selection::NotModified => {
                status = StatusCode::NOT_MODIFIED;
                headers = semantics::not_modified_fields(&headers);
                body = Body::empty();
            }
            Selection::Part(range) => {
                status = StatusCode::PARTIAL_CONTENT;
                content_range(&mut headers, &format!("{}-{}", range.start, range.end - 1));
                if slices.is_none() {
                    body = body.part(range);
                }
            }
            Selection::Unsatisfiable => {
                status = StatusCode::RANGE_NOT_SATISFIABLE;
                headers = headers
                    .remove(DATE)
                    .map(|date| (DATE, date))
                    .into_iter()
                    .collect();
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
        map_location(client.host.as_ref(), &client.key, response.headers_mut());
        response
    }

    /// The last step of every client's request: sign it, count it, and log it.
    pub(super) fn send(
        &self,
        reply: Reply,
        began: Instant,
        visit: Option<Box<Visit>>,
    ) -> Response<Body> {
        let Reply {
            mut response,
            report,
            above,
        } = reply;
        if let Some(status) = self.signature.header(&above.entries, &report) {
            response.headers_mut().append(CACHE_STATUS, status);
        }
        self.instruments
            .count_client(&report, response.status(), began.elapsed());
        let response = response.map(|body| body.counted(&self.instruments.client_bytes));
        match visit {
            Some(visit) => visit.follow(response, report.outcome().as_str()),
            None => response,
        }
    }
}

/// A client that named this node rather than a site must not be redirected past it.
pub(super) fn map_location(host: Option<&HeaderValue>, key: &Key, headers: &mut HeaderMap) {
    if let Some(location) = headers.get_mut(LOCATION)
        && let Some(host) = host.map(HeaderValue::as_bytes)
        && semantics::names_a_node(host)
        && let Ok(stand_in) = key.authority().parse()
        && let Some(mapped) = semantics::map_location(location, &stand_in, host, key.is_https())
    {
        *location = mapped;
    }
}

fn select(
    client: &Client,
    status: StatusCode,
    validators: &Validators,
    length: Option<u64>,
) -> Selection {
    semantics::select(
        &client.parts.headers,
        status,
        validators,
        length,
        client.is_head(),
    )
}
