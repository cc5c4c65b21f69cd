//! One exchange with a peer: over its own link, or relayed over the overlay.
//!
//! A relay only forwards. It neither joins nor starts a flight, so it adds no wait.

pub(crate) mod codec;
pub(crate) mod detour;
#[cfg(feature = "fuzzing")]
pub(crate) mod fuzz;
pub(crate) mod wire;

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use http::{HeaderMap, Request, Response, Uri};
use http_body::Body as _;
use http_body_util::{BodyExt, Limited};
use parking_lot::Mutex;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::time::timeout;

use self::wire::{ContentQuery, Gauge, Kind, Purpose, Query, QueryResult, Relay};
use crate::body::Body;
use crate::clock;
use crate::cluster::{Cluster, LinkBody, Member};
use crate::message::{CacheRequest, CacheResponse, Failure, LiveSettings, Rank, Stop};
use crate::metrics::{IntCounter, Registry};
use crate::store::Stored;
use crate::store::invalidation::Invalidations;

/// Greedy routes cannot loop within one view. Between views, this ends them with a direct hop.
const MOST_RELAYS: u8 = 16;
/// For a query that is not about content.
const QUERY_TIMEOUT: Duration = Duration::from_secs(2);
const LARGEST_REPORT: usize = 4 * 1024 * 1024;

static PEER: LazyLock<Uri> = LazyLock::new(|| Uri::from_static("http://peer/"));

/// The other members, as this node asks them for things.
pub(crate) struct Peers {
    me: Arc<Member>,
    cluster: Arc<Cluster>,
    invalidations: Arc<Invalidations>,
    settings: Arc<LiveSettings>,
    requests: IntCounter,
    detours: IntCounter,
    last_lender: Mutex<Option<Arc<str>>>,
}

/// What a peer gave for a request for content.
pub(crate) struct PeerResponse {
    /// `None` if it declined.
    pub content: Option<CacheResponse>,
    /// The URL is hot, so requests for it are to enter its tree at this level.
    pub enter_at: Option<u8>,
    /// The peer cannot reach the origin by itself.
    pub cut_off: bool,
}

impl PeerResponse {
    /// The content, unless that is an error.
    pub fn success(self) -> Option<CacheResponse> {
        self.content.filter(|content| content.failure().is_none())
    }
}

impl Peers {
    pub fn new(
        cluster: Arc<Cluster>,
        invalidations: Arc<Invalidations>,
        settings: Arc<LiveSettings>,
        registry: &Registry,
    ) -> Arc<Self> {
        Arc::new(Self {
            me: cluster.me(),
            cluster,
            invalidations,
            settings,
            requests: registry.counter("peer_requests_total", "Content requests sent to peers."),
            last_lender: Mutex::default(),
            detours: registry.counter(
                "detours_total",
                "Connections to an origin that another node opened, since this one could not.",
            ),
        })
    }

    pub fn cluster(&self) -> &Arc<Cluster> {
        &self.cluster
    }

    /// This node, with the name, zone and address that it keeps for as long as it runs.
    pub fn me(&self) -> &Member {
        &self.me
    }

    pub fn is_me(&self, name: &str) -> bool {
        *self.me.name == *name
    }

    /// Whether `member` is down or too slow, or among those that one request has `given_up` on.
    pub fn avoids(&self, member: &Member, given_up: &[Arc<str>]) -> bool {
        given_up.contains(&member.name)
            || (!self.is_me(&member.name) && self.cluster.is_shunned(member.address))
    }

    /// Content requests sent since the node started.
    pub fn requests_sent(&self) -> u64 {
        self.requests.get()
    }

    /// Asks for content, whose body is not sent again if it is that of the `held` copy. `None` if
    /// the peer is dead, frozen or too slow, or makes no sense.
    pub async fn request(
        &self,
        stop: &Stop,
        request: &CacheRequest,
        purpose: Purpose,
        held: Option<&Stored>,
    ) -> Option<PeerResponse> {
        // Read before the query leaves, so that the peer has every invalidation up to `born`.
        let born = self.invalidations.epoch();
        let query = ContentQuery::new(request, purpose, held);
        let (result, response) = self.deliver(stop, &request.headers, query).await?;
        let (enter_at, cut_off) = (result.enter_at(), result.cut_off);
        let content = match result.kind {
            Kind::Declined | Kind::Adopted | Kind::Gauge(_) => None,
            _ => Some(codec::decode(
                request,
                result,
                response,
                held,
                born,
                clock::now(),
            )?),
        };
        Some(PeerResponse {
            content,
            enter_at,
            cut_off,
        })
    }

    /// Asks `heir` to take this node's copy, and says whether it did.
    pub async fn offer(&self, heir: &Stop, request: &CacheRequest) -> bool {
        let purpose = Purpose::Adopt {
            name: Arc::clone(&self.me.name),
            address: self.me.address,
            rank: heir.rank,
        };
        self.ask(heir, request, purpose).await == Some(Kind::Adopted)
    }

    /// How busy a peer is with the URL, under multihash.
    pub async fn gauge(&self, stop: &Stop, request: &CacheRequest) -> Option<Gauge> {
        match self.ask(stop, request, Purpose::Gauge).await? {
            Kind::Gauge(gauge) => Some(gauge),
            _ => None,
        }
    }

    async fn ask(&self, stop: &Stop, request: &CacheRequest, purpose: Purpose) -> Option<Kind> {
        let query = ContentQuery::new(request, purpose, None);
        Some(self.deliver(stop, &request.headers, query).await?.0.kind)
    }

    /// Gets a query to `to`, by way of relays if the overlay has no link there.
    pub async fn deliver(
        &self,
        to: &Stop,
        headers: &HeaderMap,
        mut query: ContentQuery,
    ) -> Option<(QueryResult, Response<Body>)> {
        let passed = (query.relay.as_ref()).map_or(0, |relay| relay.passed.saturating_add(1));
        let mut failed = Vec::new();
        loop {
            let relay = self.next_relay(to, passed, &failed);
            query.relay = relay.as_ref().map(|_| Relay {
                to: to.clone(),
                passed,
            });
            let reply = self.hop(relay.as_ref().unwrap_or(to), headers, &mut query);
            match (reply.await, relay) {
                (Some((result, _)), _) if result.kind == Kind::Unreachable => return None,
                (None, Some(relay)) => failed.push(relay.name),
                (reply, _) => return reply,
            }
        }
    }

    /// The neighbour to hand a query for `to` to, unless that is `to` itself. A latency class's
    /// bound leaves no time for relays.
    fn next_relay(&self, to: &Stop, passed: u8, failed: &[Arc<str>]) -> Option<Stop> {
        let view = self.cluster.view();
        let relays = view.relays.as_ref().filter(|_| to.rank != Rank::HOLDER)?;
        let target = view.caches.iter().position(|cache| cache.name == to.name)?;
        // A relay of an earlier release ignores zones. From a gateway, the query could come back here.
        if passed >= MOST_RELAYS || (passed > 0 && !relays.is_in_my_zone(target)) {
            return None;
        }
        let next = relays.next_hop(target, |node| self.avoids(&view.caches[node], failed));
        (next != target).then(|| Stop::new(to.rank, &view.caches[next]))
    }

    /// One exchange over one link. Each hop makes sure that the next has its invalidations.
    async fn hop(
        &self,
        peer: &Stop,
        headers: &HeaderMap,
        query: &mut ContentQuery,
    ) -> Option<(QueryResult, Response<Body>)> {
        let link = self.cluster.link(peer.address);
        if link.is_shunned() {
            return None;
        }
        query.needs = (self.invalidations).needs(query.key.schemeless(), link.settled());
        query.zone = self.me.zone.clone();
        let query = query.tagged();
        for has_synced in [false, true] {
            self.requests.inc();
            let exchange = link.send_unless_ejected(|| http_request(headers, &query));
            let longest = self.settings.load().peer_response_timeout;
            let Ok(response) = timeout(longest, exchange).await else {
                let failed = Kind::Failed(Failure::PeerTimeout);
                return Some((failed.into(), Response::new(Body::empty())));
            };
            let mut response = response.ok()?;
            let mut result: QueryResult = wire::take(response.headers_mut())?;
            if result.kind != Kind::Behind {
                result.hops = result.hops.saturating_add(1);
                let body = |body: LinkBody| match body.is_end_stream() {
                    true => Body::empty(),
                    false => Body::stream(body),
                };
                return Some((result, response.map(body)));
            }
            if !has_synced {
                Box::pin(self.cluster.sync(peer.address)).await.ok()?;
            }
        }
        None
    }

    /// One member's answer to a query that is not about content.
    pub async fn query<T: DeserializeOwned>(&self, member: &Member, query: &Query) -> Option<T> {
        let exchange = async {
            let link = self.cluster.link(member.address);
            let response = link.send(|| http_request(&HeaderMap::new(), query)).await;
            let body = Limited::new(response.ok()?.into_body(), LARGEST_REPORT);
            serde_json::from_slice(&body.collect().await.ok()?.to_bytes()).ok()
        };
        timeout(QUERY_TIMEOUT, exchange).await.ok()?
    }

    /// Each member's name and answer; `own` gives this node's.
    pub async fn query_all<T: DeserializeOwned>(
        &self,
        query: &Query,
        own: impl Fn() -> T,
    ) -> Vec<(String, Option<T>)> {
        let view = self.cluster.view();
        let answer = async |member: &Arc<Member>| match self.is_me(&member.name) {
            true => (member.name.to_string(), Some(own())),
            false => (member.name.to_string(), self.query(member, query).await),
        };
        let answers: Vec<_> = view.members.iter().map(answer).collect();
        join_all(answers).await
    }
}

fn http_request(headers: &HeaderMap, query: &impl Serialize) -> Request<Bytes> {
    let mut request = Request::new(Bytes::new());
    *request.uri_mut() = PEER.clone();
    *request.headers_mut() = headers.clone();
    wire::write(request.headers_mut(), query);
    request
}

/// For a node that is its cluster's only member.
#[cfg(test)]
pub(crate) async fn none(config: &crate::config::Config) -> Arc<Peers> {
    let (invalidations, registry) = (Arc::new(Invalidations::new(1, 0)), Registry::new());
    let budget = crate::budget::MemoryBudget::for_tests();
    let cluster = Cluster::bind(config, invalidations.clone(), &budget, None)
        .await
        .unwrap();
    let settings = LiveSettings::new(config, "test", budget, &registry);
    Peers::new(cluster, invalidations, settings, &registry)
}
