//! The URLs that this node's clients ask for most, from a sample of their requests.
//!
//! Each second begins by taking every request, and takes half as many after each batch of samples.
//! So a quiet node counts exactly, and on a busy one nearly every request only reads two words.

#[cfg(test)]
mod tests;
mod top;

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::time::Duration;

use parking_lot::Mutex;

use self::top::Top;
use crate::message::HotUrl;

const SLOTS: usize = 256;
const BATCH: u32 = 128;
/// URLs in a report.
const REPORTED: usize = 32;

pub(super) struct Hottest {
    /// The second of uptime that `stride` is for. Both are written under the lock.
    second: AtomicU64,
    /// One request in this many is taken, and counts for as many. A power of two.
    stride: AtomicU32,
    samples: Mutex<Samples>,
}

struct Samples {
    top: Top,
    this_second: u32,
}

impl Hottest {
    pub fn new() -> Self {
        Self {
            second: AtomicU64::new(0),
            stride: AtomicU32::new(1),
            samples: Mutex::new(Samples {
                top: Top::new(SLOTS),
                this_second: 0,
            }),
        }
    }

    /// Never waits and never allocates: a sample that finds the lock taken is lost.
    pub fn count(&self, url: &str, now: Duration, random: u32) {
        let is_new_second = || now.as_secs() > self.second.load(Relaxed);
        let stride = if is_new_second() {
            1
        } else {
            self.stride.load(Relaxed)
        };
        if random & (stride - 1) != 0 {
            return;
        }
        let Some(mut samples) = self.samples.try_lock() else {
            return;
        };
        if is_new_second() {
            self.second.store(now.as_secs(), Relaxed);
            samples.this_second = 0;
        }
        if samples.this_second % BATCH == 0 {
            let halvings = (samples.this_second / BATCH).min(u32::BITS - 1);
            self.stride.store(1 << halvings, Relaxed);
        }
        samples.this_second += 1;
        samples.top.add(url, stride, now);
    }

    pub fn report(&self, now: Duration) -> Vec<HotUrl> {
        let urls: Vec<_> = self.samples.lock().top.rates(now).collect();
        merge(urls)
    }
}

/// Adds up the rates of each URL, and keeps the hottest, hottest first.
pub(crate) fn merge(urls: impl IntoIterator<Item = HotUrl>) -> Vec<HotUrl> {
    let mut rates = BTreeMap::new();
    for hot in urls {
        *rates.entry((hot.url, hot.truncated)).or_insert(0.0) += hot.rate;
    }
    let summed = rates.into_iter().map(|((url, truncated), rate)| HotUrl {
        url,
        truncated,
        rate,
    });
    let mut urls: Vec<_> = summed.collect();
    urls.sort_by(|a, b| b.rate.total_cmp(&a.rate));
    urls.truncate(REPORTED);
    urls
}
