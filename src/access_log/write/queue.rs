//! Queues lines for the writer thread. No request ever waits for that thread's I/O.

use std::io::{self, Write};
use std::sync::Arc;
use std::time::Duration;
use std::{mem, thread};

use parking_lot::{Condvar, Mutex};
use prometheus::IntCounter;
use tokio::sync::oneshot;

/// The pause after each write, in which lines gather for the next.
const LINGER: Duration = Duration::from_millis(10);

/// Dropping it ends the thread, once that has written what is queued.
pub(super) struct Queue {
    shared: Arc<Shared>,
    /// The most bytes that may wait.
    room: usize,
}

struct Shared {
    work: Mutex<Work>,
    has_work: Condvar,
    dropped: IntCounter,
}

#[derive(Default)]
struct Work {
    lines: Vec<u8>,
    reopen: bool,
    flushes: Vec<oneshot::Sender<()>>,
    close: bool,
}

impl Work {
    fn is_empty(&self) -> bool {
        self.lines.is_empty() && !self.reopen && self.flushes.is_empty() && !self.close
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

    pub fn push(&self, line: &str) {
        self.give(|work| {
            if work.lines.len() + line.len() <= self.room {
                work.lines.extend_from_slice(line.as_bytes());
            } else {
                self.shared.dropped.inc();
            }
        });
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
            let work = self.next_work();
            // Reopen first, so that no line from after the signal goes to the rotated file.
            if work.reopen {
                match open() {
                    Ok(file) => self.file = file,
                    Err(error) => tracing::error!(
                        "cannot reopen `access_log.path`, so the old file stays in use: {error}"
                    ),
                }
            }
            if !work.lines.is_empty() {
                self.write(&work.lines);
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

    fn next_work(&self) -> Work {
        let mut work = self.shared.work.lock();
        (self.shared.has_work).wait_while(&mut work, |work| work.is_empty());
        mem::take(&mut work)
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
