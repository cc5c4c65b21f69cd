//! URLs by key. Readers take no lock and write to no shared word, even when all read one key.
//!
//! What is taken out is freed as soon as its last reader is done. Epoch-based maps free later and
//! in batches, which with bodies of megabytes breaks the limit. URLs link to each other, with no
//! node between them: in a large store, each pointer that a hit follows is a trip to main memory.

use std::mem::ManuallyDrop;
use std::sync::Arc;

use arc_swap::ArcSwapOption;

use super::Url;
use crate::semantics::Key;

/// A chain for about each of the smallest entries that fit.
const BYTES_A_CHAIN: u64 = 2048;
const MOST_CHAINS: u64 = 1 << 24;

/// Leads to the first URL of a chain, or from one to the next.
#[derive(Default)]
pub(super) struct Link(ManuallyDrop<ArcSwapOption<Url>>);

/// Only one thread at a time may change it.
pub(super) struct Table {
    chains: Box<[Link]>,
}

impl Table {
    pub fn new(capacity: u64) -> Self {
        let count = (capacity / BYTES_A_CHAIN).clamp(1, MOST_CHAINS);
        Self {
            chains: (0..count).map(|_| Link::default()).collect(),
        }
    }

    /// The bytes that it occupies when empty.
    pub fn size(&self) -> u64 {
        size_of_val(&*self.chains) as u64
    }

    pub fn read<T>(&self, key: &Key, read: impl FnOnce(&Arc<Url>) -> T) -> Option<T> {
        let hash = key.local_hash();
        let mut next = self.chain(hash).0.load();
        loop {
            let url = next.as_ref()?;
            if url.key.local_hash() == hash && url.has_key(key) {
                return Some(read(url));
            }
            next = url.next.0.load();
        }
    }

    /// A URL that is taken out keeps its link, so that a reader who stands on it finds the rest.
    pub fn set(&self, key: &Key, new: Option<Arc<Url>>) {
        let first = self.chain(key.local_hash());
        let before = first.urls().take_while(|url| url.key != *key).last();
        let link = before.as_ref().map_or(first, |before| &before.next);
        let rest = link.urls().nth(1);
        match new {
            Some(new) => {
                if rest.is_some() {
                    new.next.0.store(rest);
                }
                link.0.store(Some(new));
            }
            None => link.0.store(rest),
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = Arc<Url>> {
        // A chain at a time, so that the caller may change the table as it goes.
        (self.chains.iter()).flat_map(|chain| chain.urls().collect::<Vec<_>>())
    }

    fn chain(&self, hash: u64) -> &Link {
        &self.chains[(hash % self.chains.len() as u64) as usize]
    }
}

impl Link {
    fn urls(&self) -> impl Iterator<Item = Arc<Url>> {
        std::iter::successors(self.0.load_full(), |url| url.next.0.load_full())
    }
}

impl Drop for Link {
    /// Dropping an `ArcSwap` visits every thread. That would slow each eviction, and with millions
    /// of chains the node's exit. An empty one owns nothing, and need not be dropped.
    fn drop(&mut self) {
        if self.0.load().is_some() {
            self.0.store(None);
        }
    }
}
