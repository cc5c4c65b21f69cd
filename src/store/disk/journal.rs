//! The marks on disk: a snapshot, and then whatever has changed since.
//!
//! The file begins with its own length, so that a lost end is noticed like any other damage.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::folder::{self, Folder, MARKS, NEW_MARKS};
use super::instruments::{Fault, Instruments};
use super::roster::Lives;
use crate::store::marks::{Epoch, Mark, MarkId, Marks, Snapshot};

const HEADER: usize = 16;
/// A new snapshot is taken when the changes outweigh the last one by this much.
const SLACK: u64 = 64 << 10;
/// How long after a failure a new snapshot is tried.
pub(super) const RETRY: Duration = Duration::from_secs(5);

#[derive(Serialize, Deserialize)]
enum Frame {
    Snapshot(Snapshot),
    Marks(Vec<(MarkId, Mark)>),
    Roster(Lives),
}

/// What the last life left.
pub(super) struct Legacy {
    pub snapshot: Snapshot,
    pub later: Vec<(MarkId, Mark)>,
    pub roster: Lives,
    /// If not, marks may be missing from its end.
    pub is_whole: bool,
}

/// None unless the snapshot at least can be read.
pub(super) fn read(folder: &Folder) -> Option<Legacy> {
    let bytes = fs::read(folder.path().join(MARKS)).ok()?;
    let (stated, _) = bytes.split_first_chunk::<HEADER>()?;
    let length = u64::from_le_bytes(*stated.first_chunk()?);
    // Bytes past the stated length were never confirmed.
    let stated = (header(length) == *stated).then_some(usize::try_from(length).ok()?);
    let stated = stated.and_then(|length| bytes.get(HEADER..length));
    let mut rest = stated.unwrap_or(&bytes[HEADER..]);

    let Frame::Snapshot(snapshot) = take_frame(&mut rest)? else {
        return None;
    };
    let (mut later, mut roster) = (Vec::new(), Lives::new());
    while let Some(frame) = take_frame(&mut rest) {
        match frame {
            Frame::Snapshot(_) => return None,
            Frame::Marks(marks) => later.extend(marks),
            Frame::Roster(lives) => roster = lives,
        }
    }
    Some(Legacy {
        snapshot,
        later,
        roster,
        is_whole: stated.is_some() && rest.is_empty(),
    })
}

#[derive(Default)]
pub(super) struct Journal {
    /// None until the first snapshot, and after a failure.
    open: Option<Open>,
    /// When the file was done away with, after a failure.
    voided: Option<Instant>,
}

struct Open {
    file: File,
    length: u64,
    snapshot_length: u64,
    epoch: Epoch,
    roster: Lives,
}

impl Journal {
    pub fn length(&self) -> u64 {
        self.open.as_ref().map_or(0, |open| open.length)
    }

    /// Makes the marks safe, by writing them, or else by removing the file: without it the next
    /// life discards every copy. If neither can be done, they stay unconfirmed.
    pub fn save(
        &mut self,
        folder: &Folder,
        marks: &Marks,
        roster: Lives,
        instruments: &Instruments,
        now: Instant,
    ) {
        let epoch = marks.epoch();
        if self.voided.is_none_or(|voided| now >= voided + RETRY) {
            self.voided = None;
            if let Err(error) = self.write(folder, marks, roster) {
                instruments.fault(Fault::Marks, &error);
                if self.void(folder).is_err() {
                    return;
                }
                self.voided = Some(now);
            }
        }
        marks.set_saved(epoch);
    }

    fn write(&mut self, folder: &Folder, marks: &Marks, roster: Lives) -> io::Result<()> {
        if let Some(open) = &mut self.open
            && open.length < 2 * open.snapshot_length + SLACK
            && let Some((epoch, later)) = marks.after(open.epoch)
        {
            let mut frames = Vec::new();
            if !later.is_empty() {
                frames.push(Frame::Marks(later));
            }
            if roster != open.roster {
                frames.push(Frame::Roster(roster.clone()));
            }
            open.append(&frames)?;
            (open.epoch, open.roster) = (epoch, roster);
            return Ok(());
        }

        let (snapshot, new) = (marks.snapshot(), folder.path().join(NEW_MARKS));
        let mut open = Open {
            file: folder::create(&new)?,
            length: HEADER as u64,
            snapshot_length: 0,
            epoch: snapshot.epoch,
            roster: roster.clone(),
        };
        open.append(&[Frame::Snapshot(snapshot), Frame::Roster(roster)])?;
        open.snapshot_length = open.length;
        fs::rename(new, folder.path().join(MARKS))?;
        self.open = Some(open);
        folder.sync()
    }

    fn void(&mut self, folder: &Folder) -> io::Result<()> {
        let emptied = self.open.take().is_some_and(|Open { file, .. }| {
            file.set_len(0).and_then(|()| file.sync_all()).is_ok()
        });
        folder::remove(&folder.path().join(NEW_MARKS)).ok();
        match folder::remove(&folder.path().join(MARKS)).and_then(|()| folder.sync()) {
            Err(error) if !emptied && error.kind() != io::ErrorKind::NotFound => Err(error),
            _ => Ok(()),
        }
    }
}

impl Open {
    fn append(&mut self, frames: &[Frame]) -> io::Result<()> {
        if frames.is_empty() {
            return Ok(());
        }
        let mut bytes = Vec::new();
        for frame in frames {
            let payload = postcard::to_stdvec(frame).map_err(io::Error::other)?;
            let length = u32::try_from(payload.len()).map_err(io::Error::other)?;
            bytes.extend(xxh3_64(&payload).to_le_bytes());
            bytes.extend(length.to_le_bytes());
            bytes.extend(payload);
        }
        self.file.write_all_at(&bytes, self.length)?;
        self.length += bytes.len() as u64;
        self.file.write_all_at(&header(self.length), 0)?;
        self.file.sync_data()
    }
}

fn header(length: u64) -> [u8; HEADER] {
    let checksum = xxh3_64(&length.to_le_bytes());
    (u128::from(length) | u128::from(checksum) << 64).to_le_bytes()
}

/// Leaves `bytes` as they are unless they begin with a sound frame.
fn take_frame(bytes: &mut &[u8]) -> Option<Frame> {
    let (checksum, rest) = bytes.split_first_chunk()?;
    let (length, rest) = rest.split_first_chunk()?;
    let (payload, rest) = rest.split_at_checked(u32::from_le_bytes(*length) as usize)?;
    if xxh3_64(payload) != u64::from_le_bytes(*checksum) {
        return None;
    }
    let frame = postcard::from_bytes(payload).ok()?;
    *bytes = rest;
    Some(frame)
}
