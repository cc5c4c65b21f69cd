//! The disk tier: root copies, and the marks that they are checked against when read.
//!
//! | file | job |
//! |---|---|
//! | `folder` | whose folder it is, and the names in it |
//! | `record`, `index`, `segments` | copies: their format, their places, and writing them |
//! | `recall`, `read`, `files`, `worker` | reading them back |
//! | `journal`, `roster`, `sweep` | no purged copy after a restart |
//!
//! Request threads touch only the index and the queue of reads.
//! `docs/storage.md` specifies the format.

mod files;
mod folder;
#[cfg(feature = "fuzzing")]
pub(crate) mod fuzz;
mod index;
mod instruments;
mod journal;
mod read;
mod recall;
mod record;
mod roster;
mod segments;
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
use self::folder::{Folder, Refusal};
use self::index::{BYTES_AN_ENTRY, Id, Index};
use self::instruments::{Event, Fault, Instruments};
use self::journal::{Journal, Notes};
use self::recall::Reads;
use self::record::Clock;
pub(crate) use self::roster::Lives;
use self::segments::{Checkpoint, Segments};
use self::sweep::Sweeps;
use super::marks::{Epoch, Marks};
use super::{Ledger, Shares, Stored};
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
    ledger: Ledger,
    instruments: Instruments,

    index: Mutex<Index>,
    segments: Mutex<Segments>,
    segment_bytes: AtomicU64,
    unwritten: Notify,
    written: Notify,
    is_behind: AtomicBool,
    /// The bytes dropped since [`Self::take_dropped`].
    dropped: AtomicU64,
    /// Segments up to this number will soon be dropped. A copy read from one is written anew.
    doomed: AtomicU32,
    reads: Reads,
    files: Files,

    marks: Arc<Marks>,
    journal: Mutex<Journal>,
    marks_bytes: AtomicU64,
    sweeps: Sweeps,
    checkpoint: Mutex<Checkpoint>,
    /// Copies checked before this epoch are from an earlier life.
    first_epoch: Epoch,
    /// Whether purges may have been missed. Until that is settled, the roster is the last life's.
    is_unsure: AtomicBool,
    roster: Mutex<Lives>,
    roster_changed: Notify,
}

impl Disk {
    /// Blocks until the marks and the index are loaded. Without a disk, its metrics stay at zero.
    pub fn open(
        config: Option<&config::Disk>,
        shares: &Shares,
        max_variants: usize,
        ledger: Ledger,
        registry: &Registry,
    ) -> Result<Option<Arc<Self>>, OpenError> {
        let instruments = Instruments::new(registry);
        let Some(config) = config else {
            return Ok(None);
        };
        let refused = |cause: Refusal| OpenError {
            path: config.path.clone(),
            cause,
        };
        let folder = Folder::claim(&config.path).map_err(refused)?;
        let (marks, Notes { roster, checkpoint }) =
            inherit(&folder, shares, &instruments).map_err(refused)?;
        let disk = Arc::new(Self {
            folder,
            limit: config.limit,
            most_entries: shares.disk_index / BYTES_AN_ENTRY,
            most_backlog: shares.disk_backlog,
            max_variants,
            clock: Clock::new(Instant::now(), SystemTime::now()),
            ledger,
            instruments,
            index: Mutex::default(),
            segments: Mutex::default(),
            segment_bytes: AtomicU64::new(0),
            unwritten: Notify::new(),
            written: Notify::new(),
            is_behind: AtomicBool::new(false),
            dropped: AtomicU64::new(0),
            doomed: AtomicU32::new(0),
            reads: Reads::new(),
            files: Files::default(),
            first_epoch: marks.epoch(),
            marks: Arc::new(marks),
            journal: Mutex::default(),
            marks_bytes: AtomicU64::new(0),
            sweeps: Sweeps::default(),
            checkpoint: Mutex::new(checkpoint),
            is_unsure: AtomicBool::new(!roster.is_empty()),
            roster: Mutex::new(roster),
            roster_changed: Notify::new(),
        });
        disk.marks.set_saved(Epoch(0));
        disk.save_marks();
        let loaded = disk.segments.lock().load(&disk);
        if !loaded.map_err(|error| refused(error.into()))? {
            let error = "entries of its index are lost, so copies that may be purged are dropped";
            disk.instruments.fault(Fault::Corrupt, &error);
            disk.marks.undo_sweeps();
            disk.save_marks();
        }
        Ok(Some(disk))
    }

    /// This life's marks, which go on from the last one's.
    pub fn marks(&self) -> &Arc<Marks> {
        &self.marks
    }

    /// Writes copies and marks as they come. It never returns.
    pub async fn run(self: Arc<Self>) {
        tokio::join!(self.write_copies(), self.write_marks());
    }

    /// Waits until nothing is left to write.
    pub async fn flush(&self) {
        self.marks.saved().await;
        loop {
            let written = self.written.notified();
            if self.index.lock().waiting().is_empty() {
                return;
            }
            written.await;
        }
    }

    /// Whether copies of an earlier life are held back, for purges that may have been missed.
    pub fn is_unsure(&self) -> bool {
        self.is_unsure.load(Relaxed)
    }

    /// Those of the `present` members whose marks would end the doubt, if there are enough.
    pub fn witnesses(&self, present: &Lives, random: usize) -> Option<Vec<u64>> {
        roster::witnesses(&self.roster.lock(), present, random)
    }

    /// Notes that the witnesses' marks have been applied.
    pub fn be_sure(&self) {
        self.is_unsure.store(false, Relaxed);
    }

    /// Stops waiting for witnesses. Every copy of an earlier life counts as purged.
    pub fn give_up_old_copies(&self) {
        self.marks.purge_before(self.first_epoch);
        self.be_sure();
    }

    /// Records who may take purges if this node stops now.
    pub fn set_roster(&self, members: Lives) {
        if !self.is_unsure() {
            *self.roster.lock() = members;
            self.roster_changed.notify_one();
        }
    }

    /// The bytes that have been dropped since the last call.
    pub fn take_dropped(&self) -> u64 {
        self.dropped.swap(0, Relaxed)
    }

    pub(super) fn usage(&self) -> (u64, u64) {
        let bytes = self.segment_bytes.load(Relaxed) + self.marks_bytes.load(Relaxed);
        (bytes, self.index.lock().places.len() as u64)
    }

    pub(super) fn has(&self, key: &Key, copy: &Stored) -> bool {
        let id = Id::of(key, copy);
        self.index.lock().has(id)
    }

    /// Queues a copy. One that must be skipped still displaces its predecessor.
    pub(super) fn save(&self, key: &Key, copy: &Arc<Stored>) {
        if copy.size() > self.limit / 2 || !self.has_time_for(copy) {
            self.instruments.copies[Event::Skipped].inc();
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

    /// A copy that alone outweighs the queue may enter it while it is short.
    fn has_time_for(&self, copy: &Stored) -> bool {
        let size = copy.size().min(self.most_backlog / 2);
        self.index.lock().backlog() + size <= self.most_backlog
    }

    async fn write_copies(self: &Arc<Self>) {
        loop {
            self.unwritten.notified().await;
            let written = self.blocking(|disk| disk.segments.lock().write(disk)).await;
            if let Some(Err(error)) = written {
                self.instruments.fault(Fault::Write, &error);
                self.is_behind.store(true, Relaxed);
                sleep(journal::RETRY).await;
            } else if self.index.lock().backlog() < self.most_backlog / 8 {
                self.is_behind.store(false, Relaxed);
                sleep(WRITE_PAUSE).await;
            }
        }
    }

    /// All the marks that come during one write share the next.
    async fn write_marks(self: &Arc<Self>) {
        loop {
            tokio::select! {
                _ = timeout(journal::RETRY, self.marks.changed()) => {}
                () = self.roster_changed.notified() => {}
            }
            self.blocking(Self::save_marks).await;
        }
    }

    fn save_marks(&self) {
        // Before the marks: a new roster must not reach the disk without what ended the doubt.
        let roster = self.roster.lock().clone();
        let (mut journal, now) = (self.journal.lock(), Instant::now());
        let notes = (roster, &self.checkpoint);
        journal.save(&self.folder, &self.marks, notes, &self.instruments, now);
        self.marks_bytes.store(journal.length(), Relaxed);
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

/// The marks to begin with, and the members that may have more.
fn inherit(
    folder: &Folder,
    shares: &Shares,
    instruments: &Instruments,
) -> Result<(Marks, Notes), Refusal> {
    let segments = folder.segments()?;
    let Some(legacy) = journal::read(folder) else {
        if !segments.is_empty() {
            let error = "the record of purges is lost, so every copy is discarded";
            instruments.fault(Fault::Corrupt, &error);
        }
        for segment in segments {
            folder.remove_segment(segment)?;
        }
        folder.sync()?;
        return Ok((Marks::new(rand::random(), shares.marks), Notes::default()));
    };

    let mut life = rand::random();
    if legacy.is_whole {
        life = roster::heir_of(legacy.snapshot.0.issuer, life);
    } else {
        let error = "the record of purges is incomplete, so every copy is discarded";
        instruments.fault(Fault::Corrupt, &error);
    }
    let marks = Marks::restore(life, shares.marks, legacy.snapshot, legacy.later);

    if !legacy.is_whole {
        marks.purge_before(marks.epoch());
        return Ok((marks, Notes::default()));
    }

    let written = |&newest| folder.index(newest).metadata().ok()?.modified().ok();
    let written = segments.last().and_then(written);
    if written.is_some_and(|time| time > SystemTime::now() + CLOCK_SLACK) {
        tracing::warn!("the clock has gone back, so every copy on the disk will be revalidated");
        marks.doubt_before(marks.epoch());
    }
    Ok((marks, legacy.notes))
}
