//! Counters and histograms that each thread writes for itself. A scrape adds them up.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use prometheus::core::{Atomic, Collector, Desc, GenericCounter, GenericCounterVec};
use prometheus::proto::{self, Bucket, MetricFamily};

use crate::per_thread::PerThread;

pub(crate) type IntCounter = GenericCounter<Striped>;
pub(crate) type IntCounterVec = GenericCounterVec<Striped>;

#[derive(Default)]
pub(crate) struct Striped(PerThread<AtomicU64>);

impl Atomic for Striped {
    type T = u64;

    fn new(value: u64) -> Self {
        let striped = Self::default();
        striped.inc_by(value);
        striped
    }

    fn set(&self, value: u64) {
        self.inc_by(value.wrapping_sub(self.get()));
    }

    fn get(&self) -> u64 {
        (self.0.iter().map(|part| part.load(Relaxed))).fold(0, u64::wrapping_add)
    }

    fn inc_by(&self, amount: u64) {
        if amount != 0 {
            self.0.own(AtomicU64::default).fetch_add(amount, Relaxed);
        }
    }

    fn dec_by(&self, amount: u64) {
        self.inc_by(amount.wrapping_neg());
    }
}

const MOST_BUCKETS: usize = 23;
/// Sums are kept in millionths.
const SCALE: f64 = 1e6;

#[derive(Clone)]
pub(crate) struct Histogram(Arc<Parts>);

struct Parts {
    /// Gives the name, the help and the type. Nothing is counted in it.
    template: prometheus::Histogram,
    bounds: &'static [f64],
    counts: PerThread<Counts>,
}

#[derive(Default)]
struct Counts {
    /// One more than there are bounds, for the values above them all.
    buckets: [AtomicU64; MOST_BUCKETS + 1],
    sum: AtomicU64,
}

impl Histogram {
    pub(super) fn new(template: prometheus::Histogram, bounds: &'static [f64]) -> Self {
        assert!(bounds.len() <= MOST_BUCKETS);
        let counts = PerThread::default();
        Self(Arc::new(Parts {
            template,
            bounds,
            counts,
        }))
    }

    pub fn observe(&self, value: f64) {
        let counts = self.0.counts.own(Counts::default);
        let bucket = self.0.bounds.iter().take_while(|&&bound| bound < value);
        counts.buckets[bucket.count()].fetch_add(1, Relaxed);
        counts.sum.fetch_add((value * SCALE + 0.5) as u64, Relaxed);
    }

    fn total(&self, word: impl Fn(&Counts) -> &AtomicU64) -> u64 {
        self.0.counts.iter().map(|it| word(it).load(Relaxed)).sum()
    }
}

impl Collector for Histogram {
    fn desc(&self) -> Vec<&Desc> {
        self.0.template.desc()
    }

    fn collect(&self) -> Vec<MetricFamily> {
        let (bounds, mut count) = (self.0.bounds, 0);
        let mut histogram = proto::Histogram::default();
        let bucket = |(index, &bound): (usize, &f64)| {
            count += self.total(|counts| &counts.buckets[index]);
            let mut bucket = Bucket::default();
            bucket.set_upper_bound(bound);
            bucket.set_cumulative_count(count);
            bucket
        };
        histogram.set_bucket(bounds.iter().enumerate().map(bucket).collect());
        histogram.set_sample_count(count + self.total(|counts| &counts.buckets[bounds.len()]));
        histogram.set_sample_sum(self.total(|counts| &counts.sum) as f64 / SCALE);
        let mut families = self.0.template.collect();
        families[0].mut_metric()[0].set_histogram(histogram);
        families
    }
}

#[cfg(test)]
mod tests {
    use crate::metrics::Registry;

    #[test]
    fn a_scrape_adds_up_what_all_threads_have_counted() {
        let registry = Registry::new();
        let counter = registry.counter("things_total", "Things.");
        let histogram = registry.histogram("sizes", "Sizes.", &[1.0, 2.0]);
        std::thread::scope(|threads| {
            for value in [0.5, 1.0, 1.5, 9.0].repeat(10) {
                let (counter, histogram) = (&counter, &histogram);
                threads.spawn(move || (counter.inc(), histogram.observe(value)));
            }
        });
        let text = registry.render().unwrap();
        for line in [
            "things_total 40",
            "sizes_bucket{le=\"1\"} 20",
            "sizes_bucket{le=\"2\"} 30",
            "sizes_bucket{le=\"+Inf\"} 40",
            "sizes_sum 120",
        ] {
            assert!(text.contains(&format!("treering_{line}\n")), "{text}");
        }
    }
}
