//! Metrics. Every series is made at start-up and bound to a handle, so counting looks nothing up
//! and traffic cannot add a series.

mod striped;

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;
use prometheus::core::Collector;
use prometheus::{Gauge, HistogramOpts, IntGauge, IntGaugeVec, Opts, TextEncoder};

pub(crate) use self::striped::{Histogram, IntCounter, IntCounterVec};

/// Seconds, from a hit in memory to an origin about to time out.
pub(crate) const LATENCY_BUCKETS: &[f64] = &[
    0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5,
    5.0, 10.0, 30.0, 60.0,
];

/// A fixed set of names: the values of a metric's label, or of a setting.
pub(crate) trait Label: Copy + PartialEq {
    fn all() -> impl Iterator<Item = Self>;
    fn as_str(self) -> &'static str;
}

/// For a fieldless enum that derives strum's `VariantArray` and `IntoStaticStr`.
impl<T: Copy + PartialEq + strum::VariantArray + Into<&'static str>> Label for T {
    fn all() -> impl Iterator<Item = Self> {
        Self::VARIANTS.iter().copied()
    }

    fn as_str(self) -> &'static str {
        self.into()
    }
}

/// One metric for each value of a label.
pub(crate) struct Each<L, T>(Vec<(L, T)>);

impl<L: Label, T> Each<L, T> {
    pub fn new(mut bind: impl FnMut(&'static str) -> T) -> Self {
        Self(
            L::all()
                .map(|label| (label, bind(label.as_str())))
                .collect(),
        )
    }

    pub fn values(&self) -> impl Iterator<Item = &T> {
        self.0.iter().map(|(_, metric)| metric)
    }
}

impl<L: Label, T> std::ops::Index<L> for Each<L, T> {
    type Output = T;

    fn index(&self, label: L) -> &T {
        let bound = self.0.iter().find(|(bound, _)| *bound == label);
        &bound.expect("every value of a label is bound").1
    }
}

/// One node's metrics. Names are given without their `treering_` prefix.
#[derive(Clone)]
pub(crate) struct Registry {
    collectors: prometheus::Registry,
    /// By name, so that two parts can each bind their own series of one family.
    families: Arc<Mutex<HashMap<String, IntCounterVec>>>,
}

impl Registry {
    pub fn new() -> Self {
        let registry = Self {
            collectors: prometheus::Registry::new(),
            families: Arc::default(),
        };
        #[cfg(target_os = "linux")]
        {
            let process = prometheus::process_collector::ProcessCollector::for_self();
            registry.register(Box::new(process));
        }
        registry
            .gauges(
                "build_info",
                "Always 1; the label is the running version.",
                &["version"],
            )
            .with_label_values(&[env!("CARGO_PKG_VERSION")])
            .set(1);
        registry
    }

    pub fn counter(&self, name: &str, help: &str) -> IntCounter {
        self.add(IntCounter::with_opts(options(name, help)))
    }

    pub fn counters(&self, name: &str, help: &str, labels: &[&str]) -> IntCounterVec {
        let new = || self.add(IntCounterVec::new(options(name, help), labels));
        let mut families = self.families.lock();
        families.entry(name.to_owned()).or_insert_with(new).clone()
    }

    pub fn counter_each<L: Label>(
        &self,
        name: &str,
        help: &str,
        label: &str,
    ) -> Each<L, IntCounter> {
        let family = self.counters(name, help, &[label]);
        Each::new(|value| family.with_label_values(&[value]))
    }

    pub fn gauge(&self, name: &str, help: &str) -> IntGauge {
        self.add(IntGauge::with_opts(options(name, help)))
    }

    pub fn ratio(&self, name: &str, help: &str) -> Gauge {
        self.add(Gauge::with_opts(options(name, help)))
    }

    pub fn gauges(&self, name: &str, help: &str, labels: &[&str]) -> IntGaugeVec {
        self.add(IntGaugeVec::new(options(name, help), labels))
    }

    pub fn histogram(&self, name: &str, help: &str, buckets: &'static [f64]) -> Histogram {
        let options = HistogramOpts::from(options(name, help)).buckets(buckets.to_vec());
        let template = prometheus::Histogram::with_opts(options);
        self.add(template.map(|template| Histogram::new(template, buckets)))
    }

    /// Everything, in Prometheus's text format.
    pub fn render(&self) -> prometheus::Result<String> {
        TextEncoder::new().encode_to_string(&self.collectors.gather())
    }

    pub fn register(&self, collector: Box<dyn Collector>) {
        self.collectors
            .register(collector)
            .expect("metric names are distinct");
    }

    fn add<C: Collector + Clone + 'static>(&self, metric: prometheus::Result<C>) -> C {
        let metric = metric.expect("metric names and labels are well-formed");
        self.register(Box::new(metric.clone()));
        metric
    }
}

fn options(name: &str, help: &str) -> Opts {
    Opts::new(name, help).namespace("treering")
}

/// A counter that shows a total which is kept elsewhere.
pub(crate) struct Mirror {
    counter: IntCounter,
    shown: AtomicU64,
}

impl Mirror {
    pub fn new(counter: IntCounter) -> Self {
        Self {
            counter,
            shown: AtomicU64::new(0),
        }
    }

    /// Scrapes may overlap, and bring their totals out of order.
    pub fn follow(&self, total: u64) {
        let shown = self.shown.fetch_max(total, Ordering::Relaxed);
        self.counter.inc_by(total.saturating_sub(shown));
    }
}

/// Counts in a gauge for as long as it lives.
pub(crate) struct Counted(IntGauge);

impl Counted {
    pub fn new(gauge: &IntGauge) -> Self {
        gauge.inc();
        Self(gauge.clone())
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        self.0.dec();
    }
}
