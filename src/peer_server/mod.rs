//! Answering a peer: for content, which goes through the cache as a client's request does, or for
//! this node's figures.

mod handoff;
mod metrics;
mod replication;

use std::sync::{Arc, Once};
use std::time::Instant;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::request::Parts;
use http::{HeaderMap, Request, Response};
use http_body::Body as _;
use http_body_util::BodyExt;
use serde::Serialize;

pub(crate) use self::handoff::Handoff;
use self::metrics::Metrics;
pub(crate) use self::replication::Replication;
use crate::body::{Body, BoxError};
use crate::clock;
use crate::cluster::{self, link_failed, relayed_link_failure};
use crate::edge::Edge;
use crate::http2::Inbound;
use crate::message::{
    CacheRequest, CacheResponse, Content, CopyReport, LiveSettings, NodeLoad, Outcome, Route,
    Signature, Stop, Way,
};
use crate::metrics::Registry;
use crate::peer::wire::{self, ContentQuery, Kind, Purpose, Query, QueryResult};
use crate::peer::{Peers, codec, detour};
use crate::routing::SMALL_BODY;
use crate::routing::zones::Nearness;
use crate::schemes::Schemes;
use crate::semantics::Key;
use crate::store::{BodyId, Stored};
use crate::upstream::NodeCache;

pub(crate) struct PeerServer {
    settings: Arc<LiveSettings>,
    peers: Arc<Peers>,
    schemes: Arc<Schemes>,
    cache: Arc<NodeCache>,
    handoff: Arc<Handoff>,
    /// For its figures.
    edge: Arc<Edge>,
    signature: Signature,
    warn_of_other_rules: Once,
    metrics: Metrics,
}

impl cluster::Content for PeerServer {
    fn serve(self: Arc<Self>, request: Request<Inbound>) -> BoxFuture<'static, Response<Body>> {
        let (Parts { mut headers, .. }, body) = request.into_parts();
        Box::pin(async move {
            let query = wire::take(&mut headers);
            if let Some(Query::Content(query) | Query::VariantSlice(query)) = query {
                return self.serve_content(*query, headers).await;
            }
            let now = clock::now();
            match query {
                Some(Query::Load) => json(&self.load(now)),
                Some(Query::Copies(key)) => json(&self.copies(&key, now)),
                Some(Query::Hottest) => json(&self.edge.hottest_urls(now)),
                Some(Query::Latency { has }) => json(&self.schemes.newer_survey(has)),
                Some(Query::KeepWhole(key)) => {
                    self.cache.keep_whole(&key, now);
                    json(&())
                }
                Some(Query::Connect(query)) => {
                    let settings = Arc::clone(&self.settings.load());
                    Box::pin(detour::lend(
                        &settings,
                        self.cache.store().budget(),
                        query,
                        Body::stream(body),
                    ))
                    .await
                }
                _ => self.without_content(Kind::Declined.into()),
            }
        })
    }
}

impl PeerServer {
    pub fn new(
        settings: Arc<LiveSettings>,
        peers: Arc<Peers>,
        schemes: Arc<Schemes>,
        cache: Arc<NodeCache>,
        handoff: Arc<Handoff>,
        edge: Arc<Edge>,
        registry: &Registry,
    ) -> Arc<Self> {
        Arc::new(Self {
            signature: Signature::new(&peers.me().name),
            metrics: Metrics::new(registry, schemes.trees().degree()),
            settings,
            peers,
            schemes,
            cache,
            handoff,
            edge,
            warn_of_other_rules: Once::new(),
        })
    }

    async fn serve_content(&self, query: ContentQuery, headers: HeaderMap) -> Response<Body> {
        let request = self.settings.load().request(query.key.clone(), headers);
        let agrees = |request: &CacheRequest| {
            let accepted = || (request.site.stamps).accepted(request.key.target(), request.rules);
            query.url_digests == Some(request.stamp().url)
                || accepted().covers(query.site_digest, query.url_digests)
        };
        let Some(mut request) = request.filter(agrees) else {
            self.metrics.rule_conflicts.inc();
            self.warn_of_other_rules.call_once(|| {
                tracing::warn!(
                    "a peer has other sites, rules or [cache] settings; its requests for the URLs that they affect are declined"
                );
            });
            return self.without_content(Kind::Declined.into());
        };
        self.peers.cluster().current().await;
        // A purge may reach a child before its parent. The child must not refill from here then.
        if !self.cache.store().invalidations().covers(&query.needs) {
            return self.without_content(Kind::Behind.into());
        }
        if let Some(relay) = query.relay.clone() {
            return Box::pin(self.relay(&relay.to, &request.headers, query)).await;
        }
        (request.refresh, request.ahead) = (query.refresh, query.ahead);
        (request.offset, request.original) = (query.offset.map_or(0, u64::from), query.original);
        let request = Arc::new(request.sending(query.sent));
        self.cache
            .load_from_disk(&request.key, &request.site, request.rules)
            .await;

        let rank = match query.purpose {
            Purpose::Climb { rank, .. } => Some(rank),
            _ => None,
        };
        let (outcome, level) = self.act(&request, query.purpose, clock::now()).await;
        let content = match outcome {
            Ok(content) => content,
            Err(kind) => return self.without_content(QueryResult::from(kind).referring(level)),
        };
        let is_shared = matches!(content.content, Content::Shared(_));
        let mut response = self.with_content(&request, content, query.has, level, &query.zone);
        if let Some(rank) = rank.filter(|_| is_shared) {
            let bytes = response.body().length().unwrap_or(0);
            (self.schemes).count_sent(&request.key, rank, bytes, clock::now());
        }
        if !query.hides_tags {
            (request.site.rules).hide_tags(request.rules, response.headers_mut());
        }
        response
    }

    /// The content, or else what to say instead; and the level to enter at, if the URL is hot.
    async fn act(
        &self,
        request: &Arc<CacheRequest>,
        purpose: Purpose,
        now: Instant,
    ) -> (Result<CacheResponse, Kind>, Option<u8>) {
        let (cache, key) = (&self.cache, &request.key);
        let outcome = match purpose {
            Purpose::Climb {
                rank,
                path,
                direct,
                given_up,
                root_is_ejected,
                if_replica,
            } => {
                if !Route::descends(rank, &path) || (if_replica && !self.schemes.is_replica(key)) {
                    return (Err(Kind::Declined), None);
                }
                self.metrics.count_level(rank);
                let size = || Some(cache.look(request, now).0?.body.len() as u64);
                if direct && let Some(referral) = self.schemes.refer(key, size, now) {
                    let small = || cache.fresh(request, SMALL_BODY, now);
                    let content = referral.takes_small_body.then(small).flatten();
                    return (content.ok_or(Kind::Declined), Some(referral.level));
                }
                let way = Way::Up(path);
                let route = Route {
                    rank,
                    way,
                    given_up,
                    root_is_ejected,
                };
                Ok(cache.get_loaded(request, Some(route), now).await)
            }
            Purpose::Probe => match cache.fresh(request, u64::MAX, now) {
                Some(stored) => Ok(stored),
                None if key.is_of_a_part() && self.schemes.trees().has_zones() => {
                    (Box::pin(cache.lend_slice(request)).await).ok_or(Kind::Declined)
                }
                None => (Box::pin(cache.slice_from_transfer(request)).await).ok_or(Kind::Declined),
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
                match Box::pin(self.handoff.adopt(request, donor)).await {
                    true => Err(Kind::Adopted),
                    false => Err(Kind::Declined),
                }
            }
            Purpose::Gauge => Err(Kind::Gauge(self.schemes.gauge(key, now))),
        };
        (outcome, None)
    }

    /// Passes on a query that is for another node, and streams its response back.
    async fn relay(&self, to: &Stop, headers: &HeaderMap, query: ContentQuery) -> Response<Body> {
        let zone = query.zone.clone();
        let Some((result, mut response)) = self.peers.deliver(to, headers, query).await else {
            return self.without_content(Kind::Unreachable.into());
        };
        self.metrics.requests[Outcome::Relayed].inc();
        wire::write(response.headers_mut(), &result);
        // The asker may resume a body that a dying node cut, so it must learn that this was the cause.
        let blame = |error: BoxError| match error.downcast_ref().is_some_and(link_failed) {
            true => relayed_link_failure(),
            false => error,
        };
        response.map(|body| match body {
            Body::Whole(_) => body,
            stream => self.counted(Body::stream(stream.map_err(blame)), &zone),
        })
    }

    fn with_content(
        &self,
        request: &CacheRequest,
        content: CacheResponse,
        has: Option<BodyId>,
        level: Option<u8>,
        zone: &Option<Arc<str>>,
    ) -> Response<Body> {
        let CacheResponse {
            content,
            report,
            trail,
        } = content;
        let (kind, mut response) = codec::encode(content, has, clock::now());
        let (hops, trail) = (trail.hops, self.signature.sign(&trail.entries, &report));
        let result = QueryResult {
            trail,
            hops,
            cut_off: report.forward.is_some() && hops == 0 && request.site.origin.is_cut_off(),
            ..kind.into()
        };
        wire::write(response.headers_mut(), &result.referring(level));
        self.metrics.requests[report.outcome()].inc();
        if !response.body().is_end_stream() {
            self.metrics.bodies.inc();
        }
        response.map(|body| self.counted(body, zone))
    }

    /// Counts `body` as it is sent to a peer in `zone`.
    fn counted(&self, body: Body, zone: &Option<Arc<str>>) -> Body {
        let own = &self.peers.me().zone;
        let body = body.counted(self.metrics.sent_bytes(zone == own));
        match zone == own {
            true => body,
            false => {
                let nearness = Nearness::between(zone.as_deref(), own.as_deref());
                body.counted(self.metrics.crossing_bytes(nearness))
            }
        }
    }

    fn without_content(&self, result: QueryResult) -> Response<Body> {
        match result.kind {
            Kind::Adopted => self.metrics.requests[Outcome::Miss].inc(),
            _ => self.metrics.requests[Outcome::Declined].inc(),
        }
        let mut response = Response::new(Body::empty());
        wire::write(response.headers_mut(), &result);
        response
    }

    /// What this node has done since it started.
    pub fn load(&self, now: Instant) -> NodeLoad {
        let (store_bytes, store_objects) = self.cache.store().usage();
        NodeLoad {
            name: self.peers.me().name.to_string(),
            peer_requests_sent: self.peers.requests_sent(),
            origin_requests: self.settings.origin_requests(),
            store_bytes,
            store_objects,
            ..self.metrics.add_to(self.edge.load(now))
        }
    }

    /// This node's copies of `key`.
    pub fn copies(&self, key: &Key, now: Instant) -> Vec<CopyReport> {
        let report = |copy: &Arc<Stored>| CopyReport {
            status: copy.head.status.as_u16(),
            bytes: (copy.head.slices).map_or(copy.body.len() as u64, |slices| slices.length),
            age: copy.head.age(now).as_secs(),
            ttl: copy.head.ttl(now),
        };
        self.cache
            .store()
            .copies(key, now)
            .iter()
            .map(report)
            .collect()
    }
}

fn json(report: &impl Serialize) -> Response<Body> {
    Response::new(Bytes::from(serde_json::to_vec(report).unwrap_or_default()).into())
}
