//! Queues lines for the writer thread. No request ever waits for that thread's I/O.
//!
//! Each thread gathers lines for itself, and the writer puts them back in order.

use std::io::{self, Write};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{mem, thread};

use parking_lot::{Condvar, Mutex};
use tokio::sync::oneshot;

use crate::metrics::IntCounter;
use crate::per_thread::PerThread;

/// The pause after each write, in which lines gather for the next.
const LINGER: Duration = Duration::from_millis(10);
/// A thread claims one part in this many of the room at a time.
const CLAIMS: usize = 256;

/// Dropping it ends the thread, once that has written what is queued.
pub(super) struct Queue {
    shared: Arc<Shared>,
    /// The most bytes that may wait.
    room: usize,
}

struct Shared {
    work: Mutex<Work>,
    has_work: Condvar,
    lanes: PerThread<Mutex<Lane>>,
    /// Of the room, by all lanes together.
    claimed: AtomicUsize,
    dropped: IntCounter,
}

/// One thread's lines.
#[derive(Default)]
struct Lane {
    text: Vec<u8>,
    /// When each line came, and where it lies in `text`.
    lines: Vec<(Instant, Range<usize>)>,
    claimed: usize,
}

impl Shared {
    fn take_lines(&self) -> Vec<u8> {
        // All at one moment, so that no line is taken while an earlier one is left.
        let mut locked = Vec::from_iter(self.lanes.iter().map(Mutex::lock));
        let lanes = Vec::from_iter(locked.iter_mut().map(|lane| mem::take(&mut **lane)));
        drop(locked);
        let mut lines = Vec::new();
        for lane in &lanes {
            self.claimed.fetch_sub(lane.claimed, Relaxed);
            lines.extend((lane.lines.iter()).map(|(came, at)| (came, &lane.text[at.clone()])));
        }
        lines.sort_by_key(|(came, _)| **came);
        Vec::from_iter(lines.into_iter().map(|(_, line)| line)).concat()
    }
}

#[derive(Default)]
struct Work {
    has_lines: bool,
    reopen: bool,
    flushes: Vec<oneshot::Sender<()>>,
    close: bool,
}

impl Work {
    fn is_empty(&self) -> bool {
        !self.has_lines && !self.reopen && self.flushes.is_empty() && !self.close
    }
}

impl Queue {
    pub fn start<W: Write + Send + 'static>(
        mut open: impl FnMut() -> io::Result<W> + Send + 'static,
        room: usize,
        dropped: IntCounter,
    ) -> io::Result<Self> {
        let shared = Arc::new(Shared {
            work: Mutex::default(),
            has_work: Condvar::new(),
            lanes: PerThread::default(),
            claimed: AtomicUsize::new(0),
            dropped,
        });
        let writer = Writer {
            shared: Arc::clone(&shared),
            file: open()?,
            is_failing: false,
            is_mid_line: false,
        };
        let thread = thread::Builder::new().name("access-log".into());
        thread.spawn(move || writer.run(open))?;
        Ok(Self { shared, room })
    }

    /// Writes something shared only for a thread's first line of a batch, and for more room.
    pub fn push(&self, line: &str, now: Instant) {
        let mut lane = self.shared.lanes.own(Mutex::default).lock();
        let at = lane.text.len()..lane.text.len() + line.len();
        if at.end > lane.claimed {
            let more = (at.end - lane.claimed).max(self.room / CLAIMS);
            let claim = |all: usize| Some(all + more).filter(|&all| all <= self.room);
            if (self.shared.claimed.try_update(Relaxed, Relaxed, claim)).is_err() {
                return self.shared.dropped.inc();
            }
            lane.claimed += more;
        }
        let is_first = lane.lines.is_empty();
        lane.text.extend_from_slice(line.as_bytes());
        lane.lines.push((now, at));
        drop(lane);
        if is_first {
            self.give(|work| work.has_lines = true);
        }
    }

    pub fn reopen(&self) {
        self.give(|work| work.reopen = true);
    }

    pub async fn flush(&self) {
        let (done, wait) = oneshot::channel();
        self.give(|work| work.flushes.push(done));
        let _ = wait.await;
    }

    fn give(&self, add: impl FnOnce(&mut Work)) {
        add(&mut self.shared.work.lock());
        self.shared.has_work.notify_one();
    }
}

impl Drop for Queue {
    fn drop(&mut self) {
        self.give(|work| work.close = true);
    }
}

struct Writer<W> {
    shared: Arc<Shared>,
    file: W,
    is_failing: bool,
    /// A full disk cut the last line short.
    is_mid_line: bool,
}

impl<W: Write> Writer<W> {
    fn run(mut self, mut open: impl FnMut() -> io::Result<W>) {
        loop {
            let (work, lines) = self.next_work();
            // Reopen first, so that no line from after the signal goes to the rotated file.
            if work.reopen {
                match open() {
                    Ok(file) => self.file = file,
                    Err(error) => tracing::error!(
                        "cannot reopen `access_log.path`, so the old file stays in use: {error}"
                    ),
                }
            }
            if !lines.is_empty() {
                self.write(&lines);
            }
            for done in work.flushes {
                let _ = done.send(());
            }
            if work.close {
                return;
            }
            thread::sleep(LINGER);
        }
    }

    /// The lines are taken under the lock, so none is later than a call to reopen that is not.
    fn next_work(&self) -> (Work, Vec<u8>) {
        let mut work = self.shared.work.lock();
        (self.shared.has_work).wait_while(&mut work, |work| work.is_empty());
        (mem::take(&mut work), self.shared.take_lines())
    }

    fn write(&mut self, mut lines: &[u8]) {
        let outcome = self.write_some(&mut lines);
        let lost = lines.iter().filter(|&&byte| byte == b'\n').count();
        self.shared.dropped.inc_by(lost as u64);
        match (
            mem::replace(&mut self.is_failing, outcome.is_err()),
            outcome,
        ) {
            (false, Err(error)) => tracing::error!("the access log is losing lines: {error}"),
            (true, Ok(())) => tracing::info!("the access log is being written again"),
            _ => {}
        }
    }

    /// Leaves in `lines` what could not be written.
    fn write_some(&mut self, lines: &mut &[u8]) -> io::Result<()> {
        if self.is_mid_line {
            self.file.write_all(b"\n")?;
            self.is_mid_line = false;
        }
        while !lines.is_empty() {
            match self.file.write(lines) {
                Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
                Ok(written) => {
                    self.is_mid_line = lines[written - 1] != b'\n';
                    *lines = &lines[written..];
                }
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        self.file.flush()
    }
}
