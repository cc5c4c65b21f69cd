//! The nodes that a request visits on its way to the root. Nodes and the simulator both plan here.

use rand::Rng;
use serde::{Deserialize, Serialize};

use super::{Seat, Tree};
use crate::placement::{KeyHash, Placement};

/// Orders requests so that no wait can form a cycle. From low to high: positions in the cluster's
/// tree (or replica indices), positions in a zone's tree, a latency class's holder, and the edge.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Rank(u32);

impl Rank {
    pub const ROOT: Self = Self(0);
    pub const ZONE_ROOT: Self = Self(1 << 30);
    pub const HOLDER: Self = Self(1 << 31);
    pub const EDGE: Self = Self(u32::MAX);

    pub fn at(position: u32) -> Self {
        Self(position)
    }

    pub fn in_zone(position: u32) -> Self {
        Self(Self::ZONE_ROOT.0 + position)
    }

    /// Its position in its own tree.
    pub fn position(self) -> Option<u32> {
        (self < Self::HOLDER).then_some(self.0 % Self::ZONE_ROOT.0)
    }

    /// Whether a copy at this rank may be the only one in the cluster, or in its zone.
    pub fn is_a_root(self) -> bool {
        self == Self::ROOT || self == Self::ZONE_ROOT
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

    /// The caches in the planning node's zone, if requests climb a tree of those first.
    fn zone_size(&self) -> Option<usize> {
        None
    }

    fn is_in_my_zone(&self, _node: usize) -> bool {
        true
    }
}

/// The ranks and nodes from a random leaf, or else from the nearest root, with dead nodes replaced
/// by the next owners of their positions. If the planning node is among them, they begin with it.
///
/// With zones the tree is made of that node's zone, and its root leads to the cluster's.
pub(crate) fn path(
    caches: &impl Caches,
    degree: u32,
    key: KeyHash,
    from_leaf: bool,
    rng: &mut impl Rng,
) -> Vec<(Rank, usize)> {
    let (placement, zone_size) = (caches.placement(), caches.zone_size());
    let tree = Tree::new(degree, zone_size.unwrap_or(placement.len()) as u32);
    let from = if from_leaf { tree.random_leaf(rng) } else { 0 };
    let (is_zoned, avoids) = (zone_size.is_some(), |node| caches.avoids(node));
    let is_passed_over = |node| (is_zoned && !caches.is_in_my_zone(node)) || avoids(node);
    let rank = if is_zoned { Rank::in_zone } else { Rank::at };
    let stops = tree.path(placement, key, from, is_passed_over).into_iter();
    let mut path: Vec<_> = stops.map(|stop| (rank(stop.position), stop.node)).collect();
    if is_zoned && let Some(root) = placement.place_avoiding(key, 0, avoids) {
        // A key's first owner is also the first in its own zone: one node is both roots.
        path.pop_if(|(_, zone_root)| *zone_root == root);
        path.push((Rank::ROOT, root));
    }
    let here = path.iter().position(|&(_, node)| caches.is_me(node));
    path.drain(..here.unwrap_or(0));
    path
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;
    use rand::rngs::StdRng;

    use super::*;
    use crate::placement::{Member, Scheme, Seed};

    /// Twelve nodes. This one is 0, its zone is the even ones, and 1 and 2 are dead.
    struct TwoZones(Placement);

    impl Caches for TwoZones {
        fn placement(&self) -> &Placement {
            &self.0
        }

        fn is_me(&self, node: usize) -> bool {
            node == 0
        }

        fn avoids(&self, node: usize) -> bool {
            node == 1 || node == 2
        }

        fn zone_size(&self) -> Option<usize> {
            Some(6)
        }

        fn is_in_my_zone(&self, node: usize) -> bool {
            node.is_multiple_of(2)
        }
    }

    #[test]
    fn a_path_falls_in_rank_passes_over_the_dead_and_leaves_its_zone_only_for_the_root() {
        let (seed, rng) = (Seed::new("plan"), &mut StdRng::seed_from_u64(1));
        let members: Vec<_> = (0..12).map(|n| Member::new(n.to_string(), 1.0)).collect();
        let caches = TwoZones(Placement::new(Scheme::Ring, seed, &members));
        for key in (0..200u8).map(|url| seed.hash(&[url])) {
            let path = path(&caches, 2, key, true, rng);
            let (&(rank, root), below) = path.split_last().unwrap();
            let first_alive = caches.0.owners(key, 0).find(|&node| !caches.avoids(node));
            assert_eq!((rank, Some(root)), (Rank::ROOT, first_alive));
            assert!(path.is_sorted_by(|a, b| a.0 > b.0));
            assert!(
                below
                    .iter()
                    .all(|&(_, node)| [0, 4, 6, 8, 10].contains(&node))
            );
            assert!(path[1..].iter().all(|&(_, node)| node != 0));
        }
    }
}
