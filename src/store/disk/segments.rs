//! Writing: copies are appended to the newest segment, and the oldest is dropped whole.

use std::collections::{BTreeMap, VecDeque};
use std::fs::{self, File};
use std::io::{self, BufWriter, ErrorKind, Write};
use std::sync::atomic::Ordering::Relaxed;

use serde::{Deserialize, Serialize};

use super::index::{BYTES_AN_ENTRY, Change, Entry, Id, LINE, Place, Slot, count_sound};
use super::metrics::{Event, Fault};
use super::{Disk, folder, record};
use crate::store::invalidation::UrlHashes;

/// How many segments a full disk has at least, and so how much of it goes at once.
const SEGMENTS: u64 = 32;
const LARGEST_SEGMENT: u64 = 256 << 20;
/// The most changes that are handled under one hold of the index's lock.
const BATCH: usize = 512;

/// By segment, the lines of the index files that sweeps have synced and rely on.
pub(super) type Checkpoint = BTreeMap<u32, Lines>;

/// The beginning of an index file. Part of the disk format.
#[derive(Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Lines {
    all: u64,
    /// Those of them that pass their checksum.
    sound: u64,
}

impl Lines {
    fn of(lines: &[[u8; LINE]]) -> Self {
        Self {
            all: lines.len() as u64,
            sound: count_sound(lines),
        }
    }

    fn begin(self, lines: &[[u8; LINE]]) -> bool {
        let start = usize::try_from(self.all).ok().and_then(|n| lines.get(..n));
        start.is_some_and(|start| Self::of(start) == self)
    }
}

#[derive(Default)]
pub(super) struct Segments {
    /// Oldest first.
    all: VecDeque<Segment>,
    bytes: u64,
    last_number: u32,
    /// The newest segment's files. `None` after a start or a failure, so nothing follows a torn
    /// write.
    open: Option<Open>,
    /// After a failure, the index files may list records that the index has given up.
    is_inexact: bool,
}

struct Segment {
    number: u32,
    bytes: u64,
    /// Every entry that the index took from it. If its file has fewer, it was damaged.
    entries: u64,
    lines: Lines,
}

struct Open {
    copies: BufWriter<File>,
    index: File,
    end: u64,
    /// Changes whose records are in `copies`, by number, and whose entries are still to follow.
    unlisted: Vec<(u64, Entry)>,
}

impl Segments {
    /// Fills the index from the index files, without reading any copy. False if lines of the
    /// disk's checkpoint are lost, which may have removed or replaced a record that is loaded.
    pub fn load(&mut self, disk: &Disk) -> io::Result<bool> {
        let (numbers, mut checkpoint) = (disk.folder.segments()?, disk.checkpoint.lock());
        let is_missing = |number| numbers.binary_search(number).is_err();
        let mut is_whole = (numbers.first())
            .is_none_or(|oldest| !checkpoint.range(oldest..).any(|(n, _)| is_missing(n)));
        checkpoint.retain(|number, _| numbers.binary_search(number).is_ok());
        for &number in &numbers {
            let file = index_file(disk, number).unwrap_or_else(|_| {
                self.is_inexact = true;
                Vec::new()
            });
            let (file, _torn) = file.as_chunks();
            let (entries, lines) = (Entry::decode(number, file), Lines::of(file));
            if (checkpoint.get(&number)).is_some_and(|synced| !synced.begin(file)) {
                checkpoint.remove(&number);
                is_whole &= entries.is_empty() && disk.index.lock().places.is_empty();
            }
            if lines.sound < lines.all {
                let error = format!(
                    "a part of {} is damaged",
                    disk.folder.index(number).display()
                );
                disk.metrics.fault(Fault::Corrupt, &error);
            }
            let size = |path| fs::metadata(path).map_or(0, |file| file.len());
            let bytes = size(disk.folder.copies(number)) + size(disk.folder.index(number));
            self.all.push_back(Segment {
                number,
                bytes,
                entries: entries.len() as u64,
                lines,
            });
            self.bytes += bytes;
            self.last_number = number;
            let mut index = disk.index.lock();
            for Entry(id, slot) in entries {
                index.apply(id, slot);
            }
            drop(index);
            self.make_room(disk, 0)?;
        }
        self.publish(disk);
        Ok(is_whole)
    }

    pub fn checkpoint(&self) -> Checkpoint {
        let lines = |segment: &Segment| (segment.number, segment.lines);
        self.all.iter().map(lines).collect()
    }

    /// Writes every queued change, and removes from the files any record that the index has
    /// dropped.
    pub fn complete(&mut self, disk: &Disk) -> io::Result<()> {
        self.write(disk)?;
        if !self.is_inexact {
            return Ok(());
        }
        for number in self.checkpoint().into_keys() {
            let entries = Entry::decode(number, index_file(disk, number)?.as_chunks().0);
            for Entry(id, _) in entries.into_iter().filter(|entry| entry.1.is_some()) {
                let mut index = disk.index.lock();
                if !index.has(id) {
                    index.change(id, None);
                }
            }
            self.write(disk)?;
        }
        self.is_inexact = false;
        Ok(())
    }

    /// Writes every queued change. A change that fails is dropped.
    pub fn write(&mut self, disk: &Disk) -> io::Result<()> {
        let mut batch: Vec<_> = {
            let index = disk.index.lock();
            let waiting = index.waiting().iter();
            waiting.map(|(&id, change)| (change.number, id)).collect()
        };
        batch.sort_unstable();
        let outcome = batch.chunks(BATCH).try_for_each(|changes| {
            for &(_, id) in changes {
                let change = disk.index.lock().waiting().get(&id).cloned();
                change.map_or(Ok(()), |change| self.append(disk, id, &change))?;
            }
            self.list(disk)
        });
        if let Err(error) = &outcome {
            (self.open, self.is_inexact) = (None, true);
            for (number, id) in batch {
                disk.index.lock().settle(number, Entry(id, None));
            }
            // Free space for the invalidation journal, which matters more than old copies.
            if matches!(
                error.kind(),
                ErrorKind::StorageFull | ErrorKind::QuotaExceeded
            ) {
                self.drop_oldest(disk).ok();
            }
        }
        self.publish(disk);
        outcome
    }

    fn append(&mut self, disk: &Disk, id: Id, change: &Change) -> io::Result<()> {
        let record = change.copy.as_ref().and_then(|(key, copy)| {
            let head = record::encode(key, copy, &disk.invalidations, disk.clock.now())?;
            Some((head, &copy.body, UrlHashes::of(key.schemeless())))
        });
        let length = (record.as_ref()).map_or(0, |(head, body, _)| head.len() + body.len()) as u64;
        let bytes = length + LINE as u64 * if record.is_some() { 2 } else { 1 };

        let is_full = self.all.back().is_some_and(|newest| {
            newest.bytes + bytes > (disk.limit / SEGMENTS).min(LARGEST_SEGMENT)
                || newest.entries >= disk.most_entries / SEGMENTS
        });
        if is_full {
            self.list(disk)?;
            self.open = None;
        }
        self.make_room(disk, bytes)?;
        let open = match self.open.take() {
            Some(open) => open,
            None => self.begin(disk)?,
        };
        let open = self.open.insert(open);
        let newest = self.all.back_mut().expect("an open segment is listed");
        newest.bytes += bytes;
        newest.entries += 1;
        self.bytes += bytes;

        let mut slot = None;
        if let Some((head, body, url)) = record {
            let place = Place {
                segment: newest.number,
                offset: open.end.try_into().map_err(io::Error::other)?,
                length: length.try_into().map_err(io::Error::other)?,
            };
            slot = Some(Slot::new(place, Some(url)));
            open.copies.write_all(&head)?;
            open.copies.write_all(body)?;
            open.end += length;
        }
        open.unlisted.push((change.number, Entry(id, slot)));
        Ok(())
    }

    /// Enters what was appended in the index file, and only then in the index.
    fn list(&mut self, disk: &Disk) -> io::Result<()> {
        let Some(open) = &mut self.open else {
            return Ok(());
        };
        open.copies.flush()?;
        let lines = open.unlisted.iter().flat_map(|(_, entry)| entry.lines());
        let lines: Vec<_> = lines.collect();
        open.index.write_all(lines.as_flattened())?;
        let newest = self.all.back_mut().expect("an open segment is listed");
        newest.lines.all += lines.len() as u64;
        newest.lines.sound += lines.len() as u64;
        let mut index = disk.index.lock();
        for (number, entry) in open.unlisted.drain(..) {
            disk.metrics.copies[Event::Written].inc_by(entry.1.is_some().into());
            index.settle(number, entry);
        }
        drop(index);
        self.publish(disk);
        Ok(())
    }

    fn begin(&mut self, disk: &Disk) -> io::Result<Open> {
        let number = self.last_number.checked_add(1);
        let number = number.ok_or_else(|| io::Error::other("the segment numbers are used up"))?;
        let open = Open {
            copies: BufWriter::with_capacity(
                64 << 10,
                folder::create(&disk.folder.copies(number))?,
            ),
            index: folder::create(&disk.folder.index(number))?,
            end: 0,
            unlisted: Vec::new(),
        };
        self.last_number = number;
        self.all.push_back(Segment {
            number,
            bytes: 0,
            entries: 0,
            lines: Lines::default(),
        });
        Ok(open)
    }

    fn make_room(&mut self, disk: &Disk, bytes: u64) -> io::Result<()> {
        let limit = disk
            .limit
            .saturating_sub(disk.invalidations_bytes.load(Relaxed));
        while self.all.len() > usize::from(self.open.is_some())
            && (self.bytes + bytes > limit
                || disk.index.lock().places.len() as u64 >= disk.most_entries)
        {
            self.drop_oldest(disk)?;
        }
        Ok(())
    }

    fn drop_oldest(&mut self, disk: &Disk) -> io::Result<()> {
        let Some(oldest) = self.all.front() else {
            return Ok(());
        };
        let file = index_file(disk, oldest.number).unwrap_or_default();
        let entries = Entry::decode(oldest.number, file.as_chunks().0);
        for entries in entries.chunks(BATCH) {
            let mut index = disk.index.lock();
            entries.iter().for_each(|&entry| index.vacate(entry));
        }
        if (entries.len() as u64) < oldest.entries {
            let places = &mut disk.index.lock().places;
            places.retain(|_, slot| slot.place.segment != oldest.number);
        }
        disk.files.close(oldest.number);
        disk.folder.remove_segment(oldest.number)?;
        self.bytes -= oldest.bytes;
        disk.dropped.fetch_add(oldest.bytes, Relaxed);
        let doomed = oldest.number.saturating_add(self.all.len() as u32 / 4);
        disk.doomed.store(doomed, Relaxed);
        self.all.pop_front();
        Ok(())
    }

    fn publish(&self, disk: &Disk) {
        let entries = disk.index.lock().places.len() as u64;
        disk.budget
            .disk_index
            .set((entries * BYTES_AN_ENTRY) as i64);
        disk.segment_bytes.store(self.bytes, Relaxed);
        disk.written.notify_waiters();
    }
}

fn index_file(disk: &Disk, segment: u32) -> io::Result<Vec<u8>> {
    match fs::read(disk.folder.index(segment)) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(Vec::new()),
        outcome => outcome,
    }
}
