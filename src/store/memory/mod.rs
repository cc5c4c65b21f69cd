//! The copies in memory, bounded in bytes.

mod table;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::{Mutex, MutexGuard};
use smallvec::SmallVec;

use self::table::{Link, Table};
use super::Stored;
use super::eviction::{Entry, Queues, Usage};
use crate::budget::MemoryBudget;
use crate::budget::heap_trim::{self, HeapTrim};
use crate::metrics::IntCounter;
use crate::semantics::Key;

/// What an entry takes in the table, the queues and the ghosts, and in the allocator's rounding.
const ENTRY_OVERHEAD: u64 = 576;

/// A URL's variants, the newest first.
pub(super) type Copies = Vec<Arc<Stored>>;

struct Url {
    key: Key,
    next: Link,
    copies: SmallVec<[Arc<Stored>; 2]>,
    usage: Usage,
}

impl Url {
    /// Called once the hashes match, so its newest copy is about to be needed.
    fn has_key(&self, key: &Key) -> bool {
        std::hint::black_box(self.key.as_str().bytes().next());
        if let Some(newest) = self.copies.first() {
            newest.prefetch();
        }
        self.key == *key
    }

    fn body_bytes(&self) -> i64 {
        self.copies.iter().map(|copy| copy.body.len() as i64).sum()
    }
}

impl Entry for Url {
    fn id(&self) -> u64 {
        self.key.local_hash()
    }

    fn is_at_root(&self) -> bool {
        self.copies.iter().any(|copy| copy.is_at_root())
    }

    fn usage(&self) -> &Usage {
        &self.usage
    }
}

pub(super) struct Memory {
    table: Table,
    /// Held for every change, to the table too.
    queues: Mutex<Queues<Url>>,
    /// A copy of the queues' total, to read without the lock.
    bytes: AtomicU64,
    heap_trim: Mutex<HeapTrim>,
    budget: MemoryBudget,
    evictions: IntCounter,
}

impl Memory {
    pub fn new(budget: MemoryBudget, evictions: IntCounter) -> Self {
        Self {
            table: Table::new(budget.capacity()),
            queues: Mutex::default(),
            bytes: AtomicU64::new(0),
            heap_trim: Mutex::default(),
            budget,
            evictions,
        }
    }

    /// Reads a URL's copies for a request, which counts as a use.
    pub fn lookup<T>(&self, key: &Key, read: impl FnOnce(&[Arc<Stored>]) -> T) -> Option<T> {
        self.table.read(key, |url| {
            url.usage.count_use();
            read(&url.copies)
        })
    }

    pub fn forget_use(&self, key: &Key) {
        self.table.read(key, |url| url.usage.forget_use());
    }

    pub fn peek<T>(&self, key: &Key, read: impl FnOnce(&[Arc<Stored>]) -> T) -> Option<T> {
        self.table.read(key, |url| read(&url.copies))
    }

    /// Replaces a URL's copies, evicting others to make room. A new copy is never refused.
    pub fn update(&self, key: &Key, change: impl FnOnce(&[Arc<Stored>]) -> Copies) {
        let queues = self.queues.lock();
        let old = self.table.read(key, Arc::clone);
        let copies = change(old.as_ref().map_or(&[], |old| &old.copies));
        let is_extra = copies.iter().all(|copy| !copy.is_at_root());
        let uses = Usage::inherited(old.as_ref().map(|old| &old.usage), is_extra);
        self.replace(queues, key, old, copies, uses);
    }

    /// Takes copies from disk, unless newer ones have come meanwhile.
    pub fn restore(&self, key: &Key, copies: Copies) {
        let queues = self.queues.lock();
        if self.table.read(key, |_| ()).is_none() {
            // The request that loaded them is about to look them up, which must not count as a
            // second use.
            self.replace(queues, key, None, copies, -1);
        }
    }

    /// Evicts as far as other users of the budget have grown.
    pub fn make_room(&self) {
        if self.bytes.load(Relaxed) > self.room() {
            let mut queues = self.queues.lock();
            self.evict_for(&mut queues, 0);
            self.settle(queues);
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = (Key, Arc<Stored>)> {
        self.table.iter().flat_map(|url| {
            (0..url.copies.len()).map(move |i| (url.key.clone(), Arc::clone(&url.copies[i])))
        })
    }

    /// Bytes and URLs held.
    pub fn usage(&self) -> (u64, u64) {
        let queues = self.queues.lock();
        (queues.bytes(), queues.len() as u64)
    }

    fn replace(
        &self,
        mut queues: MutexGuard<'_, Queues<Url>>,
        key: &Key,
        old: Option<Arc<Url>>,
        copies: Copies,
        uses: i8,
    ) {
        let before = old.as_ref().and_then(|old| queues.remove(old));
        let url = (!copies.is_empty()).then(|| {
            let size: u64 = copies.iter().map(|copy| copy.size()).sum();
            Arc::new(Url {
                key: key.clone(),
                next: Link::default(),
                copies: copies.into_iter().collect(),
                usage: Usage::new(ENTRY_OVERHEAD + key.as_str().len() as u64 + size, uses),
            })
        });
        let bodies = |url: &Option<Arc<Url>>| url.as_ref().map_or(0, |url| url.body_bytes());
        self.budget.pinned.add(bodies(&old) - bodies(&url));
        self.table.set(key, url.clone());
        drop(old);
        if let Some(url) = url {
            let queue = queues.queue_for(&url, before);
            self.evict_for(&mut queues, url.usage.size);
            queues.push(queue, url);
        }
        self.settle(queues);
    }

    /// Ends a change.
    fn settle(&self, queues: MutexGuard<'_, Queues<Url>>) {
        self.bytes.store(queues.bytes(), Relaxed);
        let has_fallen = self.heap_trim.lock().has_fallen_to(queues.len());
        drop(queues);
        if has_fallen {
            heap_trim::return_free_pages();
        }
    }

    fn evict_for(&self, queues: &mut Queues<Url>, size: u64) {
        let room = self.room();
        while queues.bytes() + size > room
            && let Some(url) = queues.evict(room)
        {
            self.budget.pinned.add(url.body_bytes());
            self.table.set(&url.key, None);
            self.evictions.inc_by(url.copies.len() as u64);
        }
    }

    fn room(&self) -> u64 {
        self.budget.room().saturating_sub(self.table.size())
    }
}
