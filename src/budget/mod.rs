//! Keeps a node within `memory.limit`. Whatever takes memory outside the store is counted here.
//!
//! | as that grows | |
//! |---|---|
//! | at once | the store shrinks, down to an eighth of its share |
//! | past half of the limit | large bodies are streamed and not stored, unless they are popular or read quickly |
//! | past eleven sixteenths | slow readers are cut, the slowest first |
//!
//! Counting is not enough. When most of a crowd of small objects is freed, the few that live on
//! keep nearly all of its pages resident, and bodies cannot use those. So whatever the process is
//! seen to take beyond the limit counts too.

mod charge;
pub(crate) mod heap_trim;
mod shares;
mod slow_readers;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use prometheus::IntGauge;

pub(crate) use self::charge::Charge;
use self::heap_trim::Growth;
pub(crate) use self::shares::Shares;
use self::slow_readers::SlowReaders;
pub(crate) use self::slow_readers::Stall;
use crate::clock;
use crate::metrics::Registry;

/// Connections leave the store a quarter of its share, and bodies leave it half of that.
const FLOOR: u64 = 4;

/// Levels of [`MemoryBudget::pressure`], in sixteenths of the limit.
const SHORT: u64 = 8;
const CUT_ABOVE: u64 = 11;
const CUT_DOWN_TO: u64 = 10;
const POPULAR_UP_TO: u64 = 14;
/// Readers who hold less than this between them are not the cause.
const WORTH_CUTTING: u64 = 2;
/// The most that connections, the disk's index and the heap's waste add to it. Bodies need some
/// room however many long polls there are, and cutting readers would end none of those.
const MOST_OVERHEAD: u64 = 6;

/// A body of this size is kept whole under any pressure. Streaming it would cost as much.
pub(crate) const ALWAYS_WHOLE: u64 = 64 << 10;
/// How often the pressure is looked at while there are slow readers.
const TICK: Duration = Duration::from_millis(10);
/// How long a fill waits for readers to be cut.
const LONGEST_PAUSE: Duration = Duration::from_millis(500);
/// The heap may exceed the limit by a sixteenth and this much before the node reacts.
const HEAP_SLACK: u64 = 16 << 20;
/// Each byte beyond that counts several times, since a freed byte frees only a part of a page.
const OVERSHOOT_WEIGHT: u64 = 3;
/// What the surplus requests of busy connections may take, or else a quarter of the limit.
const LEAST_CROWD: u64 = 32 << 20;

#[derive(Clone)]
pub(crate) struct MemoryBudget {
    limit: u64,
    shares: Shares,
    /// Bodies that are being fetched.
    pub flights: IntGauge,
    /// Whole bodies outside the store: evicted, but held by a slow reader or waiting for the disk.
    pub pinned: IntGauge,
    pub disk_index: IntGauge,
    /// Buffers that hold parts of responses, which cutting their readers would free.
    responses: IntGauge,
    /// All else that connections and open requests take, but for the `crowd`.
    connections: IntGauge,
    crowd: IntGauge,
    to_be_stored: IntGauge,
    slow_readers: Arc<SlowReaders>,
    growth: Arc<Growth>,
    /// How far the heap was beyond its slack at the last look.
    overshoot: IntGauge,
    /// Otherwise the size of the heap says nothing about this node.
    is_alone_in_process: Arc<AtomicBool>,
}

impl MemoryBudget {
    pub fn new(limit: u64, registry: &Registry) -> Self {
        let buffers = registry.gauges(
            "buffer_bytes",
            "An estimate of the memory that connections and streams take.",
            &["kind"],
        );
        Self {
            limit,
            shares: Shares::of(limit),
            flights: registry.gauge("flight_bytes", "Body bytes held by fetches under way."),
            pinned: registry.gauge(
                "pinned_bytes",
                "Bodies that have left the store, and are still being sent or written to disk.",
            ),
            disk_index: registry.gauge("disk_index_bytes", "Memory taken by the disk's index."),
            responses: buffers.with_label_values(&["responses"]),
            connections: buffers.with_label_values(&["connections"]),
            crowd: buffers.with_label_values(&["streams"]),
            to_be_stored: IntGauge::new("unlisted", "unlisted").expect("the name is valid"),
            slow_readers: Arc::new(SlowReaders::new(registry)),
            growth: Arc::default(),
            overshoot: registry.gauge(
                "heap_overshoot_bytes",
                "Resident memory beyond the limit and its slack, for which the store gives way.",
            ),
            is_alone_in_process: Arc::default(),
        }
    }

    #[cfg(test)]
    pub fn for_tests() -> Self {
        Self::new(256 << 20, &Registry::new())
    }

    pub fn shares(&self) -> &Shares {
        &self.shares
    }

    /// From now on, the node answers for all the memory of its process.
    pub fn own_process(&self) {
        self.is_alone_in_process.store(true, Relaxed);
    }

    /// Counts a new body until its last reference is dropped. Every stored body must come through
    /// here.
    pub fn own(&self, body: Bytes) -> Bytes {
        self.pinned.add(body.len() as i64);
        Bytes::from_owner(Owned {
            body,
            pinned: self.pinned.clone(),
        })
    }

    /// Counts what a connection, an open request or an upload takes.
    pub fn charge(&self, bytes: u64) -> Charge {
        Charge::new(&self.connections, bytes)
    }

    /// Counts bytes of a response that lie in buffers until its reader takes them.
    pub fn charge_response(&self, bytes: u64) -> Charge {
        Charge::new(&self.responses, bytes)
    }

    /// Notes that a reader takes no bytes for now. The result resolves if it is to be cut.
    pub fn stall(&self) -> Stall {
        self.slow_readers.enter(clock::now())
    }

    /// Waits until there are slow readers, and cuts as many as the pressure calls for.
    pub async fn cut_slow_readers(&self) {
        self.slow_readers.until_any().await;
        tokio::time::sleep(TICK).await;
        if self.shed() {
            self.look_at_heap();
        }
    }

    /// Notes that a body has taken `bytes` from the heap. On a busy node, this comes sooner than
    /// any timer.
    pub fn note_growth(&self, bytes: usize) {
        if self.growth.is_worth_a_look(bytes) {
            self.look_at_heap();
            self.shed();
        }
    }

    /// Holds a fill back for a moment while readers are being cut, or bodies could come in faster
    /// than that frees memory.
    pub async fn until_shed(&self) {
        let mut left = LONGEST_PAUSE;
        while !left.is_zero() && self.share_to_cut().is_some() {
            tokio::time::sleep(TICK).await;
            left = left.saturating_sub(TICK);
        }
    }

    /// False if there is no need to.
    fn shed(&self) -> bool {
        let cut = |share| self.slow_readers.cut_slowest(share, clock::now());
        self.share_to_cut().map(cut).is_some()
    }

    /// Returns free pages to the system, and counts the excess that remains. Only above the limit,
    /// since pages that were returned must be faulted in again.
    pub fn look_at_heap(&self) {
        let mut resident = heap_trim::resident_bytes();
        if self.overshoot_at(resident) > 0 {
            heap_trim::return_free_pages();
            resident = heap_trim::resident_bytes();
        }
        self.note_resident(resident);
    }

    fn note_resident(&self, resident: u64) {
        if self.is_alone_in_process.load(Relaxed) {
            self.overshoot.set(self.overshoot_at(resident) as i64);
        }
    }

    fn overshoot_at(&self, resident: u64) -> u64 {
        resident.saturating_sub(self.level(17).saturating_add(HEAP_SLACK))
    }

    /// Counts one of many requests on a connection, unless there are too many such already.
    pub fn charge_one_of_many(&self, more: u64) -> Option<Charge> {
        let has_room = bytes(&self.crowd) < (self.limit / 4).max(LEAST_CROWD);
        has_room.then(|| Charge::new(&self.crowd, more))
    }

    /// Notes how much of [`Self::flights`] is kept to be stored, which cutting readers does not free.
    pub fn charge_to_be_stored(&self) -> Charge {
        Charge::new(&self.to_be_stored, 0)
    }

    /// Nobody knows what one reader holds, since bodies are shared. So all are taken to hold alike.
    fn share_to_cut(&self) -> Option<f64> {
        let pressure = self.pressure();
        let excess = || (pressure - self.level(CUT_DOWN_TO)) as f64;
        let held = self.bodies().saturating_sub(bytes(&self.to_be_stored));
        (pressure > self.level(CUT_ABOVE) && held > self.level(WORTH_CUTTING))
            .then(|| excess() / self.bodies() as f64)
    }

    /// The largest body that a fetch may now keep whole. It is a part of the room that is left, so
    /// that smaller bodies always find some.
    pub fn allowance(&self, is_popular: bool) -> u64 {
        let pressure = self.pressure();
        let left = |level| self.level(level).saturating_sub(pressure);
        let allowance = match is_popular {
            _ if pressure <= self.level(SHORT) => u64::MAX,
            true => left(POPULAR_UP_TO) / 4,
            false => left(CUT_ABOVE) / 8,
        };
        allowance.max(ALWAYS_WHOLE).min(self.shares.largest_body)
    }

    /// Whether buffers should be as small as they can be.
    pub fn is_short(&self) -> bool {
        self.pressure() > self.level(SHORT)
    }

    /// Whether there is memory for fetches that nobody needs yet.
    pub fn has_room_to_read_ahead(&self) -> bool {
        bytes(&self.flights) <= self.level(SHORT) / 2 && !self.is_short()
    }

    /// The store's share, while nothing else takes from it.
    pub fn capacity(&self) -> u64 {
        self.shares.copies
    }

    /// What is left for the store.
    pub fn room(&self) -> u64 {
        let floor = self.capacity() / FLOOR;
        let left = self.capacity().saturating_sub(self.overhead()).max(floor);
        left.saturating_sub(self.bodies()).max(floor / 2)
    }

    /// Whether even popular bodies find no room.
    pub fn is_spent(&self) -> bool {
        self.pressure() > self.level(POPULAR_UP_TO)
    }

    fn pressure(&self) -> u64 {
        self.bodies() + self.overhead().min(self.level(MOST_OVERHEAD))
    }

    fn bodies(&self) -> u64 {
        bytes(&self.flights) + bytes(&self.pinned) + bytes(&self.responses)
    }

    fn overhead(&self) -> u64 {
        let counted = bytes(&self.connections) + bytes(&self.crowd) + bytes(&self.disk_index);
        counted + OVERSHOOT_WEIGHT * bytes(&self.overshoot)
    }

    fn level(&self, sixteenths: u64) -> u64 {
        (self.limit / 16).saturating_mul(sixteenths)
    }
}

fn bytes(gauge: &IntGauge) -> u64 {
    gauge.get().max(0) as u64
}

struct Owned {
    body: Bytes,
    pinned: IntGauge,
}

impl AsRef<[u8]> for Owned {
    fn as_ref(&self) -> &[u8] {
        &self.body
    }
}

impl Drop for Owned {
    fn drop(&mut self) {
        self.pinned.sub(self.body.len() as i64);
    }
}
