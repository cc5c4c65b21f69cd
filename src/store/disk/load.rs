//! Loads a URL's copies from disk into memory: which requests wait for a read, and which thread
//! does it.
//!
//! Handing work to a thread and back costs more than reading a small copy from the page cache. So
//! reads are first tried in batches, on one thread, without waiting for the device. Only those that
//! must wait get a thread each.
//!
//! Once a read has timed out, the disk counts as hung. Requests still start reads, which show when
//! it is back, but do not wait for them. The page cache may answer such a read while the device
//! still hangs, so requests wait only briefly until every read that timed out has ended.

use std::collections::{HashMap, HashSet, VecDeque};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Semaphore, watch};
use tokio::time::{Instant, timeout, timeout_at};

use super::Disk;
use super::files::ReadMode;
use super::index::Id;
use super::metrics::Fault;
use super::worker::Worker;
use crate::semantics::Key;
use crate::store::Accepted;
use crate::store::memory::Memory;

/// Requests wait for a read until it is this old, and then go on as misses.
const READ_TIMEOUT: Duration = Duration::from_secs(2);
/// In its place, while a read that has timed out goes on.
const SHORT_READ_TIMEOUT: Duration = Duration::from_millis(100);
const MOST_READS_WAITING: usize = 4096;
const READS_AT_ONCE: usize = 8;
/// Small enough that a batch's last copy does not evict its first before that is served.
const BATCH: usize = 32;
/// How long a miss waits for writes that are behind.
const WRITE_TIMEOUT: Duration = Duration::from_millis(100);
/// In its place, for a copy that must not be skipped.
const LONG_WRITE_TIMEOUT: Duration = Duration::from_secs(5);

pub(super) struct Reads {
    queue: Mutex<Queue>,
    /// The thread for non-blocking reads. Using one thread keeps its allocations and CPU caches
    /// local.
    cached_reader: Worker,
    /// Limits concurrent blocking reads.
    turns: Semaphore,
}

#[derive(Default)]
struct Queue {
    /// Every read that has not ended, with its deadline. Dropping its sender tells those who wait.
    open: HashMap<Key, watch::Sender<Instant>>,
    /// Those of them that have timed out.
    overdue: HashSet<Key>,
    /// A read is overdue, and no blocking read has ended since it became so.
    is_hung: bool,
    untried: VecDeque<Read>,
    /// Whether a task is working through `untried`.
    is_served: bool,
}

#[derive(Clone)]
struct Read {
    key: Key,
    accepted: Accepted,
}

impl Reads {
    pub fn new() -> Self {
        Self {
            queue: Mutex::default(),
            cached_reader: Worker::start("disk-reader"),
            turns: Semaphore::new(READS_AT_ONCE),
        }
    }

    pub fn are_overdue(&self) -> bool {
        !self.queue.lock().overdue.is_empty()
    }

    fn next_batch(&self) -> Option<Vec<Read>> {
        let queue = &mut *self.queue.lock();
        let count = queue.untried.len().min(BATCH);
        queue.is_served = count > 0;
        queue
            .is_served
            .then(|| queue.untried.drain(..count).collect())
    }

    fn end(&self, key: &Key, mode: ReadMode) {
        let mut queue = self.queue.lock();
        queue.open.remove(key);
        queue.overdue.remove(key);
        // A read from the page cache says nothing about the device.
        queue.is_hung &= mode == ReadMode::CachedOnly && !queue.overdue.is_empty();
    }

    fn time_out(&self, key: &Key) {
        let mut queue = self.queue.lock();
        if queue.open.contains_key(key) {
            queue.overdue.insert(key.clone());
            queue.is_hung = true;
        }
    }
}

impl Disk {
    /// Requests for one URL share one read, which goes on if they leave. False if none was awaited.
    pub(in crate::store) async fn load_from_disk(
        self: &Arc<Self>,
        key: &Key,
        accepted: impl FnOnce() -> Accepted,
        memory: &Arc<Memory>,
    ) -> bool {
        if !self.knows(key) {
            if self.writes_lag() {
                Box::pin(self.let_writes_catch_up(WRITE_TIMEOUT)).await;
            }
            return false;
        }
        let Some(mut ended) = self.enqueue(key, accepted(), memory) else {
            return false;
        };
        let deadline = *ended.borrow();
        if timeout_at(deadline, ended.changed()).await.is_err() {
            self.reads.time_out(key);
            self.metrics.fault(Fault::Read, &"it is too slow");
        }
        true
    }

    /// Whether it may have a copy of this URL.
    pub fn knows(&self, key: &Key) -> bool {
        let (ids, index) = (Id::all_of(key), self.index.lock());
        index.places.range(ids.clone()).next().is_some()
            || index.waiting().range(ids).next().is_some()
    }

    /// Starts or joins a read. `None` if it is not worth waiting for.
    fn enqueue(
        self: &Arc<Self>,
        key: &Key,
        accepted: Accepted,
        memory: &Arc<Memory>,
    ) -> Option<watch::Receiver<Instant>> {
        let mut queue = self.reads.queue.lock();
        let (now, is_hung) = (Instant::now(), queue.is_hung);
        if let Some(read) = queue.open.get(key) {
            return (!is_hung && now < *read.borrow()).then(|| read.subscribe());
        }
        if queue.open.len() >= MOST_READS_WAITING {
            return None;
        }
        let timeout = match queue.overdue.is_empty() {
            true => READ_TIMEOUT,
            false => SHORT_READ_TIMEOUT,
        };
        let (read, ended) = watch::channel(now + timeout);
        queue.open.insert(key.clone(), read);
        let key = key.clone();
        queue.untried.push_back(Read { key, accepted });
        if !std::mem::replace(&mut queue.is_served, true) {
            tokio::spawn(Arc::clone(self).try_batches(Arc::clone(memory)));
        }
        (!is_hung).then_some(ended)
    }

    async fn try_batches(self: Arc<Self>, memory: Arc<Memory>) {
        while let Some(batch) = self.reads.next_batch() {
            let (disk, reads, into) = (Arc::clone(&self), batch.clone(), Arc::clone(&memory));
            let tried = self.reads.cached_reader.run(move || {
                let restore = |read| disk.restore(read, ReadMode::CachedOnly, &into);
                reads.iter().map(restore).collect::<Vec<_>>()
            });
            let mut restored = tried.await.unwrap_or_default().into_iter();
            for read in batch {
                if restored.next() == Some(true) {
                    self.reads.end(&read.key, ReadMode::CachedOnly);
                } else {
                    tokio::spawn(Arc::clone(&self).read_in_turn(read, Arc::clone(&memory)));
                }
            }
        }
    }

    async fn read_in_turn(self: Arc<Self>, read: Read, memory: Arc<Memory>) {
        let (_turn, key) = (self.reads.turns.acquire().await, read.key.clone());
        self.blocking(move |disk| disk.restore(&read, ReadMode::Blocking, &memory))
            .await;
        self.reads.end(&key, ReadMode::Blocking);
    }

    /// False if it would have had to wait.
    fn restore(&self, read: &Read, mode: ReadMode, memory: &Memory) -> bool {
        let copies = self.read_url(&read.key, &read.accepted, mode);
        copies
            .map(|copies| memory.restore(&read.key, copies))
            .is_ok()
    }

    /// Slows the caller down to the pace of a slow disk, though not to that of one that hangs.
    pub async fn until_sure_to_take_a_copy(&self) {
        self.let_writes_catch_up(LONG_WRITE_TIMEOUT).await;
    }

    fn writes_lag(&self) -> bool {
        self.index.lock().backlog() > self.most_backlog / 2
    }

    /// A burst of misses waits a moment for the disk. A disk that stays behind loses copies
    /// instead, and holds nobody up again until it has caught up.
    async fn let_writes_catch_up(&self, longest: Duration) {
        let caught_up = async {
            loop {
                let written = self.written.notified();
                if !self.writes_lag() {
                    return;
                }
                written.await;
            }
        };
        let millis = longest.as_millis() as u64;
        if self.waited_in_vain.load(Relaxed) < millis && timeout(longest, caught_up).await.is_err()
        {
            self.waited_in_vain.fetch_max(millis, Relaxed);
        }
    }
}
