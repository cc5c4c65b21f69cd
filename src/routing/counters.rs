//! Counts of recent requests, in fixed memory.
//!
//! A sketch would let a flood of distinct keys raise every count, and an LRU table would let it
//! push out the hot ones. Here each count is kept under its own tag, in one of many small sets,
//! and a newcomer replaces the lowest count of its set.

use std::time::Duration;

use parking_lot::Mutex;

const WAYS: usize = 8;

type Set = Mutex<[Counter; WAYS]>;

#[derive(Debug)]
pub(super) struct Counters {
    sets: Box<[Set]>,
    window: u64,
}

impl Counters {
    pub fn new(window: Duration, memory_bytes: usize) -> Self {
        let sets = (memory_bytes / size_of::<Set>()).max(1);
        Self {
            sets: (0..sets).map(|_| Set::default()).collect(),
            window: micros(window).max(1),
        }
    }

    /// Adds to a count, and returns it. Tags must be evenly spread.
    pub fn add(&self, tag: u64, amount: u32, now: Duration) -> u32 {
        let (mut set, now) = (self.set_of(tag).lock(), micros(now));
        let counter = self.find_or_make(&mut set, tag, now);
        counter.add(amount, now, self.window);
        counter.count(now, self.window)
    }

    /// Replaces a count with one that stays whole for a window, and is then gone.
    pub fn set(&self, tag: u64, count: u32, now: Duration) {
        let (mut set, now) = (self.set_of(tag).lock(), micros(now));
        *self.find_or_make(&mut set, tag, now) = Counter {
            current: count,
            ..Counter::empty(tag, now)
        };
    }

    pub fn get(&self, tag: u64, now: Duration) -> u32 {
        let set = self.set_of(tag).lock();
        let counter = set.iter().find(|counter| counter.tag == tag);
        counter.map_or(0, |counter| counter.count(micros(now), self.window))
    }

    fn find_or_make<'a>(
        &self,
        set: &'a mut [Counter; WAYS],
        tag: u64,
        now: u64,
    ) -> &'a mut Counter {
        let way = set.iter().position(|c| c.tag == tag).unwrap_or_else(|| {
            let worth = |&way: &usize| (set[way].count(now, self.window), set[way].last);
            let lowest = (0..WAYS).min_by_key(worth).unwrap_or_default();
            set[lowest] = Counter::empty(tag, now);
            lowest
        });
        &mut set[way]
    }

    fn set_of(&self, tag: u64) -> &Set {
        &self.sets[(tag % self.sets.len() as u64) as usize]
    }
}

/// A sliding window in whole numbers: this period's requests in full, and the last period's in
/// proportion to how much of it the window still covers. Times are in microseconds.
#[derive(Clone, Copy, Debug, Default)]
struct Counter {
    tag: u64,
    period_start: u64,
    last: u64,
    current: u32,
    previous: u32,
}

impl Counter {
    fn empty(tag: u64, now: u64) -> Self {
        Self {
            tag,
            period_start: now,
            last: now,
            ..Self::default()
        }
    }

    fn add(&mut self, amount: u32, now: u64, window: u64) {
        *self = self.at(now, window);
        self.current = self.current.saturating_add(amount);
        self.last = self.last.max(now);
    }

    fn count(&self, now: u64, window: u64) -> u32 {
        let counter = self.at(now, window);
        let covered = window - now.saturating_sub(counter.period_start);
        // Rounding up keeps a burst whole when it straddles two periods.
        let faded = (u128::from(counter.previous) * u128::from(covered)).div_ceil(window.into());
        counter.current.saturating_add(faded as u32)
    }

    /// Threads read the clock before they take the lock, so `now` may be a little in the past.
    fn at(self, now: u64, window: u64) -> Self {
        if now.saturating_sub(self.last) >= window {
            Self::empty(self.tag, now)
        } else if now.saturating_sub(self.period_start) >= window {
            Self {
                period_start: self.period_start + window,
                current: 0,
                previous: self.current,
                ..self
            }
        } else {
            self
        }
    }
}

fn micros(time: Duration) -> u64 {
    u64::try_from(time.as_micros()).unwrap_or(u64::MAX)
}
