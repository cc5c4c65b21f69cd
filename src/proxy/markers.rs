//! URLs lately seen to be uncacheable, whose requests skip the queue.

use std::time::{Duration, Instant};

use crate::message::Scope;
use parking_lot::Mutex;

use crate::message::Uncached;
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
/// wait, and a false one costs a few fetches; neither can give a wrong answer.
pub(super) struct Markers {
    slots: Box<[Mutex<Option<Marker>>]>,
}

impl Markers {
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
    pub fn bypass(&self, key: &Key, has_credentials: bool, now: Instant) -> Option<Uncached> {
        let for_some = || {
            self.get(key, Scope::WithCredentials, now)
                .filter(|_| has_credentials)
        };
        self.get(key, Scope::Everyone, now).or_else(for_some)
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

#[cfg(test)]
mod tests {
    use super::*;

    const REASON: Uncached = Uncached::TooLarge;

    fn key(path: &str) -> Key {
        Key::from_peer(&format!("http://example.com{path}")).unwrap()
    }

    #[test]
    fn a_marker_lapses() {
        let (markers, now) = (Markers::new(4096), Instant::now());
        markers.set(&key("/a"), Scope::Everyone, REASON, now);
        assert_eq!(
            markers.bypass(&key("/a"), false, now + LIFETIME / 2),
            Some(REASON)
        );
        assert_eq!(markers.bypass(&key("/b"), false, now), None);
        assert_eq!(markers.bypass(&key("/a"), false, now + LIFETIME), None);
    }

    #[test]
    fn a_marker_learnt_with_credentials_spares_other_requests() {
        let (markers, now) = (Markers::new(4096), Instant::now());
        markers.set(&key("/a"), Scope::WithCredentials, REASON, now);
        assert_eq!(markers.bypass(&key("/a"), true, now), Some(REASON));
        assert_eq!(markers.bypass(&key("/a"), false, now), None);
        markers.clear(&key("/a"));
        assert_eq!(markers.bypass(&key("/a"), true, now), None);
    }
}
