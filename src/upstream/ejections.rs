//! Passes over half-broken members for a while: those that cannot reach an origin, and those whose
//! link is far slower than the others'.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use parking_lot::RwLock;
use prometheus::IntGaugeVec;
use rand::seq::IteratorRandom;

use super::outliers::{Cause, Ejection, Outliers};
use crate::clock;
use crate::cluster::Member;
use crate::message::{CacheRequest, Route, Stop};
use crate::metrics::Registry;
use crate::peer::Peers;
use crate::schemes::Schemes;

/// A link that lags is compared with this many others.
const COMPARED: usize = 5;
/// And is an outlier if half of those are this many times as quick.
const FAR_SLOWER: u32 = 4;

pub(crate) struct Ejections {
    schemes: Arc<Schemes>,
    peers: Arc<Peers>,
    /// How long a ping has waited on a link that lags.
    lag: Duration,
    outliers: RwLock<Outliers>,
    ejected: IntGaugeVec,
}

impl Ejections {
    pub(super) fn new(
        schemes: Arc<Schemes>,
        peers: Arc<Peers>,
        lag: Duration,
        registry: &Registry,
    ) -> Self {
        Self {
            schemes,
            peers,
            lag,
            outliers: RwLock::default(),
            ejected: registry.gauges(
                "ejected",
                "1 for each member that this node passes over.",
                &["member", "reason"],
            ),
        }
    }

    /// The members that cannot reach the request's origin, if a root of its URL is one of them.
    /// Those with a slow link need no list: every plan avoids a link that is shunned.
    pub(super) fn to_avoid(&self, request: &CacheRequest, now: Instant) -> Vec<Arc<str>> {
        let outliers = self.outliers.read();
        if outliers.is_empty() {
            return Vec::new();
        }
        let ejected = outliers.ejected(&cut_off_from(request), now);
        let is_ejected = |root: &Stop| ejected.contains(&root.name);
        match !ejected.is_empty() && self.roots(request).iter().any(is_ejected) {
            true => ejected,
            false => Vec::new(),
        }
    }

    /// Nodes do not all eject a root at once, so for a while its URLs have two: the one that is cut
    /// off, and the next owner. If this node is either, this is the other.
    pub(super) fn other_root(&self, request: &CacheRequest, route: &Route) -> Option<Stop> {
        let root = if request.site.origin.is_cut_off() {
            let me = [Arc::clone(&self.peers.me().name)];
            self.schemes.trees().roots(&request.key, &me).pop()?
        } else if route.root_is_ejected {
            self.roots(request).pop()?
        } else {
            return None;
        };
        (!self.peers.is_me(&root.name)).then_some(root)
    }

    /// Notes that `member` needed a detour to reach the origin of `request`.
    pub(super) fn note_cut_off(&self, request: &CacheRequest, member: &Arc<str>, now: Instant) {
        self.strike(cut_off_from(request), member, now);
    }

    /// Ejects the members whose links lag while others do not. It never returns.
    pub async fn watch_links(&self) {
        let cluster = self.peers.cluster();
        let mut lagging = cluster.lagging_links();
        while lagging.changed().await.is_ok() {
            let (address, view) = (*lagging.borrow_and_update(), cluster.view());
            if let Some(slow) = view.members.iter().find(|it| Some(it.address) == address)
                && !self.peers.avoids(slow, &[])
                && self.others_are_quick(&view.members, slow).await
                && let Some(time) = self.strike(Cause::SlowLink, &slow.name, clock::now())
            {
                cluster.link(slow.address).eject(time);
            }
        }
    }

    /// If they are not, this node's own link is the slow one, or the whole network is.
    async fn others_are_quick(&self, members: &[Arc<Member>], slow: &Member) -> bool {
        let (peers, slow) = (&self.peers, [Arc::clone(&slow.name)]);
        let others = members.iter();
        let others = others.filter(|it| !peers.is_me(&it.name) && !peers.avoids(it, &slow));
        let links = others
            .map(|it| it.address)
            .sample(&mut rand::rng(), COMPARED);
        let links = Vec::from_iter(links.into_iter().map(|it| peers.cluster().link(it)));
        let pings = Vec::from_iter(
            links
                .iter()
                .map(|it| it.answers_within(self.lag / FAR_SLOWER)),
        );
        let quick = join_all(pings).await.into_iter().filter(|it| *it).count();
        quick > 0 && 2 * quick >= links.len()
    }

    fn strike(&self, cause: Cause, member: &Arc<str>, now: Instant) -> Option<Duration> {
        let caches = self.peers.cluster().view().caches.len();
        let time = self.outliers.write().strike(&cause, member, caches, now)?;
        tracing::warn!("{member:?} is ejected for {time:?}: {cause}");
        Some(time)
    }

    pub fn all(&self, now: Instant) -> Vec<Ejection> {
        self.outliers.read().all(now)
    }

    pub fn tidy(&self, now: Instant) {
        self.outliers.write().forget(now);
    }

    /// Brings the gauge up to date. This node always has a series, and others while ejected.
    pub fn measure(&self, now: Instant) {
        let series =
            |member: &str, cause: &Cause| self.ejected.with_label_values(&[member, cause.into()]);
        self.ejected.reset();
        series(
            &self.peers.me().name,
            &Cause::OriginUnreachable(String::new()),
        )
        .set(0);
        for ejection in self.all(now) {
            series(&ejection.member, &ejection.cause).set(1);
        }
    }

    fn roots(&self, request: &CacheRequest) -> Vec<Stop> {
        self.schemes.trees().roots(&request.key, &[])
    }
}

fn cut_off_from(request: &CacheRequest) -> Cause {
    Cause::OriginUnreachable(request.site.origin.config().to_string())
}
