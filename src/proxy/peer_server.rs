//! Answering a peer.

use std::sync::Arc;
use std::time::Instant;

use futures_util::future::BoxFuture;
use http::header::CONTENT_LENGTH;
use http::{HeaderMap, Request, Response};
use http_body::Body as _;
use hyper::body::Incoming;

use super::Proxy;
use super::wire::{self, ContentQuery, Kind, Purpose, Query, Verdict};
use crate::body::Body;
use crate::cluster;
use crate::message::Outcome;
use crate::message::{CacheRequest, CacheResponse, Content};
use crate::message::{Route, Stop, Way};
use crate::routing::SMALL_BODY;
use crate::semantics::{Key, Usability};
use crate::store::BodyId;

impl cluster::Content for Proxy {
    fn serve(self: Arc<Self>, request: Request<Incoming>) -> BoxFuture<'static, Response<Body>> {
        let mut headers = request.into_parts().0.headers;
        Box::pin(async move {
            match wire::take(&mut headers) {
                Some(Query::Content(query) | Query::VariantSlice(query)) => {
                    self.serve_content(*query, headers).await
                }
                Some(Query::Load) => super::survey::json(&self.load()),
                Some(Query::Copies(key)) => super::survey::json(&self.copies(&key)),
                Some(Query::KeepWhole(key)) => {
                    Key::from_peer(&key)
                        .iter()
                        .for_each(|url| self.keep_whole(url));
                    super::survey::json(&())
                }
                Some(Query::Hottest) => super::survey::json(&self.hottest_urls()),
                Some(Query::Latency { has }) => super::survey::json(&self.newer_survey(has)),
                None => self.bare(Kind::Declined.into()),
            }
        })
    }
}

impl Proxy {
    async fn serve_content(
        self: &Arc<Self>,
        query: ContentQuery,
        headers: HeaderMap,
    ) -> Response<Body> {
        let Ok(key) = Key::from_peer(&query.key) else {
            return self.bare(Kind::Declined.into());
        };
        let ask = self.settings.load().request(key, headers);
        let Some(ask) = ask.filter(|ask| ask.site.digest == query.rules) else {
            self.instruments.rule_conflicts.inc();
            self.warn_of_other_rules.call_once(|| {
                tracing::warn!(
                    "a peer has other sites, rules or [cache] settings; its requests are declined"
                );
            });
            return self.bare(Kind::Declined.into());
        };
        self.cluster.current().await;
        // A purge may reach a child before its parent. The child must not refill from here then.
        if !self.marks.covers(&query.needs) {
            return self.bare(Kind::Behind.into());
        }
        if let Some(relay) = query.relay.clone() {
            return Box::pin(self.relay_query(&relay.to, &ask.key, &ask.headers, query)).await;
        }
        let ask = Arc::new(CacheRequest {
            refresh: query.refresh,
            ahead: query.ahead,
            offset: query.offset.map_or(0, u64::from),
            original: query.original,
            ..ask
        });

        self.recall(&ask.key, &ask.site).await;
        let now = Instant::now();
        let (answer, hot) = match query.purpose {
            Purpose::Climb {
                rank,
                path,
                if_replica,
                ..
            } if !Route::descends(rank, &path)
                || (if_replica && !self.replication.holds(&ask.key)) =>
            {
                (None, false)
            }
            Purpose::Climb {
                rank,
                path,
                direct,
                given_up,
                ..
            } => {
                self.instruments.count_level(rank);
                let hot = direct
                    && self
                        .demand
                        .count_direct(self.hash(&ask.key), self.uptime(now));
                if hot {
                    (self.answer_from_store(&ask, SMALL_BODY, now), true)
                } else {
                    let route = Route {
                        rank,
                        way: Way::Up(path),
                        given_up,
                    };
                    (Some(self.obtain_recalled(&ask, route).await), false)
                }
            }
            Purpose::Probe => match self.answer_from_store(&ask, u64::MAX, now) {
                None => (Box::pin(self.slice_from_transfer(&ask)).await, false),
                stored => (stored, false),
            },
            Purpose::Adopt {
                name,
                address,
                rank,
            } => {
                let donor = Stop {
                    rank,
                    name,
                    address,
                };
                let adopted = Box::pin(self.adopt(&ask, donor)).await;
                let kind = if adopted {
                    Kind::Adopted
                } else {
                    Kind::Declined
                };
                return self.bare(kind.into());
            }
            Purpose::Gauge => {
                let gauge = self.replication.gauge(&ask.key, self.uptime(now));
                return self.bare(Kind::Gauge(gauge).into());
            }
        };
        match answer {
            Some(answer) => {
                let mut response = self.encode(answer, query.has, query.zone == self.zone, hot);
                if !query.hides_tags {
                    ask.site.rules.hide_tags(ask.rules, response.headers_mut());
                }
                response
            }
            None => self.bare(Verdict {
                hot,
                ..Kind::Declined.into()
            }),
        }
    }

    /// A fresh copy of at most `largest` bytes, if there is one.
    fn answer_from_store(
        &self,
        ask: &CacheRequest,
        largest: u64,
        now: Instant,
    ) -> Option<CacheResponse> {
        let copy = self.look(ask, now).0?;
        let fresh = ask.usability(&copy.head, now) == Usability::Fresh;
        (fresh && copy.body.len() as u64 <= largest)
            .then(|| CacheResponse::stored(&copy, None, now))
    }

    /// A reply that has no content.
    pub(super) fn bare(&self, verdict: Verdict) -> Response<Body> {
        let outcome = if verdict.kind == Kind::Adopted {
            Outcome::Miss
        } else {
            Outcome::Declined
        };
        self.instruments.peers[outcome].inc();
        let mut response = Response::new(Body::empty());
        wire::write(response.headers_mut(), &verdict);
        response
    }

    fn encode(
        &self,
        answer: CacheResponse,
        asker_has: Option<BodyId>,
        same_zone: bool,
        hot: bool,
    ) -> Response<Body> {
        let (kind, mut headers, body) = match answer.content {
            Content::Shared(shared) => {
                let head = &shared.head;
                let mut headers = head.fields.to_map();
                for (name, value) in &shared.personal {
                    headers.append(name, value.clone());
                }
                let kind = Kind::Shared {
                    status: head.status.as_u16(),
                    terms: head.terms(),
                    age_micros: head
                        .age(Instant::now())
                        .as_micros()
                        .try_into()
                        .unwrap_or(u64::MAX),
                    body: head.body_id,
                    personal: shared.personal.keys().map(ToString::to_string).collect(),
                    stale_reason: shared.stale_reason,
                    slices: head.slices,
                };
                let body = if asker_has == Some(head.body_id) {
                    Body::empty()
                } else {
                    shared.body
                };
                (kind, headers, body)
            }
            Content::Private(private) => {
                let (parts, body) = private.response.into_parts();
                let length = parts
                    .headers
                    .get(CONTENT_LENGTH)
                    .filter(|_| body.is_end_stream());
                let kind = Kind::Private {
                    status: parts.status.as_u16(),
                    refusal: private.refusal,
                    as_asked: private.as_asked,
                    is_diversion: private.is_diversion,
                    length: length.and_then(|length| length.to_str().ok()?.parse().ok()),
                };
                (kind, parts.headers, body)
            }
            Content::Withheld(withheld) => {
                (Kind::Withheld(withheld), HeaderMap::new(), Body::empty())
            }
            Content::Failed(failure) => (Kind::Failed(failure), HeaderMap::new(), Body::empty()),
        };
        // hyper states the length of the body that is really sent.
        headers.remove(CONTENT_LENGTH);
        let trail = self.signature.sign(&answer.trail.entries, &answer.report);
        wire::write(
            &mut headers,
            &Verdict {
                kind,
                trail,
                hops: answer.trail.hops,
                hot,
            },
        );

        self.instruments.peers[answer.report.outcome()].inc();
        if !body.is_end_stream() {
            self.instruments.peer_bodies.inc();
        }
        let mut response = Response::new(body.counted(self.instruments.peer_bytes(same_zone)));
        *response.headers_mut() = headers;
        response
    }
}
