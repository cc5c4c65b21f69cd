//! Progress on stderr: a bar on a terminal, and a line now and then elsewhere.

use std::io::Read;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};

use super::tally::Tally;
use crate::cli::output::{self, count};

pub(super) struct Progress {
    bar: ProgressBar,
    shown: Instant,
}

impl Progress {
    /// `length` is the log's size in bytes, as it is stored.
    pub(super) fn new(length: Option<u64>) -> Self {
        let (bar, template) = match length {
            Some(length) => (ProgressBar::new(length), "{bar:30} {percent:>3}%  {msg}"),
            None => (ProgressBar::no_length(), "{spinner} {msg}"),
        };
        bar.set_style(ProgressStyle::with_template(template).expect("the templates are valid"));
        Self {
            bar,
            shown: Instant::now(),
        }
    }

    pub(super) fn watch<R: Read>(&self, source: R) -> indicatif::ProgressBarIter<R> {
        self.bar.wrap_read(source)
    }

    pub(super) fn show(&mut self, tally: &Tally) {
        let interval = Duration::from_millis(if self.bar.is_hidden() { 5000 } else { 100 });
        if self.shown.elapsed() < interval {
            return;
        }
        self.shown = Instant::now();
        let message = format!(
            "{} requests, {} failed",
            count(tally.requests),
            count(tally.failed())
        );
        if self.bar.is_hidden() {
            output::print_stderr(&message);
        } else {
            self.bar.set_message(message);
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}
