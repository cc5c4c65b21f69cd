//! What the simulated nodes know of each other: which they have heard of, which have failed, and
//! where they are.

use rand::RngExt;

use crate::placement::Placement;
use crate::routing::plan::Caches;
use crate::routing::zones::{Nearness, Zones};
use crate::sim::Random;

/// By default every node knows every other, all are alive, and there are no zones.
#[derive(Default)]
pub(in crate::sim) struct Views {
    /// For each node, which nodes it knows, and how many of those are caches.
    known: Vec<(Vec<bool>, usize)>,
    has_failed: Vec<bool>,
    /// The zone of each node.
    places: Vec<String>,
    /// For each node, if it has been told its zone.
    zones: Vec<Zones>,
    no_zones: Zones,
}

impl Views {
    /// The first `caches` of the `nodes` hold positions. Each node knows itself, and one in `t` of
    /// those at random.
    pub fn partial(nodes: usize, caches: usize, t: u32, rng: &mut Random) -> Self {
        let view = |me: usize| {
            let mut knows = vec![false; nodes];
            for cache in rand::seq::index::sample(rng, caches, caches.div_ceil(t as usize)) {
                knows[cache] = true;
            }
            knows[me] = true;
            let count = knows[..caches].iter().filter(|it| **it).count();
            (knows, count)
        };
        Self {
            known: (0..nodes).map(view).collect(),
            ..Self::default()
        }
    }

    /// All but the first one in `t` have failed. They are still in every view, and are passed over.
    pub fn with_failures(nodes: usize, t: u32) -> Self {
        let alive = nodes.div_ceil(t as usize);
        Self {
            has_failed: (0..nodes).map(|node| node >= alive).collect(),
            ..Self::default()
        }
    }

    /// Each node lies in a random zone of `depth` parts, with `branches` choices for each.
    pub fn in_zones(nodes: usize, (depth, branches): (u32, u32), rng: &mut Random) -> Self {
        let place = |_| {
            let parts = (0..depth).map(|_| rng.random_range(0..branches).to_string());
            Vec::from_iter(parts).join("/")
        };
        Self {
            places: (0..nodes).map(place).collect(),
            ..Self::default()
        }
    }

    /// Tells each node its zone, as `node.zone` does.
    pub fn heed_zones(&mut self) {
        let all = || self.places.iter().map(|place| Some(&**place));
        self.zones = all().map(|own| Zones::new(own, all())).collect();
    }

    pub fn is_alive(&self, node: usize) -> bool {
        self.has_failed.get(node) != Some(&true)
    }

    pub fn nearness(&self, a: usize, b: usize) -> Nearness {
        let place = |node: usize| Some(&**self.places.get(node)?);
        Nearness::between(place(a), place(b))
    }

    pub(super) fn of<'a>(&'a self, me: usize, placement: &'a Placement) -> View<'a> {
        View {
            views: self,
            placement,
            me,
        }
    }
}

/// The caches as one node sees them.
pub(super) struct View<'a> {
    views: &'a Views,
    placement: &'a Placement,
    me: usize,
}

impl Caches for View<'_> {
    fn placement(&self) -> &Placement {
        self.placement
    }

    fn is_me(&self, node: usize) -> bool {
        node == self.me
    }

    /// A consistent hash that passes over a node gives what it would give without that node.
    fn avoids(&self, node: usize) -> bool {
        let known = self.views.known.get(self.me);
        !self.views.is_alive(node) || known.is_some_and(|(knows, _)| !knows[node])
    }

    fn count(&self) -> usize {
        let known = self.views.known.get(self.me);
        known.map_or(self.placement.len(), |(_, count)| *count)
    }

    fn zones(&self) -> &Zones {
        (self.views.zones.get(self.me)).unwrap_or(&self.views.no_zones)
    }
}
