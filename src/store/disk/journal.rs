//! The invalidations on disk: a snapshot, and then whatever has changed since.
//!
//! The file begins with its own length, so that a lost end is noticed like any other damage. A
//! frame may end in an appendix, which an earlier release neither reads nor writes.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::folder::{self, Folder, INVALIDATIONS, NEW_INVALIDATIONS};
use super::known_members::Incarnations;
use super::metrics::{Fault, Metrics};
use super::segments::Checkpoint;
use crate::store::invalidation::{
    Appendix, Entry, Epoch, InvalidationId, Invalidations, Later, Snapshot, Swept,
};

const HEADER: usize = 16;
/// A new snapshot is taken when the changes outweigh the last one by this much.
const SLACK: u64 = 64 << 10;
/// How long after a failure a new snapshot is tried.
pub(super) const RETRY: Duration = Duration::from_secs(5);

#[derive(Serialize, Deserialize)]
enum Frame {
    /// Followed by its [`Appendix`].
    Snapshot(Snapshot),
    /// Followed by [`Swept`].
    Invalidations(Vec<(InvalidationId, Entry)>),
    /// Followed by the [`Checkpoint`].
    KnownMembers(Incarnations),
}

/// What the file holds besides invalidations.
#[derive(Clone, Default, PartialEq)]
pub(super) struct Notes {
    pub known_members: Incarnations,
    pub checkpoint: Checkpoint,
}

/// What was read back from the previous incarnation's journal.
pub(super) struct Recovered {
    pub snapshot: (Snapshot, Option<Appendix>),
    pub later: Later,
    pub notes: Notes,
    /// If not, invalidations may be missing from its end.
    pub is_whole: bool,
}

/// None unless the snapshot at least can be read.
pub(super) fn read(folder: &Folder) -> Option<Recovered> {
    parse(&fs::read(folder.path().join(INVALIDATIONS)).ok()?)
}

pub(super) fn parse(bytes: &[u8]) -> Option<Recovered> {
    let (stated, _) = bytes.split_first_chunk::<HEADER>()?;
    let length = u64::from_le_bytes(*stated.first_chunk()?);
    // Bytes past the stated length were never confirmed.
    let stated = (header(length) == *stated).then_some(usize::try_from(length).ok()?);
    let stated = stated.and_then(|length| bytes.get(HEADER..length));
    let mut rest = stated.unwrap_or(&bytes[HEADER..]);

    let (Frame::Snapshot(snapshot), appendix) = take_frame(&mut rest)? else {
        return None;
    };
    let snapshot = (snapshot, optional(appendix).ok()?);
    let (mut later, mut notes) = (Later::default(), Notes::default());
    while let Some((frame, appendix)) = take_frame(&mut rest) {
        match frame {
            Frame::Snapshot(_) => return None,
            Frame::Invalidations(invalidations) => {
                later.invalidations.extend(invalidations);
                later.swept = optional(appendix).ok()?.unwrap_or_default();
            }
            Frame::KnownMembers(known_members) => {
                let checkpoint = optional(appendix).ok()?.unwrap_or_default();
                notes = Notes {
                    known_members,
                    checkpoint,
                };
            }
        }
    }
    let is_consistent = snapshot.0.is_consistent(snapshot.1.as_ref(), &later);
    is_consistent.then_some(Recovered {
        snapshot,
        later,
        notes,
        is_whole: stated.is_some() && rest.is_empty(),
    })
}

#[derive(Default)]
pub(super) struct Journal {
    /// None until the first snapshot, and after a failure.
    open: Option<Open>,
    /// When the file was removed after a failure.
    voided: Option<Instant>,
}

struct Open {
    file: File,
    length: u64,
    snapshot_length: u64,
    epoch: Epoch,
    swept: Swept,
    notes: Notes,
}

impl Journal {
    pub fn length(&self) -> u64 {
        self.open.as_ref().map_or(0, |open| open.length)
    }

    /// Makes the invalidations safe, by writing them, or else by removing the file: without it the
    /// next incarnation discards every copy. If neither can be done, they stay unconfirmed.
    ///
    /// `checkpoint` is read after the invalidations, so that it covers every sweep that they count
    /// on.
    pub fn save(
        &mut self,
        folder: &Folder,
        invalidations: &Invalidations,
        (known_members, checkpoint): (Incarnations, &Mutex<Checkpoint>),
        metrics: &Metrics,
        now: Instant,
    ) {
        let epoch = invalidations.epoch();
        if self.voided.is_none_or(|voided| now >= voided + RETRY) {
            self.voided = None;
            let notes = || Notes {
                known_members,
                checkpoint: checkpoint.lock().clone(),
            };
            if let Err(error) = self.write(folder, invalidations, notes) {
                metrics.fault(Fault::Invalidations, &error);
                if self.void(folder).is_err() {
                    return;
                }
                self.voided = Some(now);
            }
        }
        invalidations.set_saved(epoch);
    }

    fn write(
        &mut self,
        folder: &Folder,
        invalidations: &Invalidations,
        notes: impl FnOnce() -> Notes,
    ) -> io::Result<()> {
        let mut frames = Vec::new();
        if let Some(open) = &mut self.open
            && open.length < 2 * open.snapshot_length + SLACK
            && let Some((
                epoch,
                Later {
                    invalidations,
                    swept,
                },
            )) = invalidations.after(open.epoch)
        {
            let notes = notes();
            if !invalidations.is_empty() || swept != open.swept {
                put_frame(&mut frames, &Frame::Invalidations(invalidations), &swept)?;
            }
            if notes != open.notes {
                notes.put(&mut frames)?;
            }
            open.append(&frames)?;
            (open.epoch, open.swept, open.notes) = (epoch, swept, notes);
            return Ok(());
        }

        let (snapshot, new) = (
            invalidations.snapshot(),
            folder.path().join(NEW_INVALIDATIONS),
        );
        let mut open = Open {
            file: folder::create(&new)?,
            length: HEADER as u64,
            snapshot_length: 0,
            epoch: snapshot.0.epoch,
            swept: Swept::default(),
            notes: notes(),
        };
        put_snapshot(&mut frames, snapshot, &open.notes)?;
        open.append(&frames)?;
        open.snapshot_length = open.length;
        fs::rename(new, folder.path().join(INVALIDATIONS))?;
        self.open = Some(open);
        folder.sync()
    }

    fn void(&mut self, folder: &Folder) -> io::Result<()> {
        let emptied = self.open.take().is_some_and(|Open { file, .. }| {
            file.set_len(0).and_then(|()| file.sync_all()).is_ok()
        });
        folder::remove(&folder.path().join(NEW_INVALIDATIONS)).ok();
        match folder::remove(&folder.path().join(INVALIDATIONS)).and_then(|()| folder.sync()) {
            Err(error) if !emptied && error.kind() != io::ErrorKind::NotFound => Err(error),
            _ => Ok(()),
        }
    }
}

impl Open {
    fn append(&mut self, frames: &[u8]) -> io::Result<()> {
        if frames.is_empty() {
            return Ok(());
        }
        self.file.write_all_at(frames, self.length)?;
        // Sync the frames before the length. Otherwise a power cut could look like damage, which
        // discards every copy.
        self.file.sync_data()?;
        self.length += frames.len() as u64;
        self.file.write_all_at(&header(self.length), 0)?;
        self.file.sync_data()
    }
}

impl Notes {
    fn put(&self, bytes: &mut Vec<u8>) -> io::Result<()> {
        put_frame(
            bytes,
            &Frame::KnownMembers(self.known_members.clone()),
            &self.checkpoint,
        )
    }
}

pub(super) fn put_snapshot(
    bytes: &mut Vec<u8>,
    (snapshot, appendix): (Snapshot, Appendix),
    notes: &Notes,
) -> io::Result<()> {
    put_frame(bytes, &Frame::Snapshot(snapshot), &appendix)?;
    notes.put(bytes)
}

fn put_frame(bytes: &mut Vec<u8>, frame: &Frame, appendix: &impl Serialize) -> io::Result<()> {
    let payload = postcard::to_stdvec(&(frame, appendix)).map_err(io::Error::other)?;
    put_payload(bytes, &payload)
}

pub(super) fn put_payload(bytes: &mut Vec<u8>, payload: &[u8]) -> io::Result<()> {
    let length = u32::try_from(payload.len()).map_err(io::Error::other)?;
    bytes.extend(xxh3_64(payload).to_le_bytes());
    bytes.extend(length.to_le_bytes());
    bytes.extend(payload);
    Ok(())
}

fn optional<T: DeserializeOwned>(appendix: &[u8]) -> postcard::Result<Option<T>> {
    let decoded = (!appendix.is_empty()).then(|| postcard::from_bytes(appendix));
    decoded.transpose()
}

#[cfg(feature = "fuzzing")]
pub(super) fn file_of(frames: &[u8]) -> Vec<u8> {
    [&header((HEADER + frames.len()) as u64), frames].concat()
}

fn header(length: u64) -> [u8; HEADER] {
    let checksum = xxh3_64(&length.to_le_bytes());
    (u128::from(length) | u128::from(checksum) << 64).to_le_bytes()
}

/// A frame and its appendix. Leaves `bytes` as they are unless they begin with a sound one.
fn take_frame<'a>(bytes: &mut &'a [u8]) -> Option<(Frame, &'a [u8])> {
    let (checksum, rest) = bytes.split_first_chunk()?;
    let (length, rest) = rest.split_first_chunk()?;
    let (payload, rest) = rest.split_at_checked(u32::from_le_bytes(*length) as usize)?;
    if xxh3_64(payload) != u64::from_le_bytes(*checksum) {
        return None;
    }
    let frame = postcard::take_from_bytes(payload).ok()?;
    *bytes = rest;
    Some(frame)
}
