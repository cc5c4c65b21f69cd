//! The nodes that a request visits on its way to the root. Nodes and the simulator both plan here.

use rand::Rng;
use serde::{Deserialize, Serialize};

use super::zones::{Nearness, Zones};
use super::{Seat, Tree};
use crate::placement::{KeyHash, Placement};

/// The level of entry that stands for the leaves, however deep the tree is.
pub(crate) const LEAVES: u8 = 32;

/// Orders requests so that no wait can form a cycle. From low to high: positions in the cluster's
/// tree (or replica indices); the roots of wider zones, the widest first; positions in a zone's
/// tree; a latency class's holder; and the edge.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Rank(u32);

impl Rank {
    pub const ROOT: Self = Self(0);
    /// Plus its number of parts, the root of a zone that holds other zones.
    const WIDER_ROOT: u32 = 1 << 29;
    pub const ZONE_ROOT: Self = Self(1 << 30);
    pub const HOLDER: Self = Self(1 << 31);
    pub const EDGE: Self = Self(u32::MAX);

    pub fn at(position: u32) -> Self {
        Self(position)
    }

    /// A position in the tree of `zone`.
    pub fn in_zone(zone: Nearness, position: u32) -> Self {
        match (zone, position) {
            (Nearness::FAR, _) => Self(position),
            (Nearness::SAME, _) | (_, 1..) => Self(Self::ZONE_ROOT.0 + position),
            (Nearness(parts), 0) => Self(Self::WIDER_ROOT + u32::from(parts)),
        }
    }

    /// The zone that it is the root of, if it is a root.
    pub fn root_of(self) -> Option<Nearness> {
        match self {
            Self::ROOT => Some(Nearness::FAR),
            Self::ZONE_ROOT => Some(Nearness::SAME),
            _ => Some(Nearness(
                self.0.checked_sub(Self::WIDER_ROOT)?.try_into().ok()?,
            )),
        }
    }

    /// Its position in its own tree.
    pub fn position(self) -> Option<u32> {
        match self.is_a_root() {
            true => Some(0),
            false => (self < Self::HOLDER).then_some(self.0 % Self::ZONE_ROOT.0),
        }
    }

    /// Whether a copy at this rank may be the only one in the cluster, or in a zone.
    pub fn is_a_root(self) -> bool {
        self.root_of().is_some()
    }

    /// What a request of this rank is counted as.
    pub fn seat(self) -> Seat {
        self.position().map_or(Seat::Edge, Seat::Position)
    }
}

/// The caches as the planning node sees them, by their indices in the placement.
pub(crate) trait Caches {
    fn placement(&self) -> &Placement;
    fn is_me(&self, node: usize) -> bool;

    /// Whether it is known to be dead.
    fn avoids(&self, _node: usize) -> bool {
        false
    }

    /// How many of them it has heard of.
    fn count(&self) -> usize {
        self.placement().len()
    }

    fn zones(&self) -> &Zones;
}

/// The ranks and nodes from a random position at `level` up to the root, with dead nodes replaced
/// by the next owners of their positions. If the planning node is among them, they begin with it.
///
/// With zones the tree is made of that node's narrowest zone. Its root leads to the root of each
/// wider zone in turn, and last to the cluster's.
pub(crate) fn path(
    caches: &impl Caches,
    degree: u32,
    key: KeyHash,
    level: u8,
    rng: &mut impl Rng,
) -> Vec<(Rank, usize)> {
    let (placement, zones) = (caches.placement(), caches.zones());
    let is_passed_over = |zone| move |node| !zones.holds(zone, node) || caches.avoids(node);
    let (zone, size) = (zones.narrowest()).unwrap_or((Nearness::FAR, caches.count()));
    let tree = Tree::new(degree, size as u32);
    let from = tree.random_entry(level.into(), rng);
    let stops = tree.path(placement, key, from, is_passed_over(zone));
    let ranked = |stop: super::Stop| (Rank::in_zone(zone, stop.position), stop.node);
    let mut path: Vec<_> = stops.into_iter().map(ranked).collect();
    let cluster = (zone != Nearness::FAR).then_some(&Nearness::FAR);
    for &zone in zones.wider().iter().chain(cluster) {
        if let Some(root) = placement.place_avoiding(key, 0, is_passed_over(zone)) {
            // A zone's first owner is also the first in its own part of it: one node is both roots.
            path.pop_if(|(_, inner_root)| *inner_root == root);
            path.push((Rank::in_zone(zone, 0), root));
        }
    }
    let here = path.iter().position(|&(_, node)| caches.is_me(node));
    path.drain(..here.unwrap_or(0));
    path
}

#[cfg(test)]
mod tests;
