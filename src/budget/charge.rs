//! Memory that is counted for as long as its owner lives.

use std::task::Poll;

use http_body::Body;
use prometheus::IntGauge;

#[derive(Debug)]
pub(crate) struct Charge {
    gauge: IntGauge,
    bytes: i64,
}

impl Charge {
    pub(super) fn new(gauge: &IntGauge, bytes: u64) -> Self {
        let mut charge = Self {
            gauge: gauge.clone(),
            bytes: 0,
        };
        charge.set(bytes);
        charge
    }

    pub fn set(&mut self, bytes: u64) {
        let change = bytes as i64 - self.bytes;
        if change != 0 {
            self.gauge.add(change);
            self.bytes += change;
        }
    }

    /// Counts what the source of `body` can have read ahead since it was `polled`: at most `window`
    /// bytes. A source that has made its reader wait has none.
    pub fn follow<T>(&mut self, body: &impl Body, polled: &Poll<T>, window: u64) {
        self.set(match polled.is_pending() || body.is_end_stream() {
            true => 0,
            false => window.min(body.size_hint().exact().unwrap_or(window)),
        });
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.set(0);
    }
}
