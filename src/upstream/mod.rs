//! Where a miss goes: up the URL's tree, past dead peers, and at last to the origin.
//!
//! A peer that does not answer is given up on within the request, and the route goes on to the next
//! stop, or to the key's next owner if the peer was a root. Gossip removes it from the view later.
//! Peers that answer, and yet are half broken, are a matter for `ejections`.

mod catch_up;
mod ejections;
mod origin;
mod outliers;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::future::join_all;
use http::{Request, Response};

use self::catch_up::CatchUp;
use self::ejections::Ejections;
pub(crate) use self::outliers::Cause;
use crate::body::{Body, BoxError};
use crate::cache::{Cache, Next, Upstream};
use crate::clock;
use crate::cluster::link_failed;
use crate::config::{Config, Links};
use crate::http2::TOO_SLOW;
use crate::message::{
    CacheRequest, CacheResponse, Content, Failure, LiveSettings, Rank, Route, ShownHost, Stop, Way,
};
use crate::metrics::{IntCounter, Registry};
use crate::origin::Lane;
use crate::peer::Peers;
use crate::peer::detour::lender_died;
use crate::peer::wire::{Purpose, Query};
use crate::schemes::Schemes;
use crate::semantics::Key;
use crate::store::{Disk, Stored};

/// Under `routing.near_origin`, less than this is not worth a fetch for each zone.
const CLEARLY_NEARER: Duration = Duration::from_millis(10);
const MEASURE_EVERY: Duration = Duration::from_secs(5);

/// The cache of a running node.
pub(crate) type NodeCache = Cache<Router, Schemes>;

/// Follows the routes that [`Schemes`] plans.
pub(crate) struct Router {
    schemes: Arc<Schemes>,
    peers: Arc<Peers>,
    catch_up: CatchUp,
    ejections: Ejections,
    links: Links,
    /// Whether no cache is used that is farther away than the origin.
    near_origin: bool,
    failovers: IntCounter,
}

impl Upstream for Router {
    fn plan(&self, request: &CacheRequest, now: Instant) -> Route {
        let given_up = self.ejections.to_avoid(request, now);
        let route = self.schemes.plan(&request.key, &given_up, now);
        Route {
            root_is_ejected: !given_up.is_empty(),
            given_up,
            ..route
        }
    }

    async fn follow(
        &self,
        request: &CacheRequest,
        route: &mut Route,
        held: Option<&Stored>,
    ) -> Next {
        // Before a root goes further, it probes those who may have been the root before it.
        if held.is_none() && route.rank.is_a_root() && matches!(route.way, Way::Up(_)) {
            let mut donors = self.schemes.trees().previous_roots(&request.key, route);
            if route.rank == Rank::ROOT {
                donors.extend(self.ejections.other_root(request, route));
            }
            for donor in donors {
                if let Some(response) = Box::pin(self.probe(request, route, donor)).await {
                    return Next::Response(response);
                }
            }
        }
        loop {
            let next = match route.way {
                Way::Origin => {
                    if route.rank.is_a_root() && request.site.origin.is_cut_off() {
                        (self.ejections).note_cut_off(request, &self.peers.me().name, clock::now());
                    }
                    return Next::Origin;
                }
                Way::Search => Box::pin(self.schemes.search(request, route, held))
                    .await
                    .map(Next::Response),
                _ => self.step(request, route, held).await,
            };
            if let Some(next) = next {
                return next;
            }
        }
    }

    fn send(
        &self,
        request: &CacheRequest,
        lane: Lane,
        host: ShownHost,
        shape: impl Fn(&mut Request<Body>) + Send + Sync,
    ) -> impl Future<Output = Result<Response<Body>, Failure>> + Send {
        origin::send(&self.peers, request, lane, host, shape)
    }

    /// Only a cut by a dying peer is retried. Were every hop to retry a cut that its peer only
    /// relays, the origin would pay for each.
    fn reroute(&self, route: &mut Route, error: &BoxError) -> bool {
        if route.ended_at_origin() {
            return lender_died(error);
        }
        let error = error.downcast_ref::<h2::Error>();
        // The peer needed the memory while this node's readers paused. They have gone on since.
        if error.is_some_and(|error| error.is_reset() && error.reason() == Some(TOO_SLOW)) {
            return route.next().is_some();
        }
        if !error.is_some_and(link_failed) || route.next().is_none() {
            return false;
        }
        // Over the overlay, the node that died may have been a mere relay. Asking again tells.
        if self.links == Links::Direct || matches!(route.way, Way::Donor(_)) {
            route.give_up();
        }
        self.failovers.inc();
        true
    }

    async fn until_slow(&self, route: &Route) {
        match route.next().filter(|stop| !self.peers.is_me(&stop.name)) {
            Some(stop) => {
                self.peers
                    .cluster()
                    .link(stop.address)
                    .until_ejected()
                    .await
            }
            None => std::future::pending().await,
        }
    }

    async fn borrow_slice(&self, request: &CacheRequest) -> Option<CacheResponse> {
        for root in self.schemes.trees().other_roots_of_url(&request.key) {
            let response = self.peers.request(&root, request, Purpose::Probe, None);
            if let Some(slice) = response.await.and_then(|response| response.success()) {
                return Some(slice);
            }
        }
        None
    }

    async fn borrow_slice_nearby(
        &self,
        request: &CacheRequest,
        route: &Route,
        own: impl Future<Output = Option<CacheResponse>> + Send,
    ) -> Option<CacheResponse> {
        let next = route.next().filter(|_| matches!(route.way, Way::Up(_)))?;
        let lender = (self.schemes.trees()).root_of_url_within(&request.key, route.rank)?;
        let slice = match self.peers.is_me(&lender.name) {
            _ if lender.name == next.name => return None,
            true => own.await?,
            false => (self.peers.request(&lender, request, Purpose::Probe, None))
                .await?
                .success()?,
        };
        // The roots above need their copies too. They get them from the lender, and send none back.
        if let Content::Shared(shared) = &slice.content {
            let held = Stored::new(
                Arc::clone(&shared.head),
                Bytes::new(),
                false,
                request.stamp(),
            );
            let purpose = Purpose::climb(route, next, false);
            self.peers
                .request(next, request, purpose, Some(&held))
                .await;
        }
        Some(slice)
    }

    async fn catch_up(&self, disk: &Disk) {
        self.catch_up.try_briefly(disk).await;
    }
}

impl Router {
    pub fn new(
        config: &Config,
        schemes: Arc<Schemes>,
        peers: Arc<Peers>,
        registry: &Registry,
    ) -> Self {
        let lag = config.cluster.peer_timeout;
        Self {
            ejections: Ejections::new(Arc::clone(&schemes), Arc::clone(&peers), lag, registry),
            schemes,
            catch_up: CatchUp::new(Arc::clone(peers.cluster())),
            peers,
            links: config.routing.links,
            near_origin: config.routing.near_origin,
            failovers: registry.counter("failovers_total", "Times a request went around a peer."),
        }
    }

    pub fn ejections(&self) -> &Ejections {
        &self.ejections
    }

    /// Asks the next stop. `None` if it has changed the route instead.
    async fn step(
        &self,
        request: &CacheRequest,
        route: &mut Route,
        held: Option<&Stored>,
    ) -> Option<Next> {
        let key = &request.key;
        let Some(stop) = route.next() else {
            route.way = match route.rank {
                Rank::ROOT => Way::Origin,
                _ => self.schemes.next_owners(key, route),
            };
            return None;
        };
        if self.peers.is_me(&stop.name) {
            let mut onward = route.by(Way::Up(route.beyond().to_vec()));
            onward.rank = stop.rank;
            return Some(Next::Here(onward));
        }
        if route.given_up.contains(&stop.name) {
            route.give_up();
            return None;
        }
        if self.origin_is_nearer(request, route) {
            route.way = Way::Origin;
            return None;
        }
        let is_donor = matches!(route.way, Way::Donor(_));
        let purpose = match is_donor {
            true => Purpose::Probe,
            false => Purpose::climb(route, stop, false),
        };
        let response = self.peers.request(stop, request, purpose, held).await;
        let level = response.as_ref().and_then(|response| response.enter_at);
        if let Some(level) = level {
            self.schemes.remember_level(key, level, clock::now());
        }
        if response.as_ref().is_some_and(|response| response.cut_off) {
            (self.ejections).note_cut_off(request, &stop.name, clock::now());
        }
        match response.map(|response| response.content) {
            Some(Some(content)) => return Some(Next::Response(content)),
            _ if is_donor => {
                return Some(Next::Response(CacheResponse::failed(Failure::NotCached)));
            }
            Some(None) if let Some(level) = level => {
                route.way = Way::Up(self.schemes.trees().path(key, level, &route.given_up));
            }
            // The peer has other settings for the site.
            Some(None) => route.way = Way::Origin,
            // It is dead, frozen or too slow.
            None => {
                self.failovers.inc();
                route.give_up();
            }
        }
        None
    }

    async fn probe(
        &self,
        request: &CacheRequest,
        route: &mut Route,
        donor: Stop,
    ) -> Option<CacheResponse> {
        let Some(response) = self
            .peers
            .request(&donor, request, Purpose::Probe, None)
            .await
        else {
            route.shun(donor.name);
            return None;
        };
        response
            .success()
            .inspect(|_| route.way = Way::Donor(donor))
    }

    /// Whether a zone's root should ask the origin in place of the next root above it. While either
    /// distance is unknown it should not.
    fn origin_is_nearer(&self, request: &CacheRequest, route: &Route) -> bool {
        let is_nearer_than = |root: &Stop| {
            let to_the_root = self.peers.cluster().round_trip(&root.name)?;
            Some(request.site.origin.round_trip()? + CLEARLY_NEARER <= to_the_root)
        };
        self.near_origin
            && route.rank.is_a_root()
            && matches!(route.way, Way::Up(_))
            && route.next().and_then(is_nearer_than) == Some(true)
    }

    /// Tells the roots of `url` that its slices have failed.
    pub async fn tell_roots_to_keep_whole(&self, url: &Key) {
        let (view, query) = (self.peers.cluster().view(), Query::KeepWhole(url.clone()));
        for root in self.schemes.trees().other_roots_of_url(url) {
            if let Some(member) = view.members.iter().find(|member| member.name == root.name) {
                self.peers.query::<()>(member, &query).await;
            }
        }
    }

    /// Keeps the distance to each origin known for as long as it runs, if that is needed.
    pub async fn measure_origins(&self, settings: &LiveSettings) {
        while self.near_origin && self.peers.me().zone.is_some() {
            let settings = Arc::clone(&settings.load());
            join_all(settings.origins().map(|origin| origin.measure())).await;
            tokio::time::sleep(MEASURE_EVERY).await;
        }
    }

    /// Keeps `disk` informed of the members, and catches it up on purges. It never returns.
    pub async fn follow_members(&self, disk: &Disk) {
        self.catch_up.run(disk).await;
    }
}
