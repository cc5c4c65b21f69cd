//! Writing: copies are appended to the newest segment, and the oldest is dropped whole.

use std::collections::VecDeque;
use std::fs::{self, File};
use std::io::{self, BufWriter, ErrorKind, Write};
use std::sync::atomic::Ordering::Relaxed;

use super::index::{BYTES_AN_ENTRY, Change, ENTRY, Entry, Id, Place};
use super::instruments::{Event, Fault};
use super::{Disk, folder, record};

/// How many segments a full disk has at least, and so how much of it goes at once.
const SEGMENTS: u64 = 32;
const LARGEST_SEGMENT: u64 = 256 << 20;
/// The most changes that are handled under one hold of the index's lock.
const BATCH: usize = 512;

#[derive(Default)]
pub(super) struct Segments {
    /// Oldest first.
    all: VecDeque<Segment>,
    bytes: u64,
    last_number: u32,
    /// The newest one's files. None after a start or a failure: nothing goes after a torn end.
    open: Option<Open>,
}

struct Segment {
    number: u32,
    bytes: u64,
    /// Every entry that the index took from it. If its file has fewer, it was damaged.
    entries: u64,
}

struct Open {
    copies: BufWriter<File>,
    index: File,
    end: u64,
    /// Changes whose records are in `copies`, by number, and whose entries are still to follow.
    unlisted: Vec<(u64, Entry)>,
}

impl Segments {
    /// Fills the index from the index files, without reading any copy.
    pub fn load(&mut self, disk: &Disk) -> io::Result<()> {
        for number in disk.folder.segments()? {
            let (entries, damaged) = entries(disk, number);
            if damaged {
                let error = format!(
                    "a part of {} is damaged",
                    disk.folder.index(number).display()
                );
                disk.instruments.fault(Fault::Corrupt, &error);
            }
            let size = |path| fs::metadata(path).map_or(0, |file| file.len());
            let bytes = size(disk.folder.copies(number)) + size(disk.folder.index(number));
            self.all.push_back(Segment {
                number,
                bytes,
                entries: entries.len() as u64,
            });
            self.bytes += bytes;
            self.last_number = number;
            let mut index = disk.index.lock();
            entries.into_iter().for_each(|entry| index.apply(entry));
            drop(index);
            self.make_room(disk, 0)?;
        }
        self.publish(disk);
        Ok(())
    }

    /// Writes all that waits. What fails to be written is given up.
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
            self.open = None;
            for (number, id) in batch {
                disk.index.lock().settle(number, Entry(id, None));
            }
            // The marks need room more than old copies do.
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
            let head = record::encode(key, copy, &disk.marks, disk.clock.now())?;
            Some((head, &copy.body))
        });
        let length = (record.as_ref()).map_or(0, |(head, body)| (head.len() + body.len()) as u64);
        let bytes = length + ENTRY as u64;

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

        let mut place = None;
        if let Some((head, body)) = record {
            place = Some(Place {
                segment: newest.number,
                offset: open.end.try_into().map_err(io::Error::other)?,
                length: length.try_into().map_err(io::Error::other)?,
            });
            open.copies.write_all(&head)?;
            open.copies.write_all(body)?;
            open.end += length;
        }
        open.unlisted.push((change.number, Entry(id, place)));
        Ok(())
    }

    /// Enters what was appended in the index file, and only then in the index.
    fn list(&mut self, disk: &Disk) -> io::Result<()> {
        let Some(open) = &mut self.open else {
            return Ok(());
        };
        open.copies.flush()?;
        let entries = open.unlisted.iter().flat_map(|(_, entry)| entry.encode());
        open.index.write_all(&entries.collect::<Vec<_>>())?;
        let mut index = disk.index.lock();
        for (number, entry) in open.unlisted.drain(..) {
            disk.instruments.copies[Event::Written].inc_by(entry.1.is_some().into());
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
        });
        Ok(open)
    }

    fn make_room(&mut self, disk: &Disk, bytes: u64) -> io::Result<()> {
        let limit = disk.limit.saturating_sub(disk.marks_bytes.load(Relaxed));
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
        let (entries, _) = entries(disk, oldest.number);
        for entries in entries.chunks(BATCH) {
            let mut index = disk.index.lock();
            entries.iter().for_each(|&entry| index.vacate(entry));
        }
        if (entries.len() as u64) < oldest.entries {
            let places = &mut disk.index.lock().places;
            places.retain(|_, place| place.segment != oldest.number);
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
        disk.ledger
            .disk_index
            .set((entries * BYTES_AN_ENTRY) as i64);
        disk.segment_bytes.store(self.bytes, Relaxed);
        disk.written.notify_waiters();
    }
}

/// The sound entries of a segment's index file, and whether it has others.
fn entries(disk: &Disk, segment: u32) -> (Vec<Entry>, bool) {
    let bytes = fs::read(disk.folder.index(segment)).unwrap_or_default();
    let (lines, _torn) = bytes.as_chunks();
    let decode = |line: &[u8; ENTRY]| Entry::decode(segment, *line);
    let entries: Vec<_> = lines.iter().filter_map(decode).collect();
    let damaged = entries.len() < lines.len();
    (entries, damaged)
}
