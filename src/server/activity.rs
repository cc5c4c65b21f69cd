//! Tracks what a connection is doing, and which timeout applies.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures_util::task::AtomicWaker;
use tokio::time::{Instant, Sleep};

/// One connection's state. Its socket and bodies update it from inside hyper, and its task reads it
/// whenever hyper is idle.
#[derive(Default)]
pub(super) struct Activity {
    pub requests: WrappingCount,
    /// Bytes that the socket has taken.
    pub written: WrappingCount,
    /// HTTP/2 streams that were reset before their response began.
    pub resets: WrappingCount,
    /// The socket took no bytes when it was last offered some.
    pub blocked: Flag,
    /// HTTP/1 bytes have come since the last exchange.
    pub has_new_bytes: Flag,
    /// The last read ended with a head that has `Transfer-Encoding` and no `Content-Length`.
    pub soundly_chunked: Flag,
    /// An HTTP/1 request has come, and its response has not begun.
    pub awaits_head: Flag,
    /// A 101 has been sent, and what follows is not HTTP.
    pub is_tunnel: Flag,
    /// The client has shut its sending side while it was owed a response.
    pub half_closed: Flag,
    /// The client may still be sending a request that nobody will read.
    pub cut_short: Flag,
    /// The node is draining. It wakes nobody: the connection's own task sets it.
    pub closing: Flag,
    /// HTTP/2 streams whose last piece waits for flow control.
    pub held: AtomicU32,
    /// The task of an HTTP/2 connection, which must learn when a stream is first `held`.
    pub task: AtomicWaker,
    open: AtomicU32,
}

#[derive(Default)]
pub(super) struct Flag(AtomicBool);

impl Flag {
    pub fn get(&self) -> bool {
        self.0.load(Relaxed)
    }

    pub fn set(&self, value: bool) {
        self.0.store(value, Relaxed);
    }
}

/// A count that wraps around.
#[derive(Default)]
pub(super) struct WrappingCount(AtomicU32);

impl WrappingCount {
    pub fn get(&self) -> u32 {
        self.0.load(Relaxed)
    }

    pub fn add(&self, count: u32) {
        self.0.fetch_add(count, Relaxed);
    }
}

/// What a connection waits for. Each number counts progress, so a phase that stays equal is stuck.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Phase {
    Idle(u32),
    Head(u32),
    /// The proxy is at work, and has its own timeouts.
    Busy,
    Sending(u32),
}

impl Activity {
    /// Responses and uploads that have not ended.
    pub fn open(&self) -> u32 {
        self.open.load(Acquire)
    }

    pub fn phase(&self) -> Phase {
        let requests = self.requests.get();
        if self.blocked.get() {
            Phase::Sending(self.written.get())
        } else if self.held.load(Relaxed) > 0 {
            // Counted in KiB, so that replies to pings do not look like progress.
            Phase::Sending(self.written.get() / 1024)
        } else if self.open() > 0 {
            Phase::Busy
        } else if self.has_new_bytes.get() || requests == 0 {
            Phase::Head(requests)
        } else {
            Phase::Idle(requests)
        }
    }
}

/// Keeps a connection busy. A response holds one until its body ends, and so does an upload.
pub(super) struct Open(pub Arc<Activity>);

impl Open {
    pub fn new(activity: &Arc<Activity>) -> Self {
        activity.open.fetch_add(1, Relaxed);
        Self(Arc::clone(activity))
    }
}

impl Drop for Open {
    fn drop(&mut self) {
        self.0.has_new_bytes.set(false);
        self.0.open.fetch_sub(1, Release);
    }
}

/// A timer that is left to fire early rather than reset, so that a stream of requests does not
/// touch the runtime's timer wheel, which is behind a lock.
pub(super) struct Deadline {
    timer: Pin<Box<Sleep>>,
    phase: Option<Phase>,
    due: Instant,
}

impl Deadline {
    pub fn new(first_look: Duration) -> Self {
        let due = Instant::now() + first_look;
        Self {
            timer: Box::pin(tokio::time::sleep_until(due)),
            phase: None,
            due,
        }
    }

    /// Ready once `phase` has lasted for `timeout`. The time then starts again.
    pub fn poll(&mut self, cx: &mut Context<'_>, phase: Phase, timeout: Duration) -> Poll<()> {
        if self.phase.replace(phase) != Some(phase) {
            self.due = Instant::now() + timeout;
            if self.due < self.timer.deadline() {
                self.timer.as_mut().reset(self.due);
            }
        }
        loop {
            ready!(self.timer.as_mut().poll(cx));
            if self.due <= self.timer.deadline() {
                self.phase = None;
                return Poll::Ready(());
            }
            self.timer.as_mut().reset(self.due);
        }
    }
}
