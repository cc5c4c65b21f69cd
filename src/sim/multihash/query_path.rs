//! The paper's rival to multihash: caching along Tapestry's query paths.

use std::cmp::Reverse;
use std::time::Duration;

use rand::RngExt;
use rand::seq::IndexedRandom;

use super::replication::Replication;
use crate::routing::multihash::{Meter, Thresholds, Verdict};
use crate::sim::Random;

/// The paper's CQP-push, for a file whose root is node 0.
pub(super) struct QueryPath {
    /// The next hop towards the root: the nearest node that shares more digits of its id.
    parents: Vec<usize>,
    clients: Vec<usize>,
    holds: Vec<bool>,
    meters: Vec<Meter>,
    /// The requests that each node has sent its parent in this interval.
    sent: Vec<u32>,
}

impl QueryPath {
    pub fn new(nodes: usize, region: f64, thresholds: Thresholds, rng: &mut Random) -> Self {
        let places: Vec<(f64, f64)> = (0..nodes).map(|_| rng.random()).collect();
        // How many of its eight hexadecimal digits a random id shares with the root's.
        let mut shared: Vec<u32> = (0..nodes)
            .map(|_| rng.random::<u32>().leading_zeros() / 4)
            .collect();
        shared[0] = u32::MAX;
        let distance =
            |a: usize, b: usize| (places[a].0 - places[b].0).hypot(places[a].1 - places[b].1);
        let parent = |node: usize| {
            let closer = (0..nodes).filter(|&other| shared[other] > shared[node]);
            closer
                .min_by(|&a, &b| distance(node, a).total_cmp(&distance(node, b)))
                .unwrap_or(0)
        };
        let side = |node: usize| places[node].0.max(places[node].1);
        let mut clients: Vec<usize> = (0..nodes).collect();
        clients.sort_by(|&a, &b| side(a).total_cmp(&side(b)));
        clients.truncate((region * nodes as f64).ceil() as usize);
        Self {
            parents: (0..nodes).map(parent).collect(),
            clients,
            holds: (0..nodes).map(|node| node == 0).collect(),
            meters: vec![Meter::new(thresholds, Duration::ZERO); nodes],
            sent: vec![0; nodes],
        }
    }
}

impl Replication for QueryPath {
    fn request(&mut self, now: Duration, rng: &mut Random) {
        let mut node = *self.clients.choose(rng).expect("a region has a node");
        self.meters[node].record(now);
        while !self.holds[node] {
            self.sent[node] += 1;
            node = self.parents[node];
            self.meters[node].record(now);
        }
    }

    fn review(&mut self, now: Duration) -> usize {
        let nodes = 0..self.holds.len();
        let mut copies = Vec::new();
        for node in nodes.clone() {
            if self.meters[node].review(now) != Verdict::Push {
                continue;
            }
            if self.holds[node] {
                let senders = nodes
                    .clone()
                    .filter(|&child| self.parents[child] == node && self.sent[child] > 0);
                copies.extend(senders.min_by_key(|&child| Reverse(self.sent[child])));
            } else {
                copies.push(node);
            }
        }
        for node in copies {
            self.holds[node] = true;
        }
        self.sent.fill(0);
        self.holds.iter().filter(|&&holds| holds).count()
    }
}
