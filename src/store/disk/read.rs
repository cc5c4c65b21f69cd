//! Reading a URL's copies from their segments, and checking them.

use std::cmp::Reverse;
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;

use super::files::ReadMode;
use super::index::{Id, Place};
use super::metrics::{Event, Fault};
use super::{Disk, record};
use crate::semantics::Key;
use crate::store::invalidation::Validity;
use crate::store::memory::Copies;
use crate::store::{Accepted, Stored};

/// The size that may be read even when slow clients have used up the memory budget.
const ALWAYS_READ: u32 = 64 << 10;
const REWRITE_TIMEOUT: Duration = Duration::from_secs(1);

/// A read from the page cache alone would have had to wait for the device.
pub(super) struct MustWait;

enum Found {
    Copy(Arc<Stored>),
    /// It is from an earlier incarnation, and missed purges have not been fetched yet.
    Unsure,
    /// It has been purged, or is not the copy asked for.
    Useless,
}

impl Disk {
    /// The newest first.
    pub(super) fn read_url(
        &self,
        key: &Key,
        accepted: &Accepted,
        mode: ReadMode,
    ) -> Result<Copies, MustWait> {
        let (ids, index) = (Id::all_of(key), self.index.lock());
        let waiting = index.waiting().range(ids.clone());
        let mut waiting: Vec<_> = waiting.map(|(_, change)| change.clone()).collect();
        let places = index.places.range(ids);
        let mut places: Vec<_> = places.map(|(&id, slot)| (id, slot.place)).collect();
        drop(index);
        waiting.sort_unstable_by_key(|change| Reverse(change.number));
        places.sort_unstable_by_key(|&(_, place)| Reverse(place));

        let mut room = self.budget.capacity() / 2;
        places.retain(|(_, place)| {
            let fits = u64::from(place.length) <= room
                && (place.length <= ALWAYS_READ || !self.budget.is_spent());
            room -= if fits { place.length.into() } else { 0 };
            fits
        });
        let waiting = waiting.into_iter().filter_map(|change| change.copy);
        let waiting =
            waiting.filter(|(other, copy)| other == key && copy.stamp.url == accepted.stamp.url);
        let read = |(id, place)| match self.read_record(key, accepted, place, mode) {
            Err(_) if mode == ReadMode::CachedOnly => Some(Err(MustWait)),
            outcome => self.settle_read(key, id, place, outcome).map(Ok),
        };
        (waiting.map(|(_, copy)| Ok(copy)))
            .chain(places.into_iter().filter_map(read))
            .take(self.max_variants)
            .collect()
    }

    /// Updates the index and the metrics after a read, and returns the copy if it is still valid.
    fn settle_read(
        &self,
        key: &Key,
        id: Id,
        place: Place,
        outcome: io::Result<Found>,
    ) -> Option<Arc<Stored>> {
        let mut index = self.index.lock();
        // The record was replaced, dropped or swept during the read. Check this after its validity:
        // a sweep removes a record before the invalidation that named it is forgotten.
        if index.place(id) != Some(place) || matches!(outcome, Ok(Found::Unsure)) {
            return None;
        }
        if let Ok(Found::Copy(copy)) = outcome {
            drop(index);
            self.metrics.copies[Event::Read].inc();
            if place.segment <= self.doomed.load(Relaxed) && self.has_time_for(&copy) {
                self.save(key, &copy);
            }
            return Some(copy);
        }
        let fault = outcome.err().map(|error| match error.kind() {
            ErrorKind::InvalidData | ErrorKind::UnexpectedEof | ErrorKind::NotFound => {
                (Fault::Corrupt, error)
            }
            _ => (Fault::Read, error),
        });
        // A read error may be temporary, as when the process is out of file descriptors.
        if !matches!(fault, Some((Fault::Read, _))) {
            index.change(id, None);
            self.unwritten.notify_one();
        }
        drop(index);
        if let Some((fault, error)) = fault {
            self.metrics.fault(fault, &error);
        }
        None
    }

    fn read_record(
        &self,
        key: &Key,
        accepted: &Accepted,
        place: Place,
        mode: ReadMode,
    ) -> io::Result<Found> {
        let record = self.files.read(&self.folder, place, mode)?;
        match self.revive(key, accepted, &record) {
            // A sweep may have been rewriting it.
            Err(_) if mode == ReadMode::Blocking => {
                self.revive(key, accepted, &self.read_between_rewrites(place)?)
            }
            outcome => outcome,
        }
    }

    /// It may time out, since a handover holds the lock for as long as it lasts.
    pub(super) fn read_between_rewrites(&self, place: Place) -> io::Result<Bytes> {
        let no_rewrite = self.sweeps.rewritten.try_lock_for(REWRITE_TIMEOUT);
        let _no_rewrite = no_rewrite.ok_or(ErrorKind::TimedOut)?;
        self.files.read(&self.folder, place, ReadMode::Blocking)
    }

    fn revive(&self, key: &Key, accepted: &Accepted, record: &Bytes) -> io::Result<Found> {
        let (description, body) = record::decode(record)?;
        if description.checked < self.first_epoch && self.is_unsure() {
            return Ok(Found::Unsure);
        }
        let now = self.clock.now();
        if !accepted.covers(description.site_digest, description.url_digests) {
            return Ok(Found::Useless);
        }
        let copy = description.revive(key, accepted.stamp, self.budget.own(body), now);
        let validity = |copy: &Stored| {
            copy.head
                .validity_on_disk(key, &self.invalidations, now.instant)
        };
        let copy = copy.filter(|copy| validity(copy) != Validity::Hard);
        Ok(copy.map_or(Found::Useless, Found::Copy))
    }
}
