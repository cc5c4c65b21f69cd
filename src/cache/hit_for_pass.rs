//! Hit-for-pass markers: URLs that were uncacheable just now, whose requests share no fetch.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::message::{CacheRequest, Scope, Uncached};
use crate::semantics::Key;

const LIFETIME: Duration = Duration::from_secs(10);
const LIFETIME_FOR_SLICES: Duration = Duration::from_secs(60);
/// How long a marker that has lapsed still hints at how best to ask the origin.
const REMEMBERED: Duration = Duration::from_secs(600);

#[derive(Clone, Copy)]
struct Marker {
    id: u64,
    reason: Uncached,
    until: Instant,
}

/// A table of fixed size, in which a new marker displaces an old one. Losing a marker costs one
/// wait, and a false one costs a few fetches; neither can give a wrong response.
pub(super) struct HitForPass {
    slots: Box<[Mutex<Option<Marker>>]>,
}

impl HitForPass {
    pub fn new(memory_bytes: usize) -> Self {
        let slots = (memory_bytes / size_of::<Mutex<Option<Marker>>>()).clamp(64, 1 << 14);
        Self {
            slots: (0..slots).map(|_| Mutex::new(None)).collect(),
        }
    }

    pub fn set(&self, key: &Key, scope: Scope, reason: Uncached, now: Instant) {
        let (id, slot) = self.slot(key, scope);
        let until = now
            + if scope == Scope::Slices {
                LIFETIME_FOR_SLICES
            } else {
                LIFETIME
            };
        *slot.lock() = Some(Marker { id, reason, until });
    }

    pub fn get(&self, key: &Key, scope: Scope, now: Instant) -> Option<Uncached> {
        let (id, slot) = self.slot(key, scope);
        let marker = slot
            .lock()
            .filter(|marker| marker.id == id && now < marker.until)?;
        Some(marker.reason)
    }

    pub fn was_set_lately(&self, key: &Key, scope: Scope, now: Instant) -> bool {
        let (id, slot) = self.slot(key, scope);
        (slot.lock()).is_some_and(|marker| marker.id == id && now < marker.until + REMEMBERED)
    }

    /// Why a request should go straight to the origin, if it should.
    pub fn passes(&self, request: &CacheRequest, now: Instant) -> Option<Uncached> {
        let get = |scope| self.get(&request.key, scope, now);
        get(Scope::Everyone).or_else(|| {
            request
                .has_credentials
                .then(|| get(Scope::WithCredentials))?
        })
    }

    /// Notes that the URL can be stored after all.
    pub fn clear(&self, key: &Key) {
        for scope in [Scope::Everyone, Scope::WithCredentials, Scope::Ranges] {
            let (id, slot) = self.slot(key, scope);
            slot.lock().take_if(|marker| marker.id == id);
        }
    }

    fn slot(&self, key: &Key, scope: Scope) -> (u64, &Mutex<Option<Marker>>) {
        let id = key.local_hash().wrapping_add(scope as u64);
        (id, &self.slots[(id % self.slots.len() as u64) as usize])
    }
}
