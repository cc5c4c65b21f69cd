//! State that each thread has for itself. A write to a word that all threads share makes their
//! cores pass its cache line around, which costs more with every core.

use std::num::NonZero;
use std::ops::Deref;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, LazyLock, OnceLock};

use parking_lot::Mutex;

/// Twice the cores, for the threads that serve no requests. Any more threads share.
static LANES: LazyLock<usize> =
    LazyLock::new(|| 2 * std::thread::available_parallelism().map_or(1, NonZero::get));

fn lane() -> usize {
    static THREADS: AtomicUsize = AtomicUsize::new(0);
    thread_local!(static LANE: usize = THREADS.fetch_add(1, Relaxed) % *LANES);
    LANE.with(|lane| *lane)
}

/// Two cache lines, since processors fetch them in pairs.
#[repr(align(128))]
struct Padded<T>(T);

/// A `T` for each thread, made when that first needs it.
pub(crate) struct PerThread<T>(OnceLock<Box<[Lane<T>]>>);

type Lane<T> = OnceLock<Box<Padded<T>>>;

impl<T> Default for PerThread<T> {
    fn default() -> Self {
        Self(OnceLock::new())
    }
}

impl<T> PerThread<T> {
    pub fn own(&self, make: impl FnOnce() -> T) -> &T {
        let lanes = (self.0).get_or_init(|| (0..*LANES).map(|_| OnceLock::new()).collect());
        &lanes[lane()].get_or_init(|| Box::new(Padded(make()))).0
    }

    pub fn iter(&self) -> impl Iterator<Item = &T> {
        let lanes = self.0.get().into_iter().flatten();
        lanes.filter_map(|lane| Some(&lane.get()?.0))
    }
}

/// A reference to something shared, with a count of its own. Cloning it writes nothing shared.
pub(crate) struct Local<T>(Arc<Padded<Arc<T>>>);

impl<T> Local<T> {
    pub fn new(shared: &Arc<T>) -> Self {
        Self(Arc::new(Padded(Arc::clone(shared))))
    }
}

impl<T> Clone for Local<T> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<T> Deref for Local<T> {
    type Target = Arc<T>;

    fn deref(&self) -> &Arc<T> {
        &self.0.0
    }
}

const SLOTS: usize = 128;

/// What each thread has derived from the few shared values that it uses most.
pub(crate) struct Recent<V>(PerThread<Mutex<Box<[Slot<V>]>>>);

struct Slot<V> {
    /// The address of the last value that was asked for and not found.
    missed: usize,
    kept: Option<(usize, V)>,
}

impl<V> Default for Recent<V> {
    fn default() -> Self {
        Self(PerThread::default())
    }
}

impl<V> Recent<V> {
    /// Reads what `derive` makes of `shared`, which it must keep alive, since its address is the
    /// key. `None` unless that is kept already, or is asked for twice in a row.
    pub fn read<T, R>(
        &self,
        shared: &Arc<T>,
        derive: impl FnOnce() -> V,
        read: impl FnOnce(&V) -> R,
    ) -> Option<R> {
        let empty = |_| Slot {
            missed: 0,
            kept: None,
        };
        let mut slots = (self.0.own(|| Mutex::new((0..SLOTS).map(empty).collect()))).lock();
        let address = Arc::as_ptr(shared).addr();
        let slot = &mut slots
            [((address as u64).wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 40) as usize % SLOTS];
        if slot.kept.as_ref().is_none_or(|(kept, _)| *kept != address) {
            if std::mem::replace(&mut slot.missed, address) != address {
                return None;
            }
            slot.kept = Some((address, derive()));
        }
        slot.missed = 0;
        slot.kept.as_ref().map(|(_, value)| read(value))
    }

    pub fn clear(&self) {
        for slots in self.0.iter() {
            slots.lock().iter_mut().for_each(|slot| slot.kept = None);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_is_derived_at_its_second_use_and_kept_until_cleared() {
        let (recent, shared) = (Recent::default(), Arc::new(7));
        let read = || recent.read(&shared, || Local::new(&shared), |local| ***local);
        assert_eq!([read(), read(), read()], [None, Some(7), Some(7)]);
        assert_eq!(Arc::strong_count(&shared), 2);
        recent.clear();
        assert_eq!(Arc::strong_count(&shared), 1);
    }
}
