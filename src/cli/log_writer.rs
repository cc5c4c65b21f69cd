//! Writes log lines on a thread of their own, so that a hung disk or pipe stops no other.
//!
//! A caller normally waits for its line, which so is in order with those of other processes, and
//! outlasts a kill. A background writer such as `tracing-appender` promises neither.

use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{self, SyncSender};
use std::time::Duration;

/// After one line has taken this long, nobody waits until the thread has written again.
const WRITE_TIMEOUT: Duration = Duration::from_millis(250);
/// Further lines are dropped.
const MOST_WAITING: usize = 1024;

pub(super) struct LogWriter {
    /// Each line, and a sender that is dropped once it is written.
    lines: SyncSender<(Vec<u8>, SyncSender<()>)>,
    is_hung: Arc<AtomicBool>,
}

impl LogWriter {
    pub fn start(mut target: impl Write + Send + 'static) -> io::Result<Self> {
        let (lines, queue) = mpsc::sync_channel(MOST_WAITING);
        let is_hung = Arc::default();
        let writer = Self {
            lines,
            is_hung: Arc::clone(&is_hung),
        };
        std::thread::Builder::new()
            .name("log".into())
            .spawn(move || {
                for (line, _written) in queue {
                    // There is nowhere to report a failure.
                    let _ = target.write_all(&line);
                    is_hung.store(false, Relaxed);
                }
            })?;
        Ok(writer)
    }
}

impl Write for &LogWriter {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let (written, wait) = mpsc::sync_channel(0);
        if self.lines.try_send((line.into(), written)).is_ok()
            && !self.is_hung.load(Relaxed)
            && wait.recv_timeout(WRITE_TIMEOUT) == Err(mpsc::RecvTimeoutError::Timeout)
        {
            self.is_hung.store(true, Relaxed);
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
