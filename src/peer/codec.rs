//! A [`CacheResponse`] as it crosses a link, in both directions.

use std::sync::Arc;
use std::time::{Duration, Instant};

use http::header::CONTENT_LENGTH;
use http::{HeaderMap, Response, StatusCode, Version};
use http_body::Body as _;

use super::wire::{Kind, QueryResult};
use crate::body::Body;
use crate::message::{
    CacheRequest, CacheResponse, Content, Detail, Private, Report, Shared, StaleReason, Trail,
    take_fields,
};
use crate::store::invalidation::Epoch;
use crate::store::{BodyId, Head, Provenance, Stored};

/// The body is left out if it is the one that the peer `has`.
pub(crate) fn encode(
    content: Content,
    has: Option<BodyId>,
    now: Instant,
) -> (Kind, Response<Body>) {
    let (kind, mut headers, body) = match content {
        Content::Shared(shared) => {
            let head = &shared.head;
            let mut headers = head.fields.to_map();
            for (name, value) in &shared.personal {
                headers.append(name, value.clone());
            }
            let kind = Kind::Shared {
                status: head.status.as_u16(),
                terms: head.terms(),
                age_micros: head.age(now).as_micros().try_into().unwrap_or(u64::MAX),
                body: head.body_id,
                personal: shared.personal.keys().map(ToString::to_string).collect(),
                stale_reason: shared.stale_reason,
                slices: head.slices,
            };
            let body = Some(shared.body).filter(|_| has != Some(head.body_id));
            (kind, headers, body.unwrap_or_else(Body::empty))
        }
        Content::Private(private) => {
            let (parts, body) = private.response.into_parts();
            let length = (parts.headers.get(CONTENT_LENGTH)).filter(|_| body.is_end_stream());
            let kind = Kind::Private {
                status: parts.status.as_u16(),
                refusal: private.refusal,
                as_asked: private.as_asked,
                is_diversion: private.is_diversion,
                length: length.and_then(|length| length.to_str().ok()?.parse().ok()),
            };
            (kind, parts.headers, body)
        }
        Content::Withheld(withheld) => (Kind::Withheld(withheld), HeaderMap::new(), Body::empty()),
        Content::Failed(failure) => (Kind::Failed(failure), HeaderMap::new(), Body::empty()),
    };
    // The link states the length of the body that is really sent.
    headers.remove(CONTENT_LENGTH);
    let mut response = Response::new(body);
    *response.headers_mut() = headers;
    (kind, response)
}

/// `born` is the epoch at which `request` was sent. `None` if the result is not about content.
pub(super) fn decode(
    request: &CacheRequest,
    result: QueryResult,
    response: Response<Body>,
    held: Option<&Stored>,
    born: Epoch,
    now: Instant,
) -> Option<CacheResponse> {
    let (mut parts, mut body) = response.into_parts();
    parts.headers.remove(CONTENT_LENGTH);
    let mut report = Report::fetched(None);
    let content = match result.kind {
        Kind::Shared {
            status,
            terms,
            age_micros,
            body: body_id,
            personal,
            stale_reason,
            slices,
        } => {
            if let Some(copy) = held.filter(|copy| copy.head.body_id == body_id) {
                body = copy.body.clone().into();
                report.status = Some(StatusCode::NOT_MODIFIED);
            }
            if stale_reason == Some(StaleReason::OriginFailed) {
                report.detail = Some(Detail::StaleIfError);
            }
            let names: Vec<_> = personal.iter().filter_map(|it| it.parse().ok()).collect();
            let personal = take_fields(&mut parts.headers, &names);
            let provenance = Provenance {
                terms,
                body_id,
                age: Duration::from_micros(age_micros),
                received: now,
                born,
            };
            let status = StatusCode::from_u16(status).ok()?;
            let head = Head::new(&request.headers, status, &parts.headers, provenance);
            Content::Shared(Shared {
                head: Arc::new(head.sliced(slices)),
                body,
                personal,
                stale_reason,
            })
        }
        Kind::Private {
            status,
            refusal,
            as_asked,
            is_diversion,
            length,
        } => {
            parts.status = StatusCode::from_u16(status).ok()?;
            parts.version = Version::HTTP_11;
            (parts.headers).extend(length.map(|length| (CONTENT_LENGTH, length.into())));
            Content::Private(Private {
                response: Response::from_parts(parts, body),
                refusal,
                as_asked,
                is_diversion,
            })
        }
        Kind::Withheld(withheld) => Content::Withheld(withheld),
        Kind::Failed(failure) => Content::Failed(failure),
        _ => return None,
    };
    let trail = Trail {
        entries: result.trail,
        hops: result.hops,
    };
    Some(CacheResponse {
        trail,
        ..CacheResponse::new(content, report)
    })
}

#[cfg(test)]
mod tests {
    use bytes::Bytes;

    use super::*;
    use crate::message::testing::{fields, request};
    use crate::store::testing::{STAMP, head, store};

    #[test]
    fn a_shared_response_keeps_its_age_and_its_body_is_left_out_if_the_peer_has_it() {
        let head = Arc::new(head(
            &store(&[]),
            &HeaderMap::new(),
            &fields(&["etag: \"1\""]),
        ));
        let (body, sent) = (Bytes::from("page"), Instant::now());
        let copy = Stored::new(Arc::clone(&head), body.clone(), false, STAMP);
        // The two nodes' clocks have nothing in common.
        let received = sent + Duration::from_secs(1000);

        for (held, bytes_sent) in [(None, 4), (Some(&*copy), 0)] {
            let mut shared = Shared::new(Arc::clone(&head), body.clone().into());
            shared.personal = fields(&["set-cookie: a"]);
            let has = held.map(|copy| copy.head.body_id);
            let (kind, response) = encode(Content::Shared(shared), has, sent);
            assert_eq!(response.body().length(), Some(bytes_sent));

            let got = decode(
                &request("/", &[]),
                kind.into(),
                response,
                held,
                Epoch(0),
                received,
            );
            let Content::Shared(got) = got.unwrap().content else {
                panic!("it is no longer shared");
            };
            assert_eq!(
                got.head.age(received).as_micros(),
                head.age(sent).as_micros()
            );
            assert_eq!(got.head.fields.to_map(), fields(&["etag: \"1\""]));
            assert_eq!((got.body.length(), got.personal.len()), (Some(4), 1));
        }
    }
}
