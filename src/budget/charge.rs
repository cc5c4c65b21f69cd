//! Memory that is counted for as long as its owner lives.

use std::task::Poll;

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

    /// Counts what the source of a body can have read ahead since it was `polled`: `most` bytes of
    /// those that are `left`. A source that has made its reader wait has none.
    pub fn follow<T>(&mut self, polled: &Poll<T>, left: Option<u64>, most: u64) {
        self.set(match polled {
            Poll::Ready(_) => left.map_or(most, |left| left.min(most)),
            Poll::Pending => 0,
        });
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.set(0);
    }
}
