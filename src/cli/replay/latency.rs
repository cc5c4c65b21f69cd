//! Quantiles of any number of durations, in bounded memory.

use std::collections::BTreeMap;
use std::time::Duration;

/// Counts by microseconds, cut to three digits: at most 900 entries for each power of ten.
#[derive(Default)]
pub(super) struct Latencies(BTreeMap<u64, u64>);

impl Latencies {
    pub(super) fn record(&mut self, latency: Duration) {
        let micros = u64::try_from(latency.as_micros()).unwrap_or(u64::MAX);
        let step = 10_u64.pow(micros.max(1).ilog10().saturating_sub(2));
        *self.0.entry(micros / step * step).or_default() += 1;
    }

    /// The least latency that `percent` of all do not exceed, in milliseconds.
    pub(super) fn percentile(&self, percent: u64) -> Option<f64> {
        let rank = (self.0.values().sum::<u64>() * percent).div_ceil(100);
        let mut seen = 0;
        let (micros, _) = self.0.iter().find(|(_, count)| {
            seen += **count;
            seen >= rank
        })?;
        Some(*micros as f64 / 1000.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn percentiles_keep_three_digits_in_few_entries() {
        let mut latencies = Latencies::default();
        assert_eq!(latencies.percentile(50), None);
        for micros in 1..=123_456 {
            latencies.record(Duration::from_micros(micros));
        }
        assert_eq!(
            [50, 99, 100].map(|percent| latencies.percentile(percent).unwrap()),
            [61.7, 122.0, 123.0]
        );
        assert!(latencies.0.len() < 3000);
    }
}
