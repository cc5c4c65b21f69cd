//! The clients and peers whose responses wait for them, in the order in which they began to wait.

use std::collections::BTreeMap;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};

use crate::metrics::{IntCounter, Registry};

/// A reader that has waited for less is never cut: it frees its memory by itself.
pub(super) const GRACE: Duration = Duration::from_millis(100);
/// How long readers that were cut get to free their memory, before any more are.
const SETTLE: Duration = Duration::from_millis(40);

pub(super) struct SlowReaders {
    queue: Mutex<Queue>,
    first_came: Notify,
    cut: IntCounter,
}

#[derive(Default)]
struct Queue {
    /// By ticket. Dropping a sender cuts its reader.
    waiting: BTreeMap<u64, (Instant, oneshot::Sender<()>)>,
    next_ticket: u64,
    last_cut: Option<Instant>,
}

/// One wait for a reader. It resolves if the reader is to be cut.
pub(crate) struct Stall {
    readers: Arc<SlowReaders>,
    ticket: u64,
    cut: oneshot::Receiver<()>,
}

impl SlowReaders {
    pub fn new(registry: &Registry) -> Self {
        Self {
            queue: Mutex::default(),
            first_came: Notify::new(),
            cut: registry.counter(
                "slow_readers_cut_total",
                "Connections of clients, and streams to peers, that were cut to free memory.",
            ),
        }
    }

    pub fn enter(self: &Arc<Self>, now: Instant) -> Stall {
        let (sender, cut) = oneshot::channel();
        let mut queue = self.queue.lock();
        if queue.waiting.is_empty() {
            self.first_came.notify_one();
        }
        let ticket = queue.next_ticket;
        queue.next_ticket += 1;
        queue.waiting.insert(ticket, (now, sender));
        Stall {
            readers: Arc::clone(self),
            ticket,
            cut,
        }
    }

    pub async fn until_any(&self) {
        while self.queue.lock().waiting.is_empty() {
            self.first_came.notified().await;
        }
    }

    /// Cuts this `share` of the readers, and at least one.
    pub fn cut_slowest(&self, share: f64, now: Instant) {
        let Queue {
            waiting, last_cut, ..
        } = &mut *self.queue.lock();
        if last_cut.is_some_and(|last| now < last + SETTLE) {
            return;
        }
        for _ in 0..(waiting.len() as f64 * share).ceil() as usize {
            match waiting.first_entry() {
                Some(slowest) if slowest.get().0 + GRACE <= now => drop(slowest.remove()),
                _ => return,
            }
            self.cut.inc();
            *last_cut = Some(now);
        }
    }
}

impl Future for Stall {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        Pin::new(&mut self.cut).poll(cx).map(drop)
    }
}

impl Drop for Stall {
    fn drop(&mut self) {
        self.readers.queue.lock().waiting.remove(&self.ticket);
    }
}
