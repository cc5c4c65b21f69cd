//! A nameless file that holds a body until its length is known. Slices are named by that length.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use http_body::Frame;
use http_body_util::StreamBody;
use tokio::time::timeout;

use super::Disk;
use crate::body::{Body, BoxError};
use crate::budget::Charge;

/// The size of one write or read. A smaller body never reaches the file.
const BLOCK: usize = 256 << 10;
/// The body's readers wait for each write.
const WRITE_TIMEOUT: Duration = Duration::from_secs(2);

/// All of one disk's together.
#[derive(Default)]
pub(super) struct Spills {
    bytes: AtomicU64,
    /// Writes that have timed out, and go on.
    overdue: AtomicU64,
}

pub(crate) struct Spill {
    disk: Arc<Disk>,
    file: Option<Arc<File>>,
    /// What the file has, or is being given.
    written: u64,
    unwritten: Vec<u8>,
    charge: Charge,
}

impl Disk {
    /// `None` while the disk hangs.
    pub fn spill(self: &Arc<Self>) -> Option<Spill> {
        (!self.reads.are_overdue() && self.spills.overdue.load(Relaxed) == 0).then(|| Spill {
            disk: Arc::clone(self),
            file: None,
            written: 0,
            unwritten: Vec::new(),
            charge: self.budget.charge(0),
        })
    }
}

impl Spill {
    pub fn length(&self) -> u64 {
        self.written + self.unwritten.len() as u64
    }

    /// `None` if the disk fails, hangs or has no room.
    pub async fn append(mut self, bytes: &[u8]) -> Option<Self> {
        self.unwritten.extend_from_slice(bytes);
        self.charge.set(self.unwritten.capacity() as u64);
        match self.unwritten.len() < BLOCK {
            true => Some(self),
            false => self.write().await,
        }
    }

    /// Everything that was appended.
    pub async fn into_body(self) -> Option<Body> {
        let read = async |(spill, offset): (Self, u64)| {
            let Some(file) = spill.file.clone().filter(|_| offset < spill.written) else {
                return Ok(None);
            };
            let count = (spill.written - offset).min(BLOCK as u64);
            let read = move || {
                let mut block = vec![0; count as usize];
                file.read_exact_at(&mut block, offset).map(|()| block)
            };
            let block = Bytes::from(tokio::task::spawn_blocking(read).await??);
            Ok::<_, BoxError>(Some((Frame::data(block), (spill, offset + count))))
        };
        let blocks = futures_util::stream::try_unfold((self.write().await?, 0), read);
        Some(Body::stream(StreamBody::new(blocks)))
    }

    async fn write(mut self) -> Option<Self> {
        let (file, block) = (self.file.take(), std::mem::take(&mut self.unwritten));
        self.written += block.len() as u64;
        let all = self
            .disk
            .spills
            .bytes
            .fetch_add(block.len() as u64, Relaxed);
        if all + block.len() as u64 > self.disk.limit() / 2 {
            return None;
        }
        let disk = Arc::clone(&self.disk);
        let mut writing = tokio::task::spawn_blocking(move || {
            let new = || tempfile::tempfile_in(disk.folder.path()).map(Arc::new);
            let file = file.map_or_else(new, Ok)?;
            (&*file).write_all(&block).map(|()| file)
        });
        let Ok(written) = timeout(WRITE_TIMEOUT, &mut writing).await else {
            let disk = Arc::clone(&self.disk);
            disk.spills.overdue.fetch_add(1, Relaxed);
            tokio::spawn(writing.map(move |_| disk.spills.overdue.fetch_sub(1, Relaxed)));
            return None;
        };
        self.file = Some(written.ok()?.ok()?);
        Some(self)
    }
}

impl Drop for Spill {
    fn drop(&mut self) {
        self.disk.spills.bytes.fetch_sub(self.written, Relaxed);
        // Closing frees its blocks, which takes a while, or for ever on a disk that hangs.
        if let Some((file, runtime)) =
            (self.file.take()).zip(tokio::runtime::Handle::try_current().ok())
        {
            runtime.spawn_blocking(move || drop(file));
        }
    }
}
