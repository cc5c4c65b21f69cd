//! The store: copies in memory, and behind them the root copies on disk.

use std::sync::Arc;
use std::time::{Duration, Instant};

use http::HeaderMap;

use super::invalidation::{Invalidations, Validity};
use super::memory::{Copies, Memory};
use super::sweep::Sweeper;
use super::{Accepted, Disk, Head, OpenError, Stamp, Stored};
use crate::budget::MemoryBudget;
use crate::config::Config;
use crate::metrics::Registry;
use crate::semantics::Key;

/// A body that lives no longer than this is not written to disk again each time it is revalidated.
const BRIEF: Duration = Duration::from_secs(10);

pub(crate) enum Lookup {
    Copy(Arc<Stored>),
    /// The URL is here, but not for these request headers. The head tells what it varies on.
    OtherVariant(Arc<Head>),
    Nothing,
}

pub(crate) struct Store {
    pub(super) memory: Arc<Memory>,
    disk: Option<Arc<Disk>>,
    invalidations: Arc<Invalidations>,
    budget: MemoryBudget,
    max_variants: usize,
}

impl Store {
    /// With a disk, this blocks until its invalidations and its index are loaded.
    pub fn open(config: &Config, registry: &Registry) -> Result<Self, OpenError> {
        let budget = MemoryBudget::new(config.memory.limit, registry);
        let shares = *budget.shares();
        let max_variants = config.cache.max_variants;
        let settings = config.disk.as_ref();
        let disk = Disk::open(settings, &shares, max_variants, budget.clone(), registry)?;
        let invalidations = match &disk {
            Some(disk) => Arc::clone(disk.invalidations()),
            None => Arc::new(Invalidations::new(rand::random(), shares.invalidations)),
        };
        let evictions = registry.counter("store_evictions_total", "Copies evicted to make room.");
        Ok(Self {
            memory: Arc::new(Memory::new(budget.clone(), evictions)),
            disk,
            invalidations,
            budget,
            max_variants,
        })
    }

    pub fn budget(&self) -> &MemoryBudget {
        &self.budget
    }

    pub fn invalidations(&self) -> &Arc<Invalidations> {
        &self.invalidations
    }

    pub fn disk(&self) -> Option<&Arc<Disk>> {
        self.disk.as_ref()
    }

    /// The copy in memory that suits `request` and `stamp`, and has not been purged, fresh or not.
    pub fn lookup(&self, key: &Key, request: &HeaderMap, stamp: Stamp, now: Instant) -> Lookup {
        let found = |copies: &[_]| match self.choose(copies, key, request, stamp, now) {
            Ok(copy) => Lookup::Copy(Arc::clone(copy)),
            Err(Some(head)) => Lookup::OtherVariant(Arc::clone(head)),
            Err(None) => Lookup::Nothing,
        };
        self.memory.lookup(key, found).unwrap_or(Lookup::Nothing)
    }

    /// As [`Self::lookup`], but lends the copy to `read`, which leaves its reference count alone.
    pub fn read<T>(
        &self,
        (key, request, stamp): (&Key, &HeaderMap, Stamp),
        now: Instant,
        read: impl FnOnce(&Arc<Stored>) -> Option<T>,
    ) -> Option<T> {
        let found = |copies: &[_]| read(self.choose(copies, key, request, stamp, now).ok()?);
        self.memory.lookup(key, found)?
    }

    /// Of several that suit, the one that varies by most, since the others may have forgotten to
    /// (RFC 9111 section 4.1); and then the newest. Otherwise the head of any other variant.
    fn choose<'a>(
        &self,
        copies: &'a [Arc<Stored>],
        key: &Key,
        request: &HeaderMap,
        stamp: Stamp,
        now: Instant,
    ) -> Result<&'a Arc<Stored>, Option<&'a Arc<Head>>> {
        let (mut best, mut other) = (None::<&Arc<Stored>>, None);
        let breadth = |copy: &Stored| copy.head.variant.names().len();
        for copy in copies {
            if best.is_some_and(|best| breadth(best) >= breadth(copy))
                || copy.stamp.url.shape != stamp.url.shape
                || self.is_purged(key, copy, now)
            {
                continue;
            }
            match copy.head.variant.matches(request) {
                true => best = Some(copy),
                false => other = other.or(Some(&copy.head)),
            }
        }
        best.ok_or(other)
    }

    /// Brings a URL's copies from disk into memory, if their stamps are `accepted`. Says
    /// whether there was anything to read.
    pub async fn load_from_disk(&self, key: &Key, accepted: impl FnOnce() -> Accepted) -> bool {
        match &self.disk {
            Some(disk) if self.memory.peek(key, |_| ()).is_none() => {
                disk.load_from_disk(key, accepted, &self.memory).await
            }
            _ => false,
        }
    }

    /// Takes back the use that a lookup counted, for a request that is about to look again.
    pub fn forget_use(&self, key: &Key) {
        self.memory.forget_use(key);
    }

    /// Stores the answer to `request`, in place of the copies that it would have selected.
    pub fn insert(&self, key: &Key, request: &HeaderMap, copy: Arc<Stored>, now: Instant) {
        // Lookups check this too, so an invalidation that lands in between is not missed.
        if self.is_purged(key, &copy, now) {
            return;
        }
        self.memory.update(key, |old| {
            let others = old
                .iter()
                .filter(|old| !old.head.variant.matches(request) && !self.is_purged(key, old, now));
            let mut total = copy.size();
            let others = others.take_while(|old| {
                total += old.size();
                total <= self.budget.capacity() / 2
            });
            let new = std::iter::once(&copy).chain(others).cloned();
            let new: Copies = new.take(self.max_variants).collect();
            // Under the store's lock, so that the disk sees changes in the same order.
            self.tell_disk(key, old, &new, &copy);
            new
        });
    }

    /// Notes that this node has become the root of a URL that it held an extra copy of.
    pub fn promote(&self, key: &Key, copy: &Arc<Stored>) {
        if !copy.is_at_root() {
            copy.promote();
            self.save_if_held(key, copy);
        }
    }

    pub fn remove(&self, key: &Key, copy: &Arc<Stored>) {
        self.memory.update(key, |old| {
            let (gone, kept): (Copies, Copies) =
                old.iter().cloned().partition(|old| Arc::ptr_eq(old, copy));
            if let Some(disk) = self.disk.as_ref().filter(|_| !gone.is_empty()) {
                disk.forget(key, copy);
            }
            kept
        });
    }

    /// The copies of one URL in memory.
    pub fn copies(&self, key: &Key, now: Instant) -> Vec<Arc<Stored>> {
        let mut copies = self.memory.peek(key, <[_]>::to_vec).unwrap_or_default();
        copies.retain(|copy| !self.is_purged(key, copy, now));
        copies
    }

    /// Every copy in memory, purged or not.
    pub fn iter(&self) -> impl Iterator<Item = (Key, Arc<Stored>)> {
        self.memory.iter()
    }

    pub fn sweeper(&self) -> Sweeper {
        Sweeper {
            memory: Arc::clone(&self.memory),
            disk: self.disk.clone(),
            invalidations: Arc::clone(&self.invalidations),
        }
    }

    /// Rewrites, up to `bytes`, the root copies that the disk has dropped although they are in use.
    /// The disk sees none of their hits, so it would otherwise lack the hottest after a restart.
    pub fn save_again(&self, mut bytes: u64) {
        let Some(disk) = &self.disk else { return };
        for (key, copy) in self.iter() {
            if copy.is_at_root() && copy.hits() > 0 && !disk.has(&key, &copy) {
                self.save_if_held(&key, &copy);
                match bytes.checked_sub(copy.size()) {
                    Some(left) => bytes = left,
                    None => return,
                }
            }
        }
    }

    /// Evicts copies as far as bodies in flight and buffers have taken their place.
    pub fn make_room(&self) {
        self.memory.make_room();
    }

    /// Bytes and URLs held in memory.
    pub fn usage(&self) -> (u64, u64) {
        self.memory.usage()
    }

    /// Bytes and copies held on disk.
    pub fn disk_usage(&self) -> (u64, u64) {
        self.disk.as_ref().map_or((0, 0), |disk| disk.usage())
    }

    pub fn is_empty(&self) -> bool {
        self.usage().1 + self.disk_usage().1 == 0
    }

    fn is_purged(&self, key: &Key, copy: &Stored, now: Instant) -> bool {
        copy.head.validity(key, &self.invalidations, now) == Validity::Hard
    }

    fn tell_disk(&self, key: &Key, old: &[Arc<Stored>], new: &[Arc<Stored>], copy: &Arc<Stored>) {
        let Some(disk) = &self.disk else { return };
        let is_brief = |copy: &Stored| copy.head.terms().lifetime <= BRIEF;
        let renews =
            |old: &Stored| old.head.body_id == copy.head.body_id && is_brief(old) && is_brief(copy);
        let mut is_on_disk = false;
        for old in old {
            if renews(old) && disk.has(key, old) {
                is_on_disk = true;
            } else if !new.iter().any(|new| Arc::ptr_eq(new, old)) {
                disk.forget(key, old);
            }
        }
        match (is_on_disk, copy.is_at_root()) {
            (true, _) => {}
            (false, true) => disk.save(key, copy),
            (false, false) => disk.forget(key, copy),
        }
    }

    /// A copy that has been replaced meanwhile must not overwrite its successor.
    fn save_if_held(&self, key: &Key, copy: &Arc<Stored>) {
        let Some(disk) = &self.disk else { return };
        self.memory.update(key, |held| {
            if held.iter().any(|held| Arc::ptr_eq(held, copy)) {
                disk.save(key, copy);
            }
            held.to_vec()
        });
    }
}
