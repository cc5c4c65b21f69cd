//! URLs by key. Readers take no lock and write to no shared word, even when all read one key.
//!
//! A bucket is replaced whole, and what it held is freed as soon as its last reader is done.
//! Epoch-based maps free later and in batches, which with bodies of megabytes breaks the limit.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use arc_swap::ArcSwapOption;

use super::Url;
use crate::semantics::Key;

/// A bucket for about each of the smallest entries that fit.
const BYTES_A_BUCKET: u64 = 2048;
const MOST_BUCKETS: u64 = 1 << 24;

type Bucket = Vec<(u64, Arc<Url>)>;

/// Only one thread at a time may change it.
pub(super) struct Table {
    buckets: Box<[ArcSwapOption<Bucket>]>,
    hasher: RandomState,
}

impl Table {
    pub fn new(capacity: u64) -> Self {
        let count = (capacity / BYTES_A_BUCKET).clamp(1, MOST_BUCKETS);
        Self {
            buckets: (0..count).map(|_| ArcSwapOption::empty()).collect(),
            hasher: RandomState::new(),
        }
    }

    /// The bytes that it occupies when empty.
    pub fn size(&self) -> u64 {
        size_of_val(&*self.buckets) as u64
    }

    pub fn hash(&self, key: &Key) -> u64 {
        self.hasher.hash_one(key)
    }

    pub fn read<T>(&self, key: &Key, read: impl FnOnce(&Arc<Url>) -> T) -> Option<T> {
        let hash = self.hash(key);
        let bucket = self.bucket(hash).load();
        let mut urls = bucket.as_deref()?.iter();
        let (_, url) = urls.find(|(other, url)| *other == hash && url.key == *key)?;
        Some(read(url))
    }

    pub fn set(&self, key: &Key, url: Option<Arc<Url>>) {
        let hash = self.hash(key);
        let old = self.bucket(hash).load_full().unwrap_or_default();
        let mut new = Bucket::with_capacity(old.len() + 1);
        new.extend(old.iter().filter(|(_, old)| old.key != *key).cloned());
        new.extend(url.map(|url| (hash, url)));
        self.bucket(hash)
            .store((!new.is_empty()).then(|| Arc::new(new)));
    }

    pub fn iter(&self) -> impl Iterator<Item = Arc<Url>> {
        let buckets = self.buckets.iter().filter_map(ArcSwapOption::load_full);
        buckets.flat_map(|bucket| (0..bucket.len()).map(move |i| Arc::clone(&bucket[i].1)))
    }

    fn bucket(&self, hash: u64) -> &ArcSwapOption<Bucket> {
        &self.buckets[(hash % self.buckets.len() as u64) as usize]
    }
}

impl Drop for Table {
    /// Dropping a bucket visits every thread, which for millions of them would hold up the node's
    /// exit. An empty one owns nothing.
    fn drop(&mut self) {
        let buckets = std::mem::take(&mut self.buckets).into_iter();
        buckets
            .filter(|bucket| bucket.load().is_none())
            .for_each(std::mem::forget);
    }
}
