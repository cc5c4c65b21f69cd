//! A replica's smoothed request rate, and what it calls for.

use std::time::Duration;

use crate::routing::weight;

/// However large a body is, it takes this many requests in an interval to add a replica.
const FEWEST_TO_PUSH: f64 = 4.0;

/// The rates, in requests a second, at which replicas come and go.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Thresholds {
    push: f64,
    retire: f64,
    interval: Duration,
}

impl Thresholds {
    /// Rates are smoothed over `interval`, and a replica pushes at most once in each.
    ///
    /// A first push halves the rate, so `retire` must be well under half of `push`, or the new
    /// replica would come and go.
    pub fn new(push: f64, retire: f64, interval: Duration) -> Self {
        Self {
            push,
            retire,
            interval: interval.max(Duration::from_micros(1)),
        }
    }
}

impl Default for Thresholds {
    /// Push above 100 a second and retire below 25, smoothed over a second.
    fn default() -> Self {
        Self::new(100.0, 25.0, Duration::from_secs(1))
    }
}

/// What a replica should do about its rate.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Verdict {
    /// Nothing.
    Stay,
    /// Add a replica at the end of the prefix.
    Push,
    /// Drop this replica, if it is the last of its family and not replica 0.
    Retire,
}

/// One replica's exponentially weighted request rate.
#[derive(Clone, Copy, Debug)]
pub struct Meter {
    thresholds: Thresholds,
    created: Duration,
    next_push: Duration,
    /// Of what it sends to peers, by weight. Only that could move to another replica.
    rate: f64,
    /// Of all its hits. Were it to retire, those of its own clients would move to the others.
    hits: f64,
    /// When the rates were true.
    updated: Duration,
}

impl Meter {
    /// The meter of a replica made at `now`, which is the time since any fixed start.
    pub fn new(thresholds: Thresholds, now: Duration) -> Self {
        Self {
            thresholds,
            created: now,
            next_push: now,
            rate: 0.0,
            hits: 0.0,
            updated: now,
        }
    }

    /// Counts a request that this replica served.
    pub fn record(&mut self, now: Duration) {
        self.record_sent(0, now);
    }

    /// Counts a response of `bytes` to a peer.
    pub(crate) fn record_sent(&mut self, bytes: u64, now: Duration) {
        let each = self.advance(now);
        let most = (self.thresholds.push / FEWEST_TO_PUSH).max(each);
        self.rate += (f64::from(weight(bytes)) * each).min(most);
    }

    /// Counts a hit, for a peer or a client. Hits keep a replica, but add none.
    pub(crate) fn record_hit(&mut self, now: Duration) {
        let each = self.advance(now);
        self.hits += each;
    }

    /// Requests a second.
    pub fn rate(&self, now: Duration) -> f64 {
        self.rate * self.fading(now)
    }

    /// Fades the rates up to `now`, and returns what one request adds to them.
    fn advance(&mut self, now: Duration) -> f64 {
        let fading = self.fading(now);
        (self.rate, self.hits) = (self.rate * fading, self.hits * fading);
        self.updated = self.updated.max(now);
        self.thresholds.interval.as_secs_f64().recip()
    }

    fn fading(&self, now: Duration) -> f64 {
        let idle = now.saturating_sub(self.updated);
        (-idle.div_duration_f64(self.thresholds.interval)).exp()
    }

    /// Call this on a timer, since an idle replica must retire too, and as often besides as suits.
    pub fn review(&mut self, now: Duration) -> Verdict {
        let Thresholds {
            push,
            retire,
            interval,
        } = self.thresholds;
        let rate = self.rate(now);
        // A new meter starts at zero, and needs two intervals to show most of the true rate.
        let settled = now.saturating_sub(self.created) >= interval.saturating_mul(2);
        if rate > push && now >= self.next_push {
            self.next_push = now.saturating_add(interval);
            Verdict::Push
        } else if rate.max(self.hits * self.fading(now)) < retire && settled {
            Verdict::Retire
        } else {
            Verdict::Stay
        }
    }
}
