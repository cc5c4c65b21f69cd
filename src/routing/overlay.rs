//! Links to O(log n) peers, and greedy routes over them.
//!
//! This is Y0's form of Chord (Godfrey and Stoica, section III): a successor list behind each of a
//! node's ids, and one table of fingers that is denser on stronger nodes.

#[cfg(test)]
mod tests;

use std::sync::OnceLock;

use crate::placement::circle::{Circle, TURN};
use crate::placement::{Placement, y0};

/// Who links to whom in one view. Nodes are the placement's.
///
/// A member of weight zero sends over the overlay, but no route passes through it.
#[derive(Clone, Debug)]
pub struct Overlay {
    circle: Circle,
    peers: Vec<Peer>,
    /// How many peers have ids.
    routers: usize,
}

/// A node's place in the overlay.
#[derive(Clone, Debug)]
pub(crate) struct Peer {
    ids: Vec<u32>,
    /// Where its finger tables start. There is at least one.
    anchors: Vec<u32>,
    /// Fingers for each halving of distance.
    density: f64,
    neighbours: OnceLock<Vec<usize>>,
}

impl Peer {
    pub fn new(mut ids: Vec<u32>, anchors: Vec<u32>, density: f64) -> Self {
        ids.sort_unstable();
        Self {
            ids,
            anchors,
            density,
            neighbours: OnceLock::new(),
        }
    }

    /// The clockwise distance to `aim` from the nearest id; more than a turn if there is none.
    fn distance(&self, aim: u32) -> u64 {
        let behind = &self.ids[..self.ids.partition_point(|&id| id <= aim)];
        let nearest = behind.last().or(self.ids.last());
        nearest.map_or(u64::MAX, |&id| aim.wrapping_sub(id).into())
    }
}

impl Overlay {
    /// The overlay of a placement of any scheme. A node's links are worked out on first use.
    pub fn new(placement: &Placement) -> Self {
        let peers = placement.nodes().iter().enumerate().map(|(index, node)| {
            let density = if node.weight > 0.0 {
                node.estimates.capacity().max(y0::DISCARD_BELOW)
            } else {
                1.0
            };
            Peer::new(
                placement.overlay_ids(index),
                vec![y0::anchor(node)],
                density,
            )
        });
        Self::of_peers(peers.collect())
    }

    pub(crate) fn of_peers(peers: Vec<Peer>) -> Self {
        Self {
            circle: Circle::of_ids(peers.iter().map(|peer| peer.ids.iter().copied())),
            routers: peers.iter().filter(|peer| !peer.ids.is_empty()).count(),
            peers,
        }
    }

    /// The nodes that `node` sends to, in ascending order.
    ///
    /// # Panics
    /// If `node` is not in the placement. So do the other methods.
    pub fn neighbours(&self, node: usize) -> &[usize] {
        let peer = &self.peers[node];
        peer.neighbours.get_or_init(|| {
            let owner = |target| self.circle.successors(target).next();
            let fingers = self.finger_targets(peer).into_iter().filter_map(owner);
            let successors = peer
                .ids
                .iter()
                .flat_map(|&id| self.successor_list(node, id));
            let mut links: Vec<_> = fingers.chain(successors).filter(|&n| n != node).collect();
            links.sort_unstable();
            links.dedup();
            links.shrink_to_fit();
            links
        })
    }

    /// The node to hand a request for `to` to: the neighbour nearest to it that is not avoided.
    ///
    /// Every hop gets strictly nearer, so within one view no route loops. When every nearer
    /// neighbour is avoided the answer is `to` itself, since an extra link is better than an error.
    pub fn next_hop(&self, from: usize, to: usize, avoid: impl Fn(usize) -> bool) -> usize {
        let neighbours = self.neighbours(from);
        if from == to || neighbours.binary_search(&to).is_ok() {
            return to;
        }
        let target = &self.peers[to];
        let aim = *target.ids.first().unwrap_or(&target.anchors[0]);
        let here = self.peers[from].distance(aim);
        neighbours
            .iter()
            .map(|&node| (self.peers[node].distance(aim), node))
            .filter(|&(distance, node)| distance < here && !avoid(node))
            .min()
            .map_or(to, |(_, node)| node)
    }

    /// Every hop after `from`, ending with `to`. A route that travels with its request cannot
    /// loop even between nodes whose views differ.
    pub fn route(&self, from: usize, to: usize, avoid: impl Fn(usize) -> bool) -> Vec<usize> {
        let next = |&at: &usize| (at != to).then(|| self.next_hop(at, to, &avoid));
        std::iter::successors(next(&from), next).collect()
    }

    fn log_n(&self) -> f64 {
        (self.peers.len() as f64).log2()
    }

    /// The 2·log2(n) distinct nodes that follow one of a node's ids.
    fn successor_list(&self, node: usize, id: u32) -> Vec<usize> {
        // Of a run of ids, only the last needs its list. A strong node has very long runs.
        if self.circle.successors(id.wrapping_add(1)).next() == Some(node) {
            return Vec::new();
        }
        let wanted = ((2.0 * self.log_n()).round() as usize).min(self.routers - 1);
        let mut list = Vec::with_capacity(wanted);
        for successor in self.circle.successors(id) {
            if list.len() == wanted {
                break;
            }
            if successor != node && !list.contains(&successor) {
                list.push(successor);
            }
        }
        list
    }

    /// Distances shrink geometrically down to 1/n. A node without ids is never on the way to
    /// anywhere, and spreads three times as many links evenly instead.
    fn finger_targets(&self, peer: &Peer) -> Vec<u32> {
        let count = (peer.density * self.log_n()).ceil() as u32;
        let turns: Vec<f64> = if peer.ids.is_empty() {
            (0..3 * count)
                .map(|i| f64::from(i) / f64::from(3 * count))
                .collect()
        } else {
            (1..=count)
                .map(|i| (-f64::from(i) / peer.density).exp2())
                .collect()
        };
        let from = |&anchor: &u32| {
            turns
                .iter()
                .map(move |turn| anchor.wrapping_add((turn * TURN) as u32))
        };
        peer.anchors.iter().flat_map(from).collect()
    }
}
