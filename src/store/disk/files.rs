//! The segments that are open for reading.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

use super::folder::Folder;
use super::index::Place;

/// Enough for all the segments of 32 GiB. On a larger disk, most reads wait for the device anyway.
const MOST_OPEN: usize = 128;
/// A longer record is worth a thread of its own, and would hold up the others in its batch.
const LONGEST_CACHED_READ: u32 = 128 << 10;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum ReadMode {
    /// Fail rather than wait for the device.
    CachedOnly,
    Blocking,
}

#[derive(Default)]
pub(super) struct Files(Mutex<Open>);

#[derive(Default)]
struct Open {
    files: BTreeMap<u32, Arc<File>>,
    /// Segments up to here are gone. Keeping one open would keep its bytes on the disk.
    dropped: u32,
}

impl Files {
    pub fn read(&self, folder: &Folder, place: Place, mode: ReadMode) -> io::Result<Bytes> {
        let open = self.0.lock().files.get(&place.segment).cloned();
        let file = match (open, mode) {
            (Some(file), ReadMode::CachedOnly) if place.length <= LONGEST_CACHED_READ => file,
            (_, ReadMode::CachedOnly) => return Err(ErrorKind::WouldBlock.into()),
            (Some(file), ReadMode::Blocking) => file,
            (None, ReadMode::Blocking) => self.open(folder, place.segment)?,
        };
        let mut record = vec![0; place.length as usize];
        match mode {
            ReadMode::CachedOnly => read_cached(&file, &mut record, place.offset.into())?,
            ReadMode::Blocking => file.read_exact_at(&mut record, place.offset.into())?,
        }
        Ok(record.into())
    }

    /// For the oldest segment, when it is removed.
    pub fn close(&self, segment: u32) {
        let mut open = self.0.lock();
        open.dropped = segment;
        let _file = open.files.remove(&segment);
        // Release the lock before dropping the file, whose last close frees all its blocks.
        drop(open);
    }

    fn open(&self, folder: &Folder, segment: u32) -> io::Result<Arc<File>> {
        let file = Arc::new(File::open(folder.copies(segment))?);
        let mut open = self.0.lock();
        if segment > open.dropped {
            open.files.insert(segment, Arc::clone(&file));
        }
        if open.files.len() > MOST_OPEN {
            open.files.pop_first();
        }
        Ok(file)
    }
}

#[cfg(target_os = "linux")]
fn read_cached(file: &File, record: &mut [u8], offset: u64) -> io::Result<()> {
    use rustix::io::{ReadWriteFlags, preadv2};

    let (length, slices) = (record.len(), &mut [io::IoSliceMut::new(record)]);
    match preadv2(file, slices, offset, ReadWriteFlags::NOWAIT)? {
        read if read == length => Ok(()),
        _ => Err(ErrorKind::WouldBlock.into()),
    }
}

#[cfg(not(target_os = "linux"))]
fn read_cached(_: &File, _: &mut [u8], _: u64) -> io::Result<()> {
    Err(ErrorKind::Unsupported.into())
}
