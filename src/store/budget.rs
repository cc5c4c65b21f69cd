//! Counts the memory outside the store that comes out of its share, so that the store can shrink.

use bytes::Bytes;
use prometheus::IntGauge;

use crate::metrics::Registry;

/// The store always keeps at least 1/`FLOOR` of its share.
const FLOOR: u64 = 4;

#[derive(Clone)]
pub(crate) struct MemoryBudget {
    capacity: u64,
    /// Bodies that are being fetched.
    pub flights: IntGauge,
    /// Whole bodies outside the store: evicted, but held by a slow reader or waiting for the disk.
    pub pinned: IntGauge,
    pub(super) disk_index: IntGauge,
}

impl MemoryBudget {
    pub fn new(capacity: u64, registry: &Registry) -> Self {
        Self {
            capacity,
            flights: registry.gauge("flight_bytes", "Body bytes held by fetches under way."),
            pinned: registry.gauge(
                "pinned_bytes",
                "Bodies that have left the store, and are still being sent or written to disk.",
            ),
            disk_index: registry.gauge("disk_index_bytes", "Memory taken by the disk's index."),
        }
    }

    /// Counts a new body until its last reference is dropped. Every stored body must come through
    /// here.
    pub fn own(&self, body: Bytes) -> Bytes {
        self.pinned.add(body.len() as i64);
        Bytes::from_owner(Owned {
            body,
            pinned: self.pinned.clone(),
        })
    }

    pub(super) fn capacity(&self) -> u64 {
        self.capacity
    }

    /// What is left for the store.
    pub(super) fn room(&self) -> u64 {
        let left = self.capacity.saturating_sub(self.taken());
        left.max(self.capacity / FLOOR)
    }

    /// Whether the store is already down to its minimum.
    pub(super) fn is_spent(&self) -> bool {
        self.taken() > self.capacity - self.capacity / FLOOR
    }

    fn taken(&self) -> u64 {
        let gauges = [&self.flights, &self.pinned, &self.disk_index];
        gauges.map(|gauge| gauge.get().max(0) as u64).iter().sum()
    }
}

struct Owned {
    body: Bytes,
    pinned: IntGauge,
}

impl AsRef<[u8]> for Owned {
    fn as_ref(&self) -> &[u8] {
        &self.body
    }
}

impl Drop for Owned {
    fn drop(&mut self) {
        self.pinned.sub(self.body.len() as i64);
    }
}
