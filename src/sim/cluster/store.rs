//! Which bodies a simulated node holds. They are evicted as a real node's are.

use std::collections::HashMap;
use std::sync::Arc;

use super::Url;
use crate::store::eviction::{Entry, Queues, Usage};

struct Held {
    id: u32,
    is_at_root: bool,
    usage: Usage,
}

impl Entry for Held {
    fn id(&self) -> u64 {
        self.id.into()
    }

    fn is_at_root(&self) -> bool {
        self.is_at_root
    }

    fn usage(&self) -> &Usage {
        &self.usage
    }
}

pub(super) struct Store {
    capacity: u64,
    copies: HashMap<u32, Arc<Held>>,
    queues: Queues<Held>,
}

impl Store {
    pub fn new(capacity: u64) -> Self {
        Self {
            capacity,
            copies: HashMap::new(),
            queues: Queues::default(),
        }
    }

    pub fn len(&self) -> usize {
        self.copies.len()
    }

    pub fn holds(&self, id: u32) -> bool {
        self.copies.contains_key(&id)
    }

    /// Whether there is a copy, which now counts as used.
    pub fn touch(&self, id: u32) -> bool {
        (self.copies.get(&id))
            .inspect(|held| held.usage.count_use())
            .is_some()
    }

    pub fn insert(&mut self, url: Url, is_extra: bool) {
        if url.size > self.capacity {
            return;
        }
        let old = self.copies.remove(&url.id);
        let held = Arc::new(Held {
            id: url.id,
            is_at_root: !is_extra,
            usage: Usage::new(
                url.size,
                Usage::inherited(old.as_ref().map(|it| &it.usage), is_extra),
            ),
        });
        let before = old.and_then(|old| self.queues.remove(&old));
        let queue = self.queues.queue_for(&held, before);
        while url.size > self.capacity - self.queues.bytes()
            && let Some(evicted) = self.queues.evict(self.capacity)
        {
            self.copies.remove(&evicted.id);
        }
        self.queues.push(queue, Arc::clone(&held));
        self.copies.insert(url.id, held);
    }

    pub fn discard(&mut self, id: u32) {
        if let Some(held) = self.copies.remove(&id) {
            self.queues.remove(&held);
        }
    }
}
