//! `routing.near_origin`: no cache is used that is farther away than the origin.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;

use super::Proxy;
use crate::message::CacheRequest;
use crate::message::{Rank, Route, Way};

/// Less than this is not worth a fetch for each zone.
const CLEARLY_NEARER: Duration = Duration::from_millis(10);
const MEASURE_EVERY: Duration = Duration::from_secs(5);

impl Proxy {
    /// Whether this zone's root should ask the origin in place of the cluster's root. While either
    /// distance is unknown it should not.
    pub(super) fn origin_is_nearer(&self, ask: &CacheRequest, route: &Route) -> bool {
        let Way::Up(stops) = &route.way else {
            return false;
        };
        let is_nearer_than = |name: &str| {
            Some(ask.site.origin.round_trip()? + CLEARLY_NEARER <= self.cluster.round_trip(name)?)
        };
        self.routing.near_origin
            && route.rank == Rank::ZONE_ROOT
            && matches!(&stops[..], [root] if is_nearer_than(&root.name) == Some(true))
    }

    /// Keeps the distance to each origin known for as long as it runs, if that is needed.
    pub async fn measure_origins(self: Arc<Self>) {
        while self.routing.near_origin && self.zone.is_some() {
            let settings = Arc::clone(&self.settings.load());
            join_all(settings.origins().map(|origin| origin.measure())).await;
            tokio::time::sleep(MEASURE_EVERY).await;
        }
    }
}
