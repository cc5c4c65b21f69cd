//! Applying invalidations to the records on disk, so that no restart can bring back what they
//! named.
//!
//! A purged record gets a removal in the index file. A softly purged one is made stale where it
//! lies: appending it anew would push other copies off a full disk.

use std::collections::BTreeSet;
use std::fs::{File, OpenOptions};
use std::io::{self, ErrorKind};
use std::ops::Bound;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::Instant;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use super::Disk;
use super::index::{Id, Place, Slot};
use super::journal::RETRY;
use super::metrics::Fault;
use super::record::{self, Description};
use crate::semantics::Key;
use crate::store::Stamp;
use crate::store::invalidation::{Reach, UrlHashes, Validity};

/// The most entries that are looked at under one hold of the index's lock.
const BATCH: usize = 512;
/// So many records are gathered, and then read in the order in which they lie.
const READ_TOGETHER: usize = 16 << 10;
/// Holds most descriptions.
const FIRST_READ: u32 = 2048;

#[derive(Default)]
pub(super) struct Sweeps {
    /// The segments with a rewritten record that is not synced yet. Held while one is rewritten.
    pub rewritten: Mutex<BTreeSet<u32>>,
    /// Held while syncing, so that a later checkpoint is never replaced by an earlier one.
    syncing: Mutex<()>,
    failed: Mutex<Option<Instant>>,
}

impl Disk {
    /// On success, the invalidations of this reach that had come before the call are applied for
    /// good.
    pub(in crate::store) fn sweep(&self, reach: Reach, stop: &CancellationToken) -> io::Result<()> {
        if (self.sweeps.failed.lock()).is_some_and(|failed| failed.elapsed() < RETRY) {
            return Err(ErrorKind::WouldBlock.into());
        }
        let outcome = self.visit_records(reach, stop).and_then(|()| self.sync());
        if let Err(error) = &outcome
            && !stop.is_cancelled()
        {
            *self.sweeps.failed.lock() = Some(Instant::now());
            self.metrics.fault(Fault::Write, error);
        }
        outcome
    }

    fn visit_records(&self, reach: Reach, stop: &CancellationToken) -> io::Result<()> {
        // A record that was checked before the call is in the index once the writer has let go. One
        // that is written later is checked against the invalidations then.
        self.segments.lock().write(self)?;
        let invalidated = (reach == Reach::Urls).then(|| self.invalidations.invalidated_urls());
        if invalidated
            .as_ref()
            .is_some_and(|invalidated| invalidated.is_empty())
        {
            return Ok(());
        }
        let is_wanted = |slot: &Slot| match (&invalidated, slot.url()) {
            (Some(invalidated), Some(url)) => invalidated.contains(url),
            _ => true,
        };
        let (mut from, mut wanted) = (Bound::Unbounded, Vec::new());
        loop {
            let index = self.index.lock();
            let batch = index.places.range((from, Bound::Unbounded)).take(BATCH);
            let batch: Vec<_> = batch.map(|(&id, &slot)| (id, slot)).collect();
            drop(index);
            let last = batch.last().map(|&(id, _)| id);
            let batch = batch.into_iter().filter(|(_, slot)| is_wanted(slot));
            wanted.extend(batch.map(|(id, slot)| (slot.place, id)));
            if last.is_none() || wanted.len() >= READ_TOGETHER {
                wanted.sort_unstable();
                self.sweep_records(&std::mem::take(&mut wanted), stop)?;
            }
            match last {
                Some(last) => from = Bound::Excluded(last),
                None => return Ok(()),
            }
        }
    }

    fn sweep_records(&self, records: &[(Place, Id)], stop: &CancellationToken) -> io::Result<()> {
        for records in records.chunk_by(|a, b| a.0.segment == b.0.segment) {
            // A failure to open may be temporary, as when the process is out of file descriptors.
            let file = open(&self.folder.copies(records[0].0.segment), false)?;
            for &(place, id) in records {
                if stop.is_cancelled() {
                    return Err(ErrorKind::Interrupted.into());
                }
                let judged = file.as_ref().and_then(|file| self.judge(file, place));
                let stays = match judged {
                    None | Some((Validity::Hard, _)) => false,
                    Some((Validity::Soft, _)) => self.make_stale(place)?,
                    Some(_) => true,
                };
                let mut index = self.index.lock();
                // It was replaced or dropped meanwhile.
                if index.place(id) != Some(place) {
                    continue;
                }
                match judged {
                    Some((_, url)) if stays => index.apply(id, Some(Slot::new(place, Some(url)))),
                    _ => index.change(id, None),
                }
                drop(index);
                if judged.is_none() {
                    (self.metrics).fault(Fault::Corrupt, &"a copy cannot be read");
                }
            }
            self.unwritten.notify_one();
        }
        Ok(())
    }

    /// What is still to be done to a record. `None` if it cannot be read.
    ///
    /// The checksum covers the body, which is not read here. A record whose description is damaged
    /// may so be spared, but it is never served.
    fn judge(&self, file: &File, place: Place) -> Option<(Validity, UrlHashes)> {
        let read = |length: u32| {
            let mut start = vec![0; length.min(place.length) as usize];
            file.read_exact_at(&mut start, place.offset.into()).ok()?;
            Some(start)
        };
        let rewriting = self.sweeps.rewritten.lock();
        let mut start = read(FIRST_READ)?;
        let length = record::length_before_body(&start)?;
        if length as usize > start.len() {
            start = read(length)?;
        }
        drop(rewriting);
        let description = Description::unverified(&start)?;
        let (key, checked) = (description.key()?, description.checked);
        let now = self.clock.now();
        let copy = description.revive(&key, Stamp::default(), Bytes::new(), now)?;
        let (url, head) = (key.schemeless(), &copy.head);
        let validity = match self
            .invalidations
            .validity_to_apply(url, head.tags(), checked)
        {
            Validity::Soft if is_part(&key) || head.has_expired(now.instant) => Validity::Valid,
            validity => validity,
        };
        Some((validity, UrlHashes::of(url)))
    }

    /// False if the record must be removed instead.
    fn make_stale(&self, place: Place) -> io::Result<bool> {
        let Some(file) = open(&self.folder.copies(place.segment), true)? else {
            return Ok(false);
        };
        let whole = match self.read_between_rewrites(place) {
            // The record may be sound, so the sweep is tried again.
            Err(error) if error.kind() == ErrorKind::TimedOut => return Err(error),
            whole => whole.ok(),
        };
        let start = whole.and_then(|whole| record::expire(&whole, self.clock.now()));
        let Some(start) = start else {
            return Ok(false);
        };
        let mut rewritten = self.sweeps.rewritten.lock();
        rewritten.insert(place.segment);
        Ok(file.write_all_at(&start, place.offset.into()).is_ok())
    }

    /// Makes every removal, replacement and rewrite so far outlast a power cut, and has the
    /// invalidation journal note how long the index files are, so that the loss of one is noticed.
    fn sync(&self) -> io::Result<()> {
        let _turn = self.sweeps.syncing.lock();
        let sync = |path: &Path| open(path, false)?.map_or(Ok(()), |file| file.sync_data());
        // Its lock is free again before that of the segments is taken, which a handover holds first.
        let before = self.checkpoint.lock().clone();
        let now = {
            let mut segments = self.segments.lock();
            segments.complete(self)?;
            segments.checkpoint()
        };
        let rewritten = std::mem::take(&mut *self.sweeps.rewritten.lock());
        if let Err(error) = (rewritten.iter()).try_for_each(|&n| sync(&self.folder.copies(n))) {
            self.sweeps.rewritten.lock().extend(rewritten);
            return Err(error);
        }
        if now != before {
            for (&segment, _) in now.iter().filter(|(n, lines)| before.get(n) != Some(lines)) {
                sync(&self.folder.index(segment))?;
            }
            self.folder.sync()?;
            *self.checkpoint.lock() = now;
        }
        Ok(())
    }
}

/// Revalidating the URL's head decides whether its parts are still wanted.
fn is_part(key: &Key) -> bool {
    key.is_of_a_part()
}

/// `None` if its segment has been dropped.
fn open(path: &Path, write: bool) -> io::Result<Option<File>> {
    match OpenOptions::new().read(true).write(write).open(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        outcome => outcome.map(Some),
    }
}
