//! Which bodies a simulated node holds.

use std::collections::{BTreeMap, HashMap};

use super::Url;

/// As in a node's memory store, copies away from the root keep one part in this many when full.
const EXTRAS_SHARE: u64 = 10;

#[derive(Clone, Copy)]
struct Held {
    size: u64,
    extra: bool,
    used: u64,
}

/// Evicts the least recently used copy, and extra copies first while they exceed their share.
#[derive(Clone, Default)]
pub(super) struct Store {
    capacity: u64,
    copies: HashMap<u32, Held>,
    /// URLs by time of last use: all of them, and the extra copies.
    order: BTreeMap<u64, u32>,
    extras: BTreeMap<u64, u32>,
    bytes: u64,
    extra_bytes: u64,
    clock: u64,
}

impl Store {
    pub fn new(capacity: u64) -> Self {
        Self {
            capacity,
            ..Self::default()
        }
    }

    pub fn len(&self) -> usize {
        self.copies.len()
    }

    pub fn holds(&self, id: u32) -> bool {
        self.copies.contains_key(&id)
    }

    /// Whether there is a copy, which now counts as used.
    pub fn touch(&mut self, id: u32) -> bool {
        let copy = self.remove(id);
        copy.map(|copy| self.add(id, copy.size, copy.extra))
            .is_some()
    }

    pub fn insert(&mut self, url: Url, extra: bool) {
        if url.size > self.capacity {
            return;
        }
        self.remove(url.id);
        while url.size > self.capacity - self.bytes {
            let crowding = self.extra_bytes > self.capacity / EXTRAS_SHARE;
            let queue = if crowding { &self.extras } else { &self.order };
            let (_, &oldest) = queue.first_key_value().expect("bytes belong to a copy");
            self.remove(oldest);
        }
        self.add(url.id, url.size, extra);
    }

    pub fn discard(&mut self, id: u32) {
        self.remove(id);
    }

    fn add(&mut self, id: u32, size: u64, extra: bool) {
        self.clock += 1;
        let used = self.clock;
        self.copies.insert(id, Held { size, extra, used });
        self.order.insert(used, id);
        self.bytes += size;
        if extra {
            self.extras.insert(used, id);
            self.extra_bytes += size;
        }
    }

    fn remove(&mut self, id: u32) -> Option<Held> {
        let copy = self.copies.remove(&id)?;
        self.order.remove(&copy.used);
        self.bytes -= copy.size;
        if copy.extra {
            self.extras.remove(&copy.used);
            self.extra_bytes -= copy.size;
        }
        Some(copy)
    }
}
