//! A flight's body: one writer, and any number of readers, each at its own pace.
//!
//! A spool keeps the whole body while that fits. Past that it takes no new readers, drops what
//! all have read, and follows its fastest reader.

use std::collections::{HashMap, VecDeque};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use http_body::{Frame, SizeHint};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;

use crate::budget::{Charge, MemoryBudget};

/// How long, in all, a reader that has fallen a whole window behind may hold the others up.
const GRACE: Duration = Duration::from_millis(500);
/// How long, in all, a body that is [`State::is_on_trial`] may wait for its reader.
const TRIAL: Duration = Duration::from_millis(100);
/// A chunk below this is copied, since it pins the whole buffer that it was read into.
const SMALL_CHUNK: usize = 2048;
const CHUNK_OVERHEAD: u64 = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(in crate::cache) enum Cut {
    #[error("the body broke off upstream")]
    Upstream,
    #[error("the reader fell too far behind the others")]
    Behind,
}

pub(super) struct Spool {
    state: Mutex<State>,
    /// Tells the writer that a reader moved or left.
    progress: Notify,
}

struct State {
    budget: Arc<MemoryBudget>,
    chunks: VecDeque<Bytes>,
    /// How many chunks have been dropped from the front.
    dropped: usize,
    /// The bytes in `chunks`.
    held: u64,
    /// What `chunks` have added to the budget.
    counted: i64,
    to_be_stored: Charge,
    /// Whether it still has, and will keep, every byte.
    whole: bool,
    /// It has had several readers, or is fetched often.
    is_popular: bool,
    /// Memory is short, so it stays whole only if its reader keeps up, and so will not pin it.
    is_on_trial: bool,
    waited_on_trial: Duration,
    length: Option<u64>,
    end: Option<Result<(), Cut>>,
    readers: HashMap<u64, Cursor>,
    next_reader: u64,
}

#[derive(Default)]
struct Cursor {
    next_chunk: usize,
    waker: Option<Waker>,
    held_others_up: Duration,
}

/// What keeps the writer from writing.
enum Obstacle {
    NoReaders,
    /// Even the fastest reader has bytes left to read.
    Everyone,
    /// The window is full of bytes that only slow readers need.
    Laggards,
    /// It is on trial, and its reader has bytes left to read.
    Trial,
}

impl Spool {
    /// A spool, and the reader of the request that started it.
    pub fn new(budget: Arc<MemoryBudget>) -> (Arc<Self>, Reader) {
        let spool = Arc::new(Self {
            state: Mutex::new(State {
                to_be_stored: budget.charge_to_be_stored(),
                budget,
                chunks: VecDeque::new(),
                dropped: 0,
                held: 0,
                counted: 0,
                whole: true,
                is_popular: false,
                is_on_trial: false,
                waited_on_trial: Duration::ZERO,
                length: None,
                end: None,
                readers: HashMap::new(),
                next_reader: 0,
            }),
            progress: Notify::new(),
        });
        let reader = spool.reader().expect("a new spool is whole");
        (spool, reader)
    }

    /// A reader from the first byte, unless that is gone or the body is known to be cut.
    pub fn reader(self: &Arc<Self>) -> Option<Reader> {
        let mut state = self.state.lock();
        if !state.whole || matches!(state.end, Some(Err(_))) {
            return None;
        }
        state.is_popular |= !state.readers.is_empty();
        let id = state.next_reader;
        state.next_reader += 1;
        state.readers.insert(id, Cursor::default());
        Some(Reader {
            spool: Arc::clone(self),
            id,
            read: 0,
        })
    }

    /// Takes no more readers, unless there is one beside the first.
    pub fn close_unless_joined(&self) -> bool {
        let mut state = self.state.lock();
        state.whole &= state.readers.len() > 1;
        !state.whole
    }

    /// Resolves when a reader has left, if not before.
    pub async fn progress(&self) {
        self.progress.notified().await;
    }

    /// Lets it stay whole when memory is short.
    pub fn mark_popular(&self) {
        self.state.lock().is_popular = true;
    }

    pub fn set_length(&self, length: Option<u64>) {
        self.state.lock().length = length;
    }

    pub fn push(&self, mut chunk: Bytes) {
        if chunk.is_empty() {
            return;
        }
        if chunk.len() < SMALL_CHUNK {
            chunk = Bytes::copy_from_slice(&chunk);
        }
        let mut state = self.state.lock();
        state.held += chunk.len() as u64;
        state.count(cost(&chunk));
        state.chunks.push_back(chunk);
        state.is_on_trial = !state.is_popular && !state.fits(state.budget.allowance(false));
        let is_favoured = state.is_popular || state.is_on_trial;
        state.whole &= !is_favoured || state.fits(state.budget.allowance(true));
        let kept = state.held * u64::from(state.whole);
        state.to_be_stored.set(kept);
        state.wake_readers();
    }

    /// The whole body, given its `last` chunk, in one allocation of its own size.
    pub fn assemble(&self, last: &Bytes) -> Option<Bytes> {
        let (chunks, size) = {
            let state = self.state.lock();
            let size = state.held + last.len() as u64;
            if !state.whole || size > state.budget.shares().largest_body {
                return None;
            }
            (state.chunks.clone(), size)
        };
        let mut body = BytesMut::with_capacity(size as usize);
        chunks
            .iter()
            .chain([last])
            .for_each(|chunk| body.extend_from_slice(chunk));
        Some(body.freeze())
    }

    /// Ends the body with what [`Self::assemble`] gave, which is counted elsewhere. Readers go on in
    /// that, so that slow ones do not hold the body a second time.
    pub fn finish_with(&self, whole: &Bytes) {
        let (state, mut rest) = (&mut *self.state.lock(), whole.clone());
        for chunk in &mut state.chunks {
            *chunk = rest.split_to(chunk.len());
        }
        state.chunks.extend((!rest.is_empty()).then_some(rest));
        state.count(-state.counted);
        state.to_be_stored.set(0);
        state.end.get_or_insert(Ok(()));
        state.wake_readers();
    }

    /// Ends the body, unless it has ended already.
    pub fn finish(&self, end: Result<(), Cut>) {
        let mut state = self.state.lock();
        state.to_be_stored.set(0);
        state.end.get_or_insert(end);
        state.wake_readers();
    }

    /// Waits until another chunk may be written. False if there is no point: nobody reads and
    /// the body is not `to_be_stored`, or no reader has moved for `silence`.
    pub async fn room(&self, to_be_stored: bool, silence: Duration) -> bool {
        loop {
            let obstacle = self.state.lock().obstacle(to_be_stored);
            match obstacle {
                None => return true,
                Some(Obstacle::NoReaders) => return false,
                Some(Obstacle::Everyone) => {
                    let moved = tokio::time::timeout(silence, self.progress.notified()).await;
                    if moved.is_err() {
                        self.state.lock().leave_everyone_behind();
                        return false;
                    }
                }
                Some(Obstacle::Trial) => {
                    let began = Instant::now();
                    let _ = tokio::time::timeout(TRIAL, self.progress.notified()).await;
                    self.state.lock().note_wait_on_trial(began.elapsed());
                }
                Some(Obstacle::Laggards) => {
                    let began = Instant::now();
                    let _ = tokio::time::timeout(GRACE / 4, self.progress.notified()).await;
                    self.state.lock().blame_laggards(began.elapsed());
                }
            }
        }
    }
}

impl State {
    /// Tiny chunks count by their number too, or they could outweigh their bytes many times.
    fn is_over(&self, allowance: u64) -> bool {
        self.held.max(self.chunks.len() as u64 * CHUNK_OVERHEAD) > allowance
    }

    /// A body that is known to outgrow a reduced allowance is given up before it has filled it.
    fn fits(&self, allowance: u64) -> bool {
        let known = self
            .length
            .unwrap_or(0)
            .min(self.budget.shares().largest_body);
        !self.is_over(allowance) && known <= allowance
    }

    fn obstacle(&mut self, to_be_stored: bool) -> Option<Obstacle> {
        if self.readers.is_empty() && !(self.whole && to_be_stored) {
            // Under the same lock as `reader`, so nobody joins a body that is about to stop.
            self.whole = false;
            return Some(Obstacle::NoReaders);
        }
        if self.whole {
            let is_behind = |cursor: &Cursor| cursor.next_chunk < self.chunks.len();
            let waits =
                self.is_on_trial && !self.is_popular && self.readers.values().any(is_behind);
            return waits.then_some(Obstacle::Trial);
        }
        let positions = || self.readers.values().map(|cursor| cursor.next_chunk);
        let (slowest, fastest) = (positions().min()?, positions().max()?);
        self.drop_before(slowest);
        if fastest < self.dropped + self.chunks.len() {
            Some(Obstacle::Everyone)
        } else {
            self.is_over(self.budget.allowance(self.is_popular))
                .then_some(Obstacle::Laggards)
        }
    }

    fn count(&mut self, bytes: i64) {
        self.counted += bytes;
        self.budget.flights.add(bytes);
    }

    fn drop_before(&mut self, first_kept: usize) {
        let mut freed = 0;
        for chunk in self.chunks.drain(..first_kept - self.dropped) {
            self.held -= chunk.len() as u64;
            freed += cost(&chunk);
        }
        self.count(-freed);
        self.dropped = first_kept;
    }

    /// A client may pause for hours. It must not pin the window meanwhile, and may go on by range.
    fn leave_everyone_behind(&mut self) {
        self.wake_readers();
        self.readers.clear();
        self.drop_before(self.dropped + self.chunks.len());
    }

    fn note_wait_on_trial(&mut self, waited: Duration) {
        self.waited_on_trial += waited;
        if self.waited_on_trial >= TRIAL && !self.is_popular {
            self.whole = false;
            self.to_be_stored.set(0);
        }
    }

    /// Charges a wait to the readers in the older half of the window, and cuts those out of grace.
    fn blame_laggards(&mut self, waited: Duration) {
        let middle = self.dropped + self.chunks.len() / 2;
        self.readers.retain(|_, cursor| {
            if cursor.next_chunk <= middle {
                cursor.held_others_up += waited;
            }
            cursor.held_others_up < GRACE
        });
    }

    fn wake_readers(&mut self) {
        let wakers = self
            .readers
            .values_mut()
            .filter_map(|cursor| cursor.waker.take());
        wakers.for_each(Waker::wake);
    }
}

impl Drop for State {
    fn drop(&mut self) {
        self.budget.flights.sub(self.counted);
    }
}

fn cost(chunk: &Bytes) -> i64 {
    (chunk.len() as u64 + CHUNK_OVERHEAD) as i64
}

pub(in crate::cache) struct Reader {
    spool: Arc<Spool>,
    id: u64,
    read: u64,
}

impl http_body::Body for Reader {
    type Data = Bytes;
    type Error = Cut;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Cut>>> {
        let this = self.get_mut();
        let state = &mut *this.spool.state.lock();
        let Some(cursor) = state.readers.get_mut(&this.id) else {
            return Poll::Ready(Some(Err(Cut::Behind)));
        };
        if let Some(chunk) = state.chunks.get(cursor.next_chunk - state.dropped) {
            cursor.next_chunk += 1;
            this.read += chunk.len() as u64;
            if !state.whole || state.is_on_trial {
                this.spool.progress.notify_one();
            }
            return Poll::Ready(Some(Ok(Frame::data(chunk.clone()))));
        }
        match state.end {
            Some(end) => Poll::Ready(end.err().map(Err)),
            None => {
                cursor.waker = Some(cx.waker().clone());
                Poll::Pending
            }
        }
    }

    fn is_end_stream(&self) -> bool {
        self.spool.state.lock().length == Some(self.read)
    }

    fn size_hint(&self) -> SizeHint {
        let left = self
            .spool
            .state
            .lock()
            .length
            .map(|length| length.saturating_sub(self.read));
        left.map(SizeHint::with_exact).unwrap_or_default()
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        self.spool.state.lock().readers.remove(&self.id);
        self.spool.progress.notify_one();
    }
}

#[cfg(test)]
mod tests;
