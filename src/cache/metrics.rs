//! What the cache counts.

use prometheus::IntGauge;

use crate::message::Rank;
use crate::metrics::{IntCounter, Registry};
use crate::store::Store;

pub(super) struct Metrics {
    pub flights: IntGauge,
    pub waiters: IntGauge,
    pub cut_bodies: IntCounter,
    /// At the root, inside the tree, and at the edge.
    copies: [IntCounter; 3],
    /// Each in memory, and on disk.
    bytes: [IntGauge; 2],
    objects: [IntGauge; 2],
}

impl Metrics {
    pub fn new(registry: &Registry, memory_limit: u64) -> Self {
        let limit = registry.gauge("memory_limit_bytes", "The value of memory.limit.");
        limit.set(memory_limit as i64);
        let copies = registry.counters(
            "copies_total",
            "Copies stored: at the root always, elsewhere once the count reached the threshold.",
            &["at"],
        );
        let by_tier = |name, help| {
            let tiers = registry.gauges(name, help, &["tier"]);
            ["memory", "disk"].map(|tier| tiers.with_label_values(&[tier]))
        };
        Self {
            flights: registry.gauge("flights", "Fetches under way."),
            waiters: registry.gauge("waiters", "Requests waiting for another request's fetch."),
            cut_bodies: registry.counter("cut_bodies_total", "Shared bodies that broke off."),
            copies: ["root", "tree", "edge"].map(|at| copies.with_label_values(&[at])),
            bytes: by_tier("store_bytes", "Bytes stored, with headers and keys."),
            objects: by_tier("store_objects", "URLs stored."),
        }
    }

    pub fn count_copy(&self, rank: Rank) {
        let [root, tree, edge] = &self.copies;
        match rank {
            _ if rank.is_a_root() => root.inc(),
            Rank::EDGE => edge.inc(),
            _ => tree.inc(),
        }
    }

    pub fn measure(&self, store: &Store) {
        for (tier, (bytes, objects)) in [store.usage(), store.disk_usage()].into_iter().enumerate()
        {
            self.bytes[tier].set(bytes as i64);
            self.objects[tier].set(objects as i64);
        }
    }
}
