//! One stored response.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;

use super::{Head, Stamp};

const LONGEST_PAUSE_SECS: u8 = 16;
/// For how long after a pause its failure still counts.
const FAILURE_COUNTS_FOR: Duration = Duration::from_secs(300);
/// Hit counts stop here, so that cores do not contend on writes to the hottest copies.
const MANY_HITS: u32 = 1 << 16;
const CACHE_LINE: usize = 64;
/// The bytes of a body to prefetch. Beyond them, the processor prefetches by itself.
const PREFETCHED: usize = 1024;

pub(crate) struct Stored {
    pub head: Arc<Head>,
    /// From [`MemoryBudget::own`](crate::budget::MemoryBudget::own).
    pub body: Bytes,
    pub stamp: Stamp,
    /// Whether this node holds it as the URL's root, so that it may be the cluster's only copy.
    at_root: AtomicBool,
    hits: AtomicU32,
    /// A digest of the nodes that are known to keep it too, under `cluster.copies`.
    replicated_to: AtomicU32,
    back_off: Mutex<Option<BackOff>>,
}

/// The last pause after a revalidation that renewed nothing.
#[derive(Clone, Copy)]
struct BackOff {
    pause_secs: u8,
    until: Instant,
    /// The origin failed, rather than gave a response that could not be stored.
    has_failed: bool,
}

impl Stored {
    pub fn new(head: Arc<Head>, body: Bytes, at_root: bool, stamp: Stamp) -> Arc<Self> {
        Arc::new(Self {
            head,
            body,
            stamp,
            at_root: AtomicBool::new(at_root),
            hits: AtomicU32::new(0),
            replicated_to: AtomicU32::new(0),
            back_off: Mutex::new(None),
        })
    }

    /// Touches everything that a response will need, so that the CPU's cache misses overlap instead
    /// of happening one after another.
    pub(super) fn prefetch(&self) {
        let body = self.body.iter().take(PREFETCHED).step_by(CACHE_LINE);
        std::hint::black_box((
            body.fold(0, |all, byte| all | byte),
            self.head.fields.touch(),
        ));
    }

    /// The body, for one response. Cloning it would touch its own reference count: one more cache
    /// miss.
    pub fn share_body(self: &Arc<Self>) -> Bytes {
        struct BodyOf(Arc<Stored>);
        impl AsRef<[u8]> for BodyOf {
            fn as_ref(&self) -> &[u8] {
                &self.0.body
            }
        }
        Bytes::from_owner(BodyOf(Arc::clone(self)))
    }

    pub fn is_at_root(&self) -> bool {
        self.at_root.load(Ordering::Relaxed)
    }

    pub(super) fn promote(&self) {
        self.at_root.store(true, Ordering::Relaxed);
    }

    pub fn replicated_to(&self) -> u32 {
        self.replicated_to.load(Ordering::Relaxed)
    }

    pub fn set_replicated_to(&self, digest: u32) {
        self.replicated_to.store(digest, Ordering::Relaxed);
    }

    pub fn hits(&self) -> u32 {
        self.hits.load(Ordering::Relaxed)
    }

    pub fn count_hit(&self) {
        if self.hits() < MANY_HITS {
            self.hits.fetch_add(1, Ordering::Relaxed);
        }
    }

    /// Notes that it was not renewed: the next attempt waits twice as long as the last.
    pub fn back_off(&self, has_failed: bool, now: Instant) {
        let mut back_off = self.back_off.lock();
        let pause_secs = match *back_off {
            Some(last) if now < last.until => return,
            Some(last) => (last.pause_secs * 2).min(LONGEST_PAUSE_SECS),
            None => 1,
        };
        *back_off = Some(BackOff {
            pause_secs,
            until: now + Duration::from_secs(pause_secs.into()),
            has_failed,
        });
    }

    pub fn is_backing_off(&self, now: Instant) -> bool {
        self.back_off.lock().is_some_and(|last| now < last.until)
    }

    pub fn has_failed_lately(&self, now: Instant) -> bool {
        let counts = |last: BackOff| last.has_failed && now < last.until + FAILURE_COUNTS_FOR;
        self.back_off.lock().is_some_and(counts)
    }

    /// The bytes that it occupies.
    pub(super) fn size(&self) -> u64 {
        (size_of::<Self>() + self.head.size() + self.body.len()) as u64
    }
}
