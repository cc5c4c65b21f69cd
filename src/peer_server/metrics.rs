//! What is counted of peers' requests.

use crate::message::{NodeLoad, Outcome, Rank, count_requests, count_sent_bytes};
use crate::metrics::{Each, IntCounter, Registry};
use crate::routing::Tree;
use crate::routing::zones::Nearness;

/// Levels from the last of these down share one series.
const LEVELS: [&str; 6] = ["0", "1", "2", "3", "4", "5+"];
const DEPTHS: [&str; 4] = ["1", "2", "3", "4+"];

pub(super) struct Metrics {
    pub requests: Each<Outcome, IntCounter>,
    pub bodies: IntCounter,
    pub rule_conflicts: IntCounter,
    /// To this zone, and to others.
    sent_bytes: [IntCounter; 2],
    crossing_bytes: [IntCounter; DEPTHS.len()],
    levels: [IntCounter; LEVELS.len()],
    /// Large enough for any position.
    tree: Tree,
}

impl Metrics {
    pub fn new(registry: &Registry, degree: u32) -> Self {
        let levels = registry.counters(
            "tree_requests_total",
            "Requests from peers, by the level of the tree at which they arrived; the root is 0.",
            &["level"],
        );
        let crossing = registry.counters(
            "zone_crossing_bytes_total",
            "Body bytes sent to other zones, by the first part in which the two zones differ.",
            &["depth"],
        );
        Self {
            crossing_bytes: DEPTHS.map(|depth| crossing.with_label_values(&[depth])),
            requests: count_requests(registry, "peer"),
            bodies: registry.counter("peer_bodies_total", "Bodies sent to peers."),
            rule_conflicts: registry.counter(
                "rule_conflicts_total",
                "Requests declined because the peer has another origin or other cache settings.",
            ),
            sent_bytes: ["same", "other"].map(|zone| count_sent_bytes(registry, "peer", zone)),
            levels: LEVELS.map(|level| levels.with_label_values(&[level])),
            tree: Tree::new(degree, u32::MAX),
        }
    }

    pub fn sent_bytes(&self, same_zone: bool) -> &IntCounter {
        &self.sent_bytes[usize::from(!same_zone)]
    }

    pub fn crossing_bytes(&self, Nearness(shared): Nearness) -> &IntCounter {
        &self.crossing_bytes[usize::from(shared).min(DEPTHS.len() - 1)]
    }

    pub fn count_level(&self, rank: Rank) {
        if let Some(position) = rank.position() {
            self.levels[(self.tree.level(position) as usize).min(LEVELS.len() - 1)].inc();
        }
    }

    pub fn add_to(&self, load: NodeLoad) -> NodeLoad {
        NodeLoad {
            peer_requests_received: self.requests.values().map(IntCounter::get).sum(),
            peer_bytes: self.sent_bytes.iter().map(IntCounter::get).sum(),
            peer_bodies: self.bodies.get(),
            ..load
        }
    }
}
