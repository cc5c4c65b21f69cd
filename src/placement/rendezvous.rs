//! Weighted rendezvous hashing: the permutation hash of Lewin's thesis.
//!
//! For each key every node draws an exponential time at a rate of its weight, and the nodes
//! succeed each other in the order of their times.

use super::Node;
use super::hash::mix;

#[derive(Clone, Debug)]
pub(super) struct Rendezvous {
    /// Each rank's salt and weight.
    nodes: Vec<(u64, f64)>,
}

impl Rendezvous {
    pub fn new(nodes: &[Node]) -> Self {
        let nodes = nodes.iter().map(|node| (node.name.point(0), node.weight));
        Self {
            nodes: nodes.collect(),
        }
    }

    pub fn owner(&self, hash: u64, avoid: impl Fn(usize) -> bool) -> Option<usize> {
        let mut best = None;
        for (rank, &(salt, weight)) in self.nodes.iter().enumerate() {
            let uniform = (mix(hash ^ salt) >> 11) as f64 / (1u64 << 53) as f64;
            // -ln(1 - u) is at least u, which rules out most nodes without a logarithm.
            if best.is_some_and(|(least, _)| uniform / weight > least) {
                continue;
            }
            let time = -(-uniform).ln_1p() / weight;
            if best.is_none_or(|(least, _)| time < least) && !avoid(rank) {
                best = Some((time, rank));
            }
        }
        best.map(|(_, rank)| rank)
    }

    pub fn shares(&self) -> Vec<f64> {
        let weights = || self.nodes.iter().map(|&(_, weight)| weight);
        let total: f64 = weights().sum();
        weights().map(|weight| weight / total).collect()
    }
}
