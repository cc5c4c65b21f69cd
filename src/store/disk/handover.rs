//! Passes the disk, and copies as records, to the process that replaces this one.

use std::io;
use std::sync::{Arc, mpsc};
use std::time::{Instant, SystemTime};

use bytes::Bytes;
use tokio::sync::oneshot;

use super::Disk;
use super::journal::Journal;
use super::record::{self, Clock, Moment};
use crate::semantics::Key;
use crate::store::invalidation::Epoch;
use crate::store::{Stamp, Store, Stored};

/// While this lives, the store writes nothing to its disk, and an invalidation counts as saved
/// only once the other process has it. Drop it only after that process has ended.
pub(crate) struct Handover {
    take_back: Option<Box<dyn FnOnce() + Send>>,
}

impl Handover {
    /// The future resolves once another process may open the disk.
    pub fn begin(store: &Store) -> (Self, impl Future<Output = io::Result<()>> + use<>) {
        let (released, outcome) = oneshot::channel();
        let take_back: Box<dyn FnOnce() + Send> = match store.disk().cloned() {
            Some(disk) => {
                let (holder, dropped) = mpsc::channel::<()>();
                tokio::task::spawn_blocking(move || lend(&disk, released, &dropped));
                Box::new(move || drop(holder))
            }
            None => {
                let invalidations = Arc::clone(store.invalidations());
                invalidations.start_mirroring();
                let _ = released.send(Ok(()));
                Box::new(move || invalidations.stop_mirroring())
            }
        };
        let take_back = Some(take_back);
        let released = async { outcome.await.map_err(io::Error::other)? };
        (Self { take_back }, released)
    }
}

impl Drop for Handover {
    fn drop(&mut self) {
        if let Some(take_back) = self.take_back.take() {
            take_back();
        }
    }
}

/// Holds every lock that a write needs, until `dropped` closes. Reads go on: records never move,
/// and each is still checked against this process's invalidations.
fn lend(disk: &Disk, released: oneshot::Sender<io::Result<()>>, dropped: &mpsc::Receiver<()>) {
    let (mut segments, mut journal) = (disk.segments.lock(), disk.journal.lock());
    let _no_rewrite = disk.sweeps.rewritten.lock();
    let invalidations = &disk.invalidations;
    invalidations.start_mirroring();
    let epoch = invalidations.epoch();
    // Copies that cannot be written are still handed over from memory.
    let _ = segments.write(disk);
    let known_members = disk.known_members.lock().clone();
    disk.save_to(&mut journal, known_members);
    let outcome = match invalidations.is_saved(epoch) {
        true => disk.folder.unlock(),
        false => Err(io::Error::other("the record of purges cannot be written")),
    };
    if outcome.is_ok() {
        invalidations.set_saved(Epoch(u64::MAX));
    }
    let _ = released.send(outcome);

    let _ = dropped.recv();
    while let Err(error) = disk.folder.lock() {
        tracing::error!("cannot take the disk back: {error}");
        std::thread::sleep(super::journal::RETRY);
    }
    // The other process may have replaced the file.
    *journal = Journal::default();
    invalidations.set_saved(Epoch(0));
    invalidations.stop_mirroring();
    disk.known_members_changed.notify_one();
}

/// Writes the invalidations now, even before [`Disk::run`] has begun. True if they are safe.
pub(crate) async fn save_invalidations(store: &Store) -> bool {
    let epoch = store.invalidations().epoch();
    if let Some(disk) = store.disk() {
        disk.blocking(Disk::save_invalidations).await;
    }
    store.invalidations().is_saved(epoch)
}

/// All of a copy's record that precedes the body, unless the copy has been purged.
pub(crate) fn export(store: &Store, key: &Key, copy: &Stored) -> Option<Vec<u8>> {
    record::encode(key, copy, store.invalidations(), now())
}

/// Stores the copy in `record`, after its URL's other variants. Its sender must have checked it
/// against every invalidation in `store`. It keeps its stamp, which look-ups compare.
pub(crate) fn import(store: &Store, record: &Bytes, is_at_root: bool) -> Option<()> {
    let (mut description, body) = record::decode(record).ok()?;
    // The sender's epochs mean nothing here.
    description.checked = store.invalidations().epoch();
    let key = description.key()?;
    let stamp = Stamp {
        url: description.url_digests?,
        site: description.site_digest,
    };
    let read = description.revive(&key, stamp, store.budget().own(body), now())?;
    let copy = Stored::new(Arc::clone(&read.head), read.body.clone(), is_at_root, stamp);
    store.memory.update(&key, |newer| {
        if let Some(disk) = store
            .disk()
            .filter(|disk| is_at_root && !disk.has(&key, &copy))
        {
            disk.save(&key, &copy);
        }
        newer.iter().chain([&copy]).cloned().collect()
    });
    Some(())
}

fn now() -> Moment {
    let (instant, wall) = (Instant::now(), SystemTime::now());
    Clock::new(instant, wall).at(instant, wall)
}
