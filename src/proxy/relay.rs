//! Getting a query to a peer: over its own link, or greedily over the overlay.
//!
//! A relay only forwards. It neither joins nor starts a flight, so it adds no wait.

use std::sync::{Arc, LazyLock};

use bytes::Bytes;
use http::{HeaderMap, Request, Response, Uri};
use http_body::Body as _;
use http_body_util::BodyExt;

use super::Proxy;
use super::wire::{self, ContentQuery, Kind, Query, Relay, Verdict};
use crate::body::{Body, BoxError};
use crate::cluster::{link_failed, relayed_link_failure};
use crate::message::Stop;
use crate::message::{Failure, Outcome};
use crate::semantics::{self, Key};

/// Greedy routes cannot loop within one view. Between views, this ends them with a direct hop.
const MOST_RELAYS: u8 = 16;

static PEER: LazyLock<Uri> = LazyLock::new(|| Uri::from_static("http://peer/"));

impl Proxy {
    /// The verdict of `to`, and its response. `None` if it cannot be reached, or makes no sense.
    pub(super) async fn deliver(
        &self,
        to: &Stop,
        key: &Key,
        headers: &HeaderMap,
        mut query: ContentQuery,
    ) -> Option<(Verdict, Response<Body>)> {
        let relays = query
            .relay
            .as_ref()
            .map_or(0, |relay| relay.passed.saturating_add(1));
        let mut failed = Vec::new();
        loop {
            let next = self.next_hop(to, &failed).filter(|_| relays < MOST_RELAYS);
            query.relay = next.as_ref().map(|_| Relay {
                to: to.clone(),
                passed: relays,
            });
            match (
                self.hop(next.as_ref().unwrap_or(to), key, headers, &mut query)
                    .await,
                next,
            ) {
                (Some((verdict, _)), _) if verdict.kind == Kind::Unreachable => return None,
                (None, Some(relay)) => failed.push(relay.name),
                (reply, _) => return reply,
            }
        }
    }

    /// The neighbour to hand a query for `to` to, unless that is `to` itself.
    fn next_hop(&self, to: &Stop, failed: &[Arc<str>]) -> Option<Stop> {
        let view = self.cluster.view();
        let (overlay, me) = view.overlay.as_ref()?;
        let target = view.caches.iter().position(|cache| cache.name == to.name)?;
        let avoid = |node: usize| {
            view.caches
                .get(node)
                .is_none_or(|cache| self.avoids(cache, failed))
        };
        let next = overlay.next_hop(*me, target, avoid);
        (next != target).then(|| Stop::new(to.rank, &view.caches[next]))
    }

    /// One exchange over one link. Each hop makes sure that the next has the marks that it has.
    async fn hop(
        &self,
        peer: &Stop,
        key: &Key,
        headers: &HeaderMap,
        query: &mut ContentQuery,
    ) -> Option<(Verdict, Response<Body>)> {
        let link = self.cluster.link(peer.address);
        if link.is_down() {
            return None;
        }
        query.needs = self.marks.needs(key.schemeless(), link.settled());
        query.zone = self.zone.clone();
        let query = Query::content(key, query.clone());
        for synced in [false, true] {
            self.instruments.peer_requests.inc();
            let exchange = link.send(|| peer_request(headers, &query));
            let patience = self.settings.load().peer_response_timeout;
            let Ok(response) = tokio::time::timeout(patience, exchange).await else {
                return Some((
                    Kind::Failed(Failure::PeerTimeout).into(),
                    Response::new(Body::empty()),
                ));
            };
            let mut response = response.ok()?;
            let mut verdict: Verdict = wire::take(response.headers_mut())?;
            if verdict.kind != Kind::Behind {
                verdict.hops = verdict.hops.saturating_add(1);
                let body = |body: crate::cluster::LinkBody| {
                    if body.is_end_stream() {
                        Body::empty()
                    } else {
                        Body::stream(body)
                    }
                };
                return Some((verdict, response.map(body)));
            }
            if !synced {
                Box::pin(self.cluster.sync(peer.address)).await.ok()?;
            }
        }
        None
    }

    /// Passes on a query that is for another node, and streams its answer back.
    pub(super) async fn relay_query(
        &self,
        to: &Stop,
        key: &Key,
        headers: &HeaderMap,
        query: ContentQuery,
    ) -> Response<Body> {
        let sent = self.instruments.peer_bytes(query.zone == self.zone);
        let Some((verdict, mut response)) = self.deliver(to, key, headers, query).await else {
            return self.bare(Kind::Unreachable.into());
        };
        self.instruments.peers[Outcome::Relayed].inc();
        wire::write(response.headers_mut(), &verdict);
        response.map(|body| match body {
            Body::Whole(_) => body,
            stream => Body::stream(stream.map_err(blame_the_link)).counted(sent),
        })
    }
}

/// The asker may resume a body that a dying node cut, so it must learn that this was the cause.
fn blame_the_link(error: BoxError) -> BoxError {
    if error.downcast_ref().is_some_and(link_failed) {
        relayed_link_failure()
    } else {
        error
    }
}

pub(super) fn peer_request(headers: &HeaderMap, query: &Query) -> Request<Bytes> {
    let mut request = Request::new(Bytes::new());
    *request.uri_mut() = PEER.clone();
    *request.headers_mut() = semantics::with_room(headers, 1);
    wire::write(request.headers_mut(), query);
    request
}
