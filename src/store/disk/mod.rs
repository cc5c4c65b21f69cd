//! The disk tier: root copies, and the invalidations that they are checked against when read.
//!
//! | file | job |
//! |---|---|
//! | `folder` | whose folder it is, and the names in it |
//! | `record`, `index`, `segments` | copies: their format, their places, and writing them |
//! | `load`, `read`, `files`, `worker` | reading them back |
//! | `journal`, `known_members`, `sweep` | no purged copy after a restart |
//! | `handover` | passing it to a new process |
//!
//! Request threads touch only the index and the queue of reads.
//! `docs/storage.md` specifies the format.

mod files;
mod folder;
#[cfg(feature = "fuzzing")]
pub(crate) mod fuzz;
pub(crate) mod handover;
mod index;
mod journal;
mod known_members;
mod load;
mod metrics;
mod read;
mod record;
mod segments;
mod spill;
mod sweep;
#[cfg(test)]
mod tests;
mod worker;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use self::files::Files;
pub(crate) use self::folder::OpenError;
use self::folder::{Folder, Unusable};
use self::index::{BYTES_AN_ENTRY, Id, Index};
use self::journal::{Journal, Notes};
pub(crate) use self::known_members::Incarnations;
use self::load::Reads;
use self::metrics::{Event, Fault, Metrics};
use self::record::Clock;
use self::segments::{Checkpoint, Segments};
pub(crate) use self::spill::Spill;
use self::spill::Spills;
use self::sweep::Sweeps;
use super::Stored;
use super::invalidation::{Epoch, Invalidations};
use crate::budget::{MemoryBudget, Shares};
use crate::config;
use crate::metrics::Registry;
use crate::semantics::Key;

/// Gathers small copies into one write.
const WRITE_PAUSE: Duration = Duration::from_millis(2);
/// File times may run ahead of the clock by their rounding.
const CLOCK_SLACK: Duration = Duration::from_secs(2);

pub(crate) struct Disk {
    folder: Folder,
    limit: u64,
    most_entries: u64,
    most_backlog: u64,
    max_variants: usize,
    clock: Clock,
    budget: MemoryBudget,
    metrics: Metrics,

    index: Mutex<Index>,
    segments: Mutex<Segments>,
    segment_bytes: AtomicU64,
    unwritten: Notify,
    written: Notify,
    /// The longest wait for writes, in milliseconds, that has timed out since they last caught up.
    waited_in_vain: AtomicU64,
    /// The bytes dropped since [`Self::take_dropped`].
    dropped: AtomicU64,
    /// Segments up to this number will soon be dropped. A copy read from one is written anew.
    doomed: AtomicU32,
    reads: Reads,
    files: Files,
    spills: Spills,

    invalidations: Arc<Invalidations>,
    journal: Mutex<Journal>,
    invalidations_bytes: AtomicU64,
    sweeps: Sweeps,
    checkpoint: Mutex<Checkpoint>,
    /// Copies checked before this epoch are from an earlier incarnation.
    first_epoch: Epoch,
    /// Whether purges may have been missed. Until that is resolved, the known members are those of
    /// the previous incarnation.
    is_unsure: AtomicBool,
    known_members: Mutex<Incarnations>,
    known_members_changed: Notify,
}

impl Disk {
    /// Blocks until the invalidations and the index are loaded. Without a disk, its metrics stay at
    /// zero.
    pub fn open(
        config: Option<&config::Disk>,
        shares: &Shares,
        max_variants: usize,
        budget: MemoryBudget,
        registry: &Registry,
    ) -> Result<Option<Arc<Self>>, OpenError> {
        let metrics = Metrics::new(registry);
        let Some(config) = config else {
            return Ok(None);
        };
        let refused = |cause: Unusable| OpenError {
            path: config.path.clone(),
            cause,
        };
        let folder = Folder::claim(&config.path).map_err(refused)?;
        let (
            invalidations,
            Notes {
                known_members,
                checkpoint,
            },
        ) = inherit(&folder, shares, &metrics).map_err(refused)?;
        let disk = Arc::new(Self {
            folder,
            limit: config.limit,
            most_entries: shares.disk_index / BYTES_AN_ENTRY,
            most_backlog: shares.disk_backlog,
            max_variants,
            clock: Clock::new(Instant::now(), SystemTime::now()),
            budget,
            metrics,
            index: Mutex::default(),
            segments: Mutex::default(),
            segment_bytes: AtomicU64::new(0),
            unwritten: Notify::new(),
            written: Notify::new(),
            waited_in_vain: AtomicU64::new(0),
            dropped: AtomicU64::new(0),
            doomed: AtomicU32::new(0),
            reads: Reads::new(),
            files: Files::default(),
            spills: Spills::default(),
            first_epoch: invalidations.epoch(),
            invalidations: Arc::new(invalidations),
            journal: Mutex::default(),
            invalidations_bytes: AtomicU64::new(0),
            sweeps: Sweeps::default(),
            checkpoint: Mutex::new(checkpoint),
            is_unsure: AtomicBool::new(!known_members.is_empty()),
            known_members: Mutex::new(known_members),
            known_members_changed: Notify::new(),
        });
        disk.invalidations.set_saved(Epoch(0));
        disk.save_invalidations();
        let loaded = disk.segments.lock().load(&disk);
        if !loaded.map_err(|error| refused(error.into()))? {
            let error = "entries of its index are lost, so copies that may be purged are dropped";
            disk.metrics.fault(Fault::Corrupt, &error);
            disk.invalidations.undo_sweeps();
            disk.save_invalidations();
        }
        Ok(Some(disk))
    }

    /// This incarnation's invalidations, which go on from the last one's.
    pub fn invalidations(&self) -> &Arc<Invalidations> {
        &self.invalidations
    }

    pub fn limit(&self) -> u64 {
        self.limit
    }

    /// Writes copies and invalidations as they come. It never returns.
    pub async fn run(self: Arc<Self>) {
        tokio::join!(self.write_copies(), self.write_invalidations());
    }

    /// Waits until nothing is left to write.
    pub async fn flush(&self) {
        self.invalidations.saved().await;
        loop {
            let written = self.written.notified();
            if self.index.lock().waiting().is_empty() {
                return;
            }
            written.await;
        }
    }

    /// Whether copies of an earlier incarnation are held back, for purges that may have been
    /// missed.
    pub fn is_unsure(&self) -> bool {
        self.is_unsure.load(Relaxed)
    }

    /// The `present` members that together have every missed invalidation, if there are enough.
    pub fn sync_sources(&self, present: &Incarnations, random: usize) -> Option<Vec<u64>> {
        known_members::sync_sources(&self.known_members.lock(), present, random)
    }

    /// Notes that the sync sources' invalidations have been applied.
    pub fn be_sure(&self) {
        self.is_unsure.store(false, Relaxed);
    }

    /// Stops waiting for sync sources. Every copy of an earlier incarnation counts as purged.
    pub fn give_up_old_copies(&self) {
        self.invalidations.purge_before(self.first_epoch);
        self.be_sure();
    }

    /// Records the members that may accept purges if this node stops now.
    pub fn set_known_members(&self, members: Incarnations) {
        if !self.is_unsure() {
            *self.known_members.lock() = members;
            self.known_members_changed.notify_one();
        }
    }

    /// The bytes that have been dropped since the last call.
    pub fn take_dropped(&self) -> u64 {
        self.dropped.swap(0, Relaxed)
    }

    pub(super) fn usage(&self) -> (u64, u64) {
        let bytes = self.segment_bytes.load(Relaxed) + self.invalidations_bytes.load(Relaxed);
        (bytes, self.index.lock().places.len() as u64)
    }

    pub(super) fn has(&self, key: &Key, copy: &Stored) -> bool {
        let id = Id::of(key, copy);
        self.index.lock().has(id)
    }

    /// Queues a copy. One that must be skipped still displaces its predecessor.
    pub(super) fn save(&self, key: &Key, copy: &Arc<Stored>) {
        if copy.size() > self.limit / 2 || !self.has_time_for(copy) {
            self.metrics.copies[Event::Skipped].inc();
            return self.forget(key, copy);
        }
        let id = Id::of(key, copy);
        let change = Some((key.clone(), Arc::clone(copy)));
        self.index.lock().change(id, change);
        self.unwritten.notify_one();
    }

    pub(super) fn forget(&self, key: &Key, copy: &Stored) {
        let id = Id::of(key, copy);
        let mut index = self.index.lock();
        if index.has(id) {
            index.change(id, None);
            self.unwritten.notify_one();
        }
    }

    /// Whether the write queue has room. A copy larger than the queue is accepted while it is
    /// short.
    fn has_time_for(&self, copy: &Stored) -> bool {
        let size = copy.size().min(self.most_backlog / 2);
        self.index.lock().backlog() + size <= self.most_backlog
    }

    async fn write_copies(self: &Arc<Self>) {
        loop {
            self.unwritten.notified().await;
            let written = self.blocking(|disk| disk.segments.lock().write(disk)).await;
            if let Some(Err(error)) = written {
                self.metrics.fault(Fault::Write, &error);
                self.waited_in_vain.store(u64::MAX, Relaxed);
                sleep(journal::RETRY).await;
            } else if self.index.lock().backlog() < self.most_backlog / 8 {
                self.waited_in_vain.store(0, Relaxed);
                sleep(WRITE_PAUSE).await;
            }
        }
    }

    /// All the invalidations that come during one write share the next.
    async fn write_invalidations(self: &Arc<Self>) {
        loop {
            tokio::select! {
                _ = timeout(journal::RETRY, self.invalidations.changed()) => {}
                () = self.known_members_changed.notified() => {}
            }
            self.blocking(Self::save_invalidations).await;
        }
    }

    fn save_invalidations(&self) {
        // Read these before the invalidations: new known members must not be saved without the
        // invalidations that were fetched from the old ones.
        let known_members = self.known_members.lock().clone();
        self.save_to(&mut self.journal.lock(), known_members);
    }

    fn save_to(&self, journal: &mut Journal, known_members: Incarnations) {
        let (notes, now) = ((known_members, &self.checkpoint), Instant::now());
        journal.save(&self.folder, &self.invalidations, notes, &self.metrics, now);
        self.invalidations_bytes.store(journal.length(), Relaxed);
    }

    /// None if the runtime is shutting down.
    async fn blocking<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> T + Send + 'static,
    ) -> Option<T> {
        let disk = Arc::clone(self);
        tokio::task::spawn_blocking(move || work(&disk)).await.ok()
    }
}

/// The initial invalidations, and the members that may have more.
fn inherit(
    folder: &Folder,
    shares: &Shares,
    metrics: &Metrics,
) -> Result<(Invalidations, Notes), Unusable> {
    let segments = folder.segments()?;
    let Some(recovered) = journal::read(folder) else {
        if !segments.is_empty() {
            let error = "the record of purges is lost, so every copy is discarded";
            metrics.fault(Fault::Corrupt, &error);
        }
        for segment in segments {
            folder.remove_segment(segment)?;
        }
        folder.sync()?;
        return Ok((
            Invalidations::new(rand::random(), shares.invalidations),
            Notes::default(),
        ));
    };

    let mut incarnation = rand::random();
    if recovered.is_whole {
        incarnation = known_members::successor_of(recovered.snapshot.0.issuer, incarnation);
    } else {
        let error = "the record of purges is incomplete, so every copy is discarded";
        metrics.fault(Fault::Corrupt, &error);
    }
    let invalidations = Invalidations::restore(
        incarnation,
        shares.invalidations,
        recovered.snapshot,
        recovered.later,
    );

    if !recovered.is_whole {
        invalidations.purge_before(invalidations.epoch());
        return Ok((invalidations, Notes::default()));
    }

    let written = |&newest| folder.index(newest).metadata().ok()?.modified().ok();
    let written = segments.last().and_then(written);
    if written.is_some_and(|time| time > SystemTime::now() + CLOCK_SLACK) {
        tracing::warn!("the clock has gone back, so every copy on the disk will be revalidated");
        invalidations.doubt_before(invalidations.epoch());
    }
    Ok((invalidations, recovered.notes))
}
