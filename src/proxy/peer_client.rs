//! Asking a peer for content.

use std::sync::Arc;
use std::time::{Duration, Instant};

use http::header::CONTENT_LENGTH;
use http::{HeaderMap, HeaderName, Request, Response, StatusCode, Uri};
use http_body::Body as _;

use super::Proxy;
use super::ask::{Above, Answer, Ask, Content, Excuse, Shared};
use super::fill::take_fields;
use super::report::{Detail, Failure, Forward, Report};
use super::route::Stop;
use super::wire::{self, ContentQuery, Kind, Purpose, Query, Reply, Verdict};
use crate::body::Body;
use crate::cluster::LinkBody;
use crate::store::marks::Epoch;
use crate::store::{Head, Provenance, Stored};

impl Proxy {
    /// `None` if the peer is dead, frozen, or makes no sense.
    pub(super) async fn ask_peer(
        &self,
        stop: &Stop,
        ask: &Ask,
        purpose: Purpose,
        held: Option<&Stored>,
        forward: Forward,
    ) -> Option<Reply> {
        let link = self.cluster.link(stop.address);
        if link.is_down() {
            return None;
        }
        // Read before `needs`, so that the peer answers with every mark up to `born` applied.
        let born = self.marks.epoch();
        let query = Query::Content(ContentQuery {
            key: ask.key.as_str().to_owned(),
            rules: self.rules,
            purpose,
            needs: self.marks.needs(ask.key.schemeless(), link.settled()),
            has: held.map(|copy| copy.head.body_id),
            refresh: ask.refresh,
        });
        for synced in [false, true] {
            self.instruments.peer_requests.inc();
            let exchange = link.send(peer_request(ask.headers.clone(), &query));
            let Ok(response) = tokio::time::timeout(self.peer_patience, exchange).await else {
                let failed = Content::Failed(Failure::PeerTimeout);
                return Some(Reply::Answer(Box::new(Answer::new(
                    failed,
                    Report::forwarded(forward, None),
                ))));
            };
            let mut response = response.ok()?;
            let verdict: Verdict = wire::take(response.headers_mut())?;
            if verdict.hot {
                self.demand
                    .remember_hot(ask.hash, self.uptime(Instant::now()));
            }
            match verdict.kind {
                Kind::Behind if synced => break,
                Kind::Behind => self.cluster.sync(stop.address).await.ok()?,
                Kind::Declined if verdict.hot => return Some(Reply::Hot),
                Kind::Declined => return Some(Reply::Declined),
                Kind::Adopted => return Some(Reply::Adopted),
                _ => {
                    let answer = decode(ask, verdict, response, held, born, forward)?;
                    return Some(Reply::Answer(Box::new(answer)));
                }
            }
        }
        None
    }
}

pub(super) fn peer_request(headers: HeaderMap, query: &Query) -> Request<Body> {
    let mut request = Request::new(Body::empty());
    *request.uri_mut() = Uri::from_static("http://peer/");
    *request.headers_mut() = headers;
    wire::write(request.headers_mut(), query);
    request
}

fn decode(
    ask: &Ask,
    verdict: Verdict,
    response: Response<LinkBody>,
    held: Option<&Stored>,
    born: Epoch,
    forward: Forward,
) -> Option<Answer> {
    let (mut parts, body) = response.into_parts();
    parts.headers.remove(CONTENT_LENGTH);
    let mut body = if body.is_end_stream() {
        Body::empty()
    } else {
        Body::stream(body)
    };
    let mut report = Report::forwarded(forward, None);
    let content = match verdict.kind {
        Kind::Shared {
            status,
            terms,
            age_micros,
            body: body_id,
            personal,
            excuse,
        } => {
            if let Some(copy) = held.filter(|copy| copy.head.body_id == body_id) {
                body = copy.body.clone().into();
                report.status = Some(StatusCode::NOT_MODIFIED);
            }
            if excuse == Some(Excuse::OriginFailed) {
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
            let head = Arc::new(Head::new(&ask.headers, status, &parts.headers, provenance));
            Content::Shared(Shared {
                head,
                body,
                personal,
                excuse,
            })
        }
        Kind::Private { status, refusal } => {
            parts.status = StatusCode::from_u16(status).ok()?;
            Content::Private(Response::from_parts(parts, body), refusal)
        }
        Kind::Failed(failure) => Content::Failed(failure),
        Kind::Behind | Kind::Declined | Kind::Adopted => return None,
    };
    let above = Above {
        entries: verdict.trail,
        hops: verdict.hops.saturating_add(1),
    };
    Some(Answer {
        above,
        ..Answer::new(content, report)
    })
}
