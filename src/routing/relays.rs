//! Which relay a request takes on the overlay, so that no body visits a zone that it is not for.
//!
//! Each zone has an overlay of its own. A node also links to one gateway in each other zone, from
//! where a request goes on by that zone's overlay.

use std::collections::BTreeMap;
use std::sync::Arc;

use xxhash_rust::xxh3::xxh3_64;

use super::overlay::Overlay;
use crate::placement::Placement;

#[derive(Debug)]
pub(crate) struct Relays {
    /// The caches of each zone in ascending order, this node's zone first.
    zones: Vec<Vec<usize>>,
    /// Of each cache, as an index into `zones`.
    zone_of: Vec<usize>,
    /// Its nodes are indices into `zones[0]`, and one more if this node is no cache.
    overlay: Overlay,
    me: usize,
    /// Spreads the nodes of one zone over the gateways of another.
    salt: usize,
}

impl Relays {
    /// For the node of this `name` and `zone`. `place` is given the caches of that zone, and
    /// returns their placement and this node's index in it.
    pub fn new<'a>(
        (name, zone): (&str, Option<&'a str>),
        caches: impl Iterator<Item = Option<&'a str>>,
        place: impl FnOnce(&[usize]) -> (Arc<Placement>, usize),
    ) -> Self {
        let (mut indices, mut zones) = (BTreeMap::from([(zone, 0)]), vec![Vec::new()]);
        let sort = |(cache, zone)| {
            let index = *indices.entry(zone).or_insert(zones.len());
            zones.resize(indices.len(), Vec::new());
            zones[index].push(cache);
            index
        };
        let zone_of = caches.enumerate().map(sort).collect();
        let (placement, me) = place(&zones[0]);
        Self {
            zones,
            zone_of,
            overlay: Overlay::new(&placement),
            me,
            salt: xxh3_64(name.as_bytes()) as usize,
        }
    }

    pub fn is_in_my_zone(&self, cache: usize) -> bool {
        self.zone_of[cache] == 0
    }

    /// The cache to hand a request for `to` to, which may be `to` itself.
    pub fn next_hop(&self, to: usize, avoid: impl Fn(usize) -> bool) -> usize {
        let zone = &self.zones[self.zone_of[to]];
        if !self.is_in_my_zone(to) {
            let (before, after) = zone.split_at(self.salt % zone.len());
            let mut gateways = after.iter().chain(before).copied();
            return gateways.find(|&cache| !avoid(cache)).unwrap_or(to);
        }
        let avoid = |node: usize| zone.get(node).is_none_or(|&cache| avoid(cache));
        let target = zone.partition_point(|&cache| cache < to);
        zone[self.overlay.next_hop(self.me, target, avoid)]
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::placement::{Member, Scheme, Seed};

    const NODES: usize = 300;

    fn relays(me: usize) -> Relays {
        let zone = |node: usize| Some(["a", "b", "c"][node % 3]);
        let place = |caches: &[usize]| {
            let members = Vec::from_iter(caches.iter().map(|it| Member::new(it.to_string(), 1.0)));
            let placement = Placement::new(Scheme::Rendezvous, Seed::new("relays"), &members);
            (placement.into(), me / 3)
        };
        Relays::new((&me.to_string(), zone(me)), (0..NODES).map(zone), place)
    }

    #[test]
    fn a_route_stays_in_the_zone_of_its_target_over_few_links() {
        let all = Vec::from_iter((0..NODES).map(relays));
        for from in (0..NODES).step_by(7) {
            let mut links = BTreeSet::new();
            for to in (0..NODES).filter(|&to| to != from) {
                let next = |&at: &usize| (at != to).then(|| all[at].next_hop(to, |_| false));
                let route = Vec::from_iter(std::iter::successors(next(&from), next).take(9));
                assert_eq!(route.last(), Some(&to));
                assert!(route.iter().all(|hop| hop % 3 == to % 3), "{route:?}");
                links.insert(route[0]);
            }
            assert!(links.len() <= 22, "{links:?}");
        }
    }

    #[test]
    fn a_dead_gateway_is_replaced_within_its_zone() {
        let relays = relays(0);
        let gateway = relays.next_hop(1, |_| false);
        let next = relays.next_hop(1, |cache| cache == gateway);
        assert!(next != gateway && next % 3 == 1);
    }
}
