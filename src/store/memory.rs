//! The copies in memory, bounded in bytes.

use std::sync::Arc;
use std::time::Instant;

use http::HeaderMap;
use moka::notification::RemovalCause;
use moka::ops::compute::Op;
use moka::policy::EvictionPolicy;
use moka::sync::Cache;
use parking_lot::Mutex;
use prometheus::IntCounter;

use super::extras::Extras;
use super::marks::{Marks, Verdict};
use super::{Head, Stored};
use crate::semantics::Key;

/// What moka spends on an entry: its table slot, its queue node and their bookkeeping.
const ENTRY_OVERHEAD: u64 = 320;
/// In a full store, copies away from the root keep one part in this many.
const EXTRAS_SHARE: u64 = 10;
/// moka evicts in batches. An insert this large is settled at once, or a few would overshoot.
const LARGE: u64 = 32 * 1024;

/// A URL's variants, the newest first.
type Variants = Arc<[Arc<Stored>]>;

pub(crate) enum Lookup {
    Copy(Arc<Stored>),
    /// The URL is here, but not for these request headers. The head tells what it varies on.
    OtherVariant(Arc<Head>),
    Nothing,
}

pub(crate) struct Store {
    urls: Cache<Key, Variants>,
    extras: Mutex<Extras>,
    marks: Arc<Marks>,
    capacity: u64,
    max_variants: usize,
    evictions: IntCounter,
}

impl Store {
    pub fn new(
        capacity: u64,
        max_variants: usize,
        marks: Arc<Marks>,
        evictions: IntCounter,
    ) -> Self {
        let evicted = evictions.clone();
        let urls = Cache::builder()
            .max_capacity(capacity)
            // TinyLFU may refuse a new entry, and a new hot URL must cost one fetch.
            .eviction_policy(EvictionPolicy::lru())
            .weigher(|key: &Key, variants: &Variants| {
                let copies: u64 = variants.iter().map(|copy| copy.size()).sum();
                u32::try_from(ENTRY_OVERHEAD + key.as_str().len() as u64 + copies)
                    .unwrap_or(u32::MAX)
            })
            .eviction_listener(move |_, variants: Variants, cause| {
                if cause == RemovalCause::Size {
                    evicted.inc_by(variants.len() as u64);
                }
            })
            .build();
        Self {
            urls,
            extras: Mutex::default(),
            marks,
            capacity,
            max_variants,
            evictions,
        }
    }

    /// The newest copy that suits `request` and has not been purged, fresh or not.
    pub fn lookup(&self, key: &Key, request: &HeaderMap, now: Instant) -> Lookup {
        let Some(variants) = self.urls.get(key) else {
            return Lookup::Nothing;
        };
        let mut other = None;
        for copy in variants
            .iter()
            .filter(|copy| !self.is_purged(key, copy, now))
        {
            if copy.head.variant.matches(request) {
                return Lookup::Copy(Arc::clone(copy));
            }
            other.get_or_insert(&copy.head);
        }
        other.map_or(Lookup::Nothing, |head| {
            Lookup::OtherVariant(Arc::clone(head))
        })
    }

    /// Stores the answer to `request`, in place of the copies that it would have selected.
    pub fn insert(&self, key: &Key, request: &HeaderMap, copy: Arc<Stored>, now: Instant) {
        // Lookups check this too, so a mark that lands in between is not missed.
        if self.is_purged(key, &copy, now) {
            return;
        }
        let size = copy.size();
        self.make_room(size);
        if !copy.is_at_root() {
            self.extras.lock().push(key.clone(), &copy);
        }
        self.update(key, |old| {
            let others = old
                .iter()
                .filter(|old| !old.head.variant.matches(request) && !self.is_purged(key, old, now));
            // moka would drop an entry that outweighs it, the new copy too.
            let mut total = size;
            let others = others.take_while(|old| {
                total += old.size();
                total <= self.capacity / 2
            });
            [copy]
                .into_iter()
                .chain(others.cloned())
                .take(self.max_variants)
                .collect()
        });
        if size >= LARGE {
            self.urls.run_pending_tasks();
        }
    }

    pub fn remove(&self, key: &Key, copy: &Arc<Stored>) {
        self.update(key, |old| {
            old.iter()
                .filter(|old| !Arc::ptr_eq(old, copy))
                .cloned()
                .collect()
        });
    }

    /// The copies of one URL.
    pub fn copies(&self, key: &Key, now: Instant) -> Vec<Arc<Stored>> {
        let variants = self.urls.get(key).unwrap_or_default();
        variants
            .iter()
            .filter(|copy| !self.is_purged(key, copy, now))
            .cloned()
            .collect()
    }

    /// Every copy, purged or not.
    pub fn iter(&self) -> impl Iterator<Item = (Key, Arc<Stored>)> {
        self.urls.iter().flat_map(|(key, variants)| {
            (0..variants.len()).map(move |i| (Key::clone(&key), Arc::clone(&variants[i])))
        })
    }

    /// Frees purged copies, and brings the rest up to the newest mark so that old marks can go.
    pub fn sweep(&self, now: Instant) {
        for (key, copy) in self.iter() {
            if self.is_purged(&key, &copy, now) {
                self.remove(&key, &copy);
            }
        }
    }

    /// Bytes and URLs held, after any evictions that were due.
    pub fn usage(&self) -> (u64, u64) {
        self.urls.run_pending_tasks();
        (self.urls.weighted_size(), self.urls.entry_count())
    }

    fn is_purged(&self, key: &Key, copy: &Stored, now: Instant) -> bool {
        copy.head.verdict(key, &self.marks, now) == Verdict::Hard
    }

    /// Evicts extra copies, as far as they exceed their share, before moka evicts an only copy.
    fn make_room(&self, size: u64) {
        // moka's figure lags by a batch of small inserts.
        let high_water = self.capacity - self.capacity / 64;
        let mut excess = (self.urls.weighted_size() + size)
            .saturating_sub(high_water)
            .min(2 * size);
        while excess > 0 {
            let Some((key, copy)) = self.extras.lock().pop_over(self.capacity / EXTRAS_SHARE)
            else {
                break;
            };
            self.remove(&key, &copy);
            self.evictions.inc();
            excess = excess.saturating_sub(copy.size());
        }
        let mut extras = self.extras.lock();
        if extras.bytes() > 2 * self.capacity {
            extras.forget_departed();
        }
    }

    fn update(&self, key: &Key, change: impl FnOnce(&[Arc<Stored>]) -> Variants) {
        self.urls.entry_by_ref(key).and_compute_with(|entry| {
            let variants = change(entry.as_ref().map_or(&[], |entry| entry.value()));
            if variants.is_empty() {
                Op::Remove
            } else {
                Op::Put(variants)
            }
        });
    }
}
