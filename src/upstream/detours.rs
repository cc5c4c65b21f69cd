//! Going around members that cannot reach an origin: within one request, and then for a while.

use std::sync::Arc;
use std::time::Instant;

use parking_lot::RwLock;
use prometheus::{IntCounter, IntGaugeVec};

use super::outliers::{Ejection, Outliers};
use crate::message::{CacheRequest, CacheResponse, Rank, Route, Stop, Way};
use crate::metrics::Registry;
use crate::peer::Peers;
use crate::schemes::Schemes;

/// The one reason for which a member is ejected.
pub(crate) const ORIGIN_UNREACHABLE: &str = "origin-unreachable";

pub(crate) struct Detours {
    schemes: Arc<Schemes>,
    peers: Arc<Peers>,
    outliers: RwLock<Outliers>,
    taken: IntCounter,
    ejected: IntGaugeVec,
}

impl Detours {
    pub(super) fn new(schemes: Arc<Schemes>, peers: Arc<Peers>, registry: &Registry) -> Self {
        Self {
            schemes,
            peers,
            outliers: RwLock::default(),
            taken: registry.counter(
                "detours_total",
                "Requests that were answered by way of another node, since one could not reach the origin.",
            ),
            ejected: registry.gauges(
                "ejected",
                "1 for each member that this node passes over as a root.",
                &["member", "reason"],
            ),
        }
    }

    /// The ejected members, if the request's root is one of them.
    pub(super) fn to_avoid(&self, request: &CacheRequest, now: Instant) -> Vec<Arc<str>> {
        let outliers = self.outliers.read();
        if outliers.is_empty() {
            return Vec::new();
        }
        let ejected = outliers.ejected(&origin_of(request), now);
        let is_ejected = |root: Stop| ejected.contains(&root.name);
        match !ejected.is_empty() && self.root(request, &[]).is_some_and(is_ejected) {
            true => ejected,
            false => Vec::new(),
        }
    }

    /// The ejected peer whose place this node takes. It still has its copies.
    pub(super) fn ejected_root(&self, request: &CacheRequest, now: Instant) -> Option<Stop> {
        if self.to_avoid(request, now).is_empty() {
            return None;
        }
        let root = self.root(request, &[])?;
        (!self.peers.is_me(&root.name)).then_some(root)
    }

    /// A route to another root than the one that gave `failed`, which it gives up on last.
    pub(super) fn plan(
        &self,
        request: &CacheRequest,
        failed: &CacheResponse,
        now: Instant,
    ) -> Option<Route> {
        let mut given_up = self.to_avoid(request, now);
        given_up.push(match failed.trail.hops == 0 && !failed.report.collapsed {
            true => Arc::clone(&self.peers.me().name),
            false => self.root(request, &given_up)?.name,
        });
        let stops = self.schemes.trees().path(&request.key, false, &given_up);
        (!stops.is_empty()).then_some(Route {
            rank: Rank::EDGE,
            way: Way::Up(stops),
            given_up,
        })
    }

    /// Notes that going around `member` has worked.
    pub(super) fn blame(&self, request: &CacheRequest, member: &Arc<str>, now: Instant) {
        self.taken.inc();
        let (origin, caches) = (origin_of(request), self.peers.cluster().view().caches.len());
        let time = self.outliers.write().strike(&origin, member, caches, now);
        if let Some(time) = time {
            tracing::warn!("{member:?} is ejected for {time:?}: it cannot reach {origin}");
        }
    }

    pub fn ejections(&self, now: Instant) -> Vec<Ejection> {
        self.outliers.read().all(now)
    }

    pub fn tidy(&self, now: Instant) {
        self.outliers.write().forget(now);
    }

    /// Brings the gauge up to date. This node always has a series, and others while ejected.
    pub fn measure(&self, now: Instant) {
        let series = |member: &str| {
            self.ejected
                .with_label_values(&[member, ORIGIN_UNREACHABLE])
        };
        self.ejected.reset();
        series(&self.peers.me().name).set(0);
        for ejection in self.ejections(now) {
            series(&ejection.member).set(1);
        }
    }

    fn root(&self, request: &CacheRequest, given_up: &[Arc<str>]) -> Option<Stop> {
        (self.schemes.trees().path(&request.key, false, given_up)).pop()
    }
}

fn origin_of(request: &CacheRequest) -> String {
    request.site.origin.config().to_string()
}
