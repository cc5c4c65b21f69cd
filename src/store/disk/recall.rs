//! Reading: bringing a URL's copies back into memory.

use std::cmp::Reverse;
use std::fs::File;
use std::io::{self, ErrorKind, Seek, SeekFrom};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use dashmap::mapref::entry::Entry;
use tokio::sync::watch;
use tokio::time::timeout;

use super::index::{Id, Place};
use super::instruments::{Event, Fault};
use super::{Disk, record};
use crate::semantics::Key;
use crate::store::Stored;
use crate::store::marks::Verdict;
use crate::store::memory::{Copies, Memory};

/// A request waits this long for the disk, and then goes on as a miss.
const READ_PATIENCE: Duration = Duration::from_secs(2);
const MOST_READS_WAITING: usize = 4096;
/// What may be read even while slow readers hold all the memory that they can.
const ALWAYS_READ: u32 = 64 << 10;
/// How long a miss waits for writes that are behind.
const WRITE_PATIENCE: Duration = Duration::from_millis(100);

impl Disk {
    /// Requests for one URL share one read, which goes on if they leave.
    pub(in crate::store) async fn recall(
        self: &Arc<Self>,
        key: &Key,
        rules: u64,
        memory: &Arc<Memory>,
    ) {
        if !self.knows(key) {
            return self.let_writes_catch_up().await;
        }
        if self.reads.len() >= MOST_READS_WAITING {
            return;
        }
        let mut done = match self.reads.entry(key.clone()) {
            Entry::Occupied(read) => read.get().clone(),
            Entry::Vacant(read) => {
                let (finish, done) = watch::channel(());
                read.insert(done.clone());
                let (disk, key, memory) = (Arc::clone(self), key.clone(), Arc::clone(memory));
                tokio::spawn(async move {
                    let _turn = disk.readers.acquire().await;
                    let url = key.clone();
                    disk.blocking(move |disk| memory.restore(&url, disk.read_url(&url, rules)))
                        .await;
                    disk.reads.remove(&key);
                    drop(finish);
                });
                done
            }
        };
        if timeout(READ_PATIENCE, done.changed()).await.is_err() {
            self.instruments.fault(Fault::Read, &"it is too slow");
        }
    }

    /// Whether it may have a copy of this URL.
    pub fn knows(&self, key: &Key) -> bool {
        let (ids, index) = (Id::all_of(key), self.index.lock());
        index.places.range(ids.clone()).next().is_some()
            || index.waiting().range(ids).next().is_some()
    }

    /// A burst of misses waits a moment for the disk. A disk that stays behind loses copies
    /// instead, and holds nobody up again until it has caught up.
    async fn let_writes_catch_up(&self) {
        let caught_up = async {
            loop {
                let written = self.written.notified();
                if self.index.lock().backlog() <= self.most_backlog / 2 {
                    return;
                }
                written.await;
            }
        };
        if !self.is_behind.load(Relaxed) && timeout(WRITE_PATIENCE, caught_up).await.is_err() {
            self.is_behind.store(true, Relaxed);
        }
    }

    /// The newest first.
    fn read_url(&self, key: &Key, rules: u64) -> Copies {
        let (ids, index) = (Id::all_of(key), self.index.lock());
        let waiting = index.waiting().range(ids.clone());
        let mut waiting: Vec<_> = waiting.map(|(_, change)| change.clone()).collect();
        let places = index.places.range(ids);
        let mut places: Vec<_> = places.map(|(&id, &place)| (id, place)).collect();
        drop(index);
        waiting.sort_unstable_by_key(|change| Reverse(change.number));
        places.sort_unstable_by_key(|&(_, place)| Reverse(place));

        let mut room = self.ledger.capacity() / 2;
        places.retain(|(_, place)| {
            let fits = u64::from(place.length) <= room
                && (place.length <= ALWAYS_READ || !self.ledger.is_spent());
            room -= if fits { place.length.into() } else { 0 };
            fits
        });
        let waiting = waiting.into_iter().filter_map(|change| change.copy);
        let waiting = waiting.filter(|(other, copy)| other == key && copy.rules == rules);
        let read = |(id, place)| self.read_copy(key, rules, id, place);
        (waiting.map(|(_, copy)| copy))
            .chain(places.into_iter().filter_map(read))
            .take(self.max_variants)
            .collect()
    }

    fn read_copy(&self, key: &Key, rules: u64, id: Id, place: Place) -> Option<Arc<Stored>> {
        let outcome = self.read_record(key, rules, place);
        let mut index = self.index.lock();
        // It was replaced or dropped during the read.
        if index.places.get(&id) != Some(&place) {
            return None;
        }
        if let Ok(Some(copy)) = outcome {
            drop(index);
            self.instruments.copies[Event::Read].inc();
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
        // A failure to read may pass, as when the process is out of file descriptors.
        if !matches!(fault, Some((Fault::Read, _))) {
            index.change(id, None);
            self.unwritten.notify_one();
        }
        drop(index);
        if let Some((fault, error)) = fault {
            self.instruments.fault(fault, &error);
        }
        None
    }

    /// None if it has been purged, or is not the copy asked for.
    fn read_record(&self, key: &Key, rules: u64, place: Place) -> io::Result<Option<Arc<Stored>>> {
        let mut file = File::open(self.folder.copies(place.segment))?;
        file.seek(SeekFrom::Start(place.offset.into()))?;
        let (description, body) = record::decode(file, place.length)?;
        let may_have_missed_a_purge = description.checked < self.first_epoch && self.is_unsure();
        let now = self.clock.now();
        let copy = description.revive(key, rules, self.ledger.own(body), now);
        Ok(copy.filter(|copy| {
            if may_have_missed_a_purge {
                copy.head.distrust();
            }
            copy.head.verdict(key, &self.marks, now.instant) != Verdict::Hard
        }))
    }
}
