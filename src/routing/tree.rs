//! A URL's random tree: its shape, and the nodes on the way to its root.

use std::ops::Range;

use rand::{Rng, RngExt};

use crate::placement::{KeyHash, Placement};

/// Positions `0..size` as a tree, numbered breadth first. Position 0 is the root.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tree {
    degree: u32,
    size: u32,
}

/// A position on a path, and the node that holds it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stop {
    /// The position in the tree.
    pub position: u32,
    /// An index into the placement's members.
    pub node: usize,
}

impl Tree {
    /// A tree of `size` positions with `degree` children each. Zero is taken as one.
    pub fn new(degree: u32, size: u32) -> Self {
        Self {
            degree: degree.max(1),
            size: size.max(1),
        }
    }

    /// The position above, unless this is the root.
    pub fn parent(&self, position: u32) -> Option<u32> {
        Some(position.checked_sub(1)? / self.degree)
    }

    /// The positions below; none for a leaf.
    pub fn children(&self, position: u32) -> Range<u32> {
        let first = position.saturating_mul(self.degree).saturating_add(1);
        first.min(self.size)..first.saturating_add(self.degree).min(self.size)
    }

    /// The number of steps from a position to the root.
    pub fn level(&self, position: u32) -> u32 {
        self.climb(position).skip(1).count() as u32
    }

    /// Any position without children, each as likely as the next.
    pub fn random_leaf(&self, rng: &mut impl Rng) -> u32 {
        rng.random_range((self.size - 1).div_ceil(self.degree)..self.size)
    }

    /// Any position at `level`, or any leaf if that is the last level or beyond it.
    pub(crate) fn random_entry(&self, level: u32, rng: &mut impl Rng) -> u32 {
        let mut positions = 0..1;
        for _ in 0..level {
            positions = self.children(positions.start).start..self.children(positions.end - 1).end;
            if positions.end == self.size {
                return self.random_leaf(rng);
            }
        }
        match level {
            0 => 0,
            _ => rng.random_range(positions),
        }
    }

    /// The stops from position `from` up to the root; none if every node is avoided.
    ///
    /// Each position is on its first owner that is not avoided. No node is visited twice: where
    /// one would be, the path skips ahead to its position nearest the root.
    pub fn path(
        &self,
        placement: &Placement,
        key: KeyHash,
        from: u32,
        avoid: impl Fn(usize) -> bool,
    ) -> Vec<Stop> {
        let mut path: Vec<Stop> = Vec::new();
        for position in self.climb(from) {
            let Some(node) = placement.place_avoiding(key, position, &avoid) else {
                return Vec::new();
            };
            if let Some(earlier) = path.iter().position(|stop| stop.node == node) {
                path.truncate(earlier);
            }
            path.push(Stop { position, node });
        }
        path
    }

    fn climb(&self, from: u32) -> impl Iterator<Item = u32> {
        std::iter::successors(Some(from), |&position| self.parent(position))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use rand::SeedableRng;
    use rand::rngs::StdRng;

    use super::*;
    use crate::placement::{Member, Scheme, Seed};

    fn ring(nodes: usize) -> Placement {
        let members: Vec<_> = (0..nodes)
            .map(|n| Member::new(n.to_string(), 1.0))
            .collect();
        Placement::new(Scheme::Ring, Seed::new("tree"), &members)
    }

    #[test]
    fn positions_are_numbered_breadth_first() {
        let tree = Tree::new(4, 23);
        assert_eq!((tree.children(0), tree.children(5)), (1..5, 21..23));
        assert_eq!((tree.parent(0), tree.parent(21)), (None, Some(5)));
        let levels = [0, 1, 4, 5, 20, 21].map(|position| tree.level(position));
        assert_eq!(levels, [0, 1, 1, 2, 2, 3]);
    }

    #[test]
    fn random_leaves_are_exactly_the_childless_positions() {
        let mut rng = StdRng::seed_from_u64(1);
        for (degree, size) in [(4, 1), (4, 2), (4, 5), (4, 6), (2, 12), (1, 4)] {
            let tree = Tree::new(degree, size);
            let drawn: BTreeSet<_> = (0..200).map(|_| tree.random_leaf(&mut rng)).collect();
            let childless = (0..size).filter(|&p| tree.children(p).is_empty());
            assert_eq!(drawn, childless.collect());
        }
    }

    #[test]
    fn an_entry_is_any_position_of_its_level_or_else_any_leaf() {
        let (tree, mut rng) = (Tree::new(4, 23), StdRng::seed_from_u64(1));
        for (level, positions) in [(0, 0..1), (1, 1..5), (2, 5..21), (3, 6..23), (99, 6..23)] {
            let draws = (0..500).map(|_| tree.random_entry(level, &mut rng));
            assert_eq!(BTreeSet::from_iter(draws), positions.collect());
        }
        assert_eq!(Tree::new(4, 1).random_entry(1, &mut rng), 0);
    }

    #[test]
    fn a_path_ends_at_the_root_and_visits_no_node_twice() {
        let (tree, ring) = (Tree::new(2, 64), ring(5));
        for url in 0..200u8 {
            let key = Seed::new("tree").hash(&[url]);
            let path = tree.path(&ring, key, 63, |_| false);
            assert_eq!(Some(path[0].node), ring.place(key, 63));
            assert_eq!(path.last(), tree.path(&ring, key, 0, |_| false).first());
            for pair in path.windows(2) {
                let above = tree.parent(pair[0].position).unwrap();
                assert_eq!(Some(pair[1].node), ring.place(key, above));
                assert!(pair[1].position <= above);
            }
            let nodes: BTreeSet<_> = path.iter().map(|stop| stop.node).collect();
            assert_eq!(nodes.len(), path.len());
        }
    }

    #[test]
    fn an_avoided_node_hands_its_positions_to_the_next_owner() {
        let (tree, ring) = (Tree::new(2, 5), ring(5));
        let key = Seed::new("tree").hash(b"/");
        let owners: Vec<_> = ring.owners(key, 0).collect();
        let path = tree.path(&ring, key, 4, |node| node == owners[0]);
        assert_eq!(path.last().unwrap().node, owners[1]);
        assert!(path.iter().all(|stop| stop.node != owners[0]));
        assert_eq!(tree.path(&ring, key, 4, |_| true), []);
    }
}
