//! Asking a peer for content.

use std::sync::Arc;
use std::time::{Duration, Instant};

use http::header::CONTENT_LENGTH;
use http::{HeaderName, Response, StatusCode, Version};

use super::Proxy;
use super::wire::{ContentQuery, Kind, Purpose, Reply, Verdict};
use crate::body::Body;
use crate::message::Stop;
use crate::message::take_fields;
use crate::message::{CacheRequest, CacheResponse, Content, Private, Shared, StaleReason, Trail};
use crate::message::{Detail, Report};
use crate::store::invalidation::Epoch;
use crate::store::{Head, Provenance, Stored};

impl Proxy {
    /// `None` if the peer is dead, frozen, or makes no sense.
    pub(super) async fn ask_peer(
        &self,
        stop: &Stop,
        ask: &CacheRequest,
        purpose: Purpose,
        held: Option<&Stored>,
    ) -> Option<Reply> {
        // Read before the query leaves, so that the peer has every mark up to `born` applied.
        let born = self.marks.epoch();
        let query = ContentQuery {
            key: ask.key.as_str().to_owned(),
            rules: ask.site.digest,
            purpose,
            needs: Vec::new(),
            has: held.map(|copy| copy.head.body_id),
            refresh: ask.refresh,
            ahead: ask.ahead,
            offset: ask.offset.try_into().ok(),
            original: ask.original.clone(),
            hides_tags: ask.site.rules.hides_tags(ask.rules),
            zone: None,
            relay: None,
        };
        let (verdict, response) = self.deliver(stop, &ask.key, &ask.headers, query).await?;
        if verdict.hot {
            self.demand
                .remember_hot(self.hash(&ask.key), self.uptime(Instant::now()));
        }
        Some(match verdict.kind {
            Kind::Declined if verdict.hot => Reply::Hot,
            Kind::Declined => Reply::Declined,
            Kind::Adopted => Reply::Adopted,
            Kind::Gauge(gauge) => Reply::Gauge(gauge),
            _ => Reply::Answer(Box::new(decode(ask, verdict, response, held, born)?)),
        })
    }
}

fn decode(
    ask: &CacheRequest,
    verdict: Verdict,
    response: Response<Body>,
    held: Option<&Stored>,
    born: Epoch,
) -> Option<CacheResponse> {
    let (mut parts, mut body) = response.into_parts();
    parts.headers.remove(CONTENT_LENGTH);

    let mut report = Report::fetched(None);
    let content = match verdict.kind {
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
            let personal: Vec<HeaderName> = personal
                .iter()
                .filter_map(|name| name.parse().ok())
                .collect();
            let personal = take_fields(&mut parts.headers, &personal);
            let provenance = Provenance {
                terms,
                body_id,
                age: Duration::from_micros(age_micros),
                received: Instant::now(),
                born,
            };
            let status = StatusCode::from_u16(status).ok()?;
            let head = Arc::new(
                Head::new(&ask.headers, status, &parts.headers, provenance).sliced(slices),
            );
            Content::Shared(Shared {
                head,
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
            parts
                .headers
                .extend(length.map(|length| (CONTENT_LENGTH, length.into())));
            let response = Response::from_parts(parts, body);
            Content::Private(Private {
                response,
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
        entries: verdict.trail,
        hops: verdict.hops,
    };
    Some(CacheResponse {
        trail,
        ..CacheResponse::new(content, report)
    })
}
