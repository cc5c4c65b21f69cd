//! What the latency classes count.

use prometheus::{Gauge, IntGauge, IntGaugeVec};

use crate::metrics::{Each, IntCounter, IntCounterVec, Registry};

/// Why a holder has no fresh copy of an object that the plan gives it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr, strum::VariantArray)]
#[strum(serialize_all = "kebab-case")]
pub(super) enum Unplaced {
    Memory,
    TooLarge,
    Uncacheable,
    Failing,
}

impl Unplaced {
    pub fn explain(self) -> &'static str {
        match self {
            Self::Memory => "pinned copies have filled their quarter of memory.limit",
            Self::TooLarge => "it is too large to be stored whole",
            Self::Uncacheable => "the origin allows no fresh copy of it",
            Self::Failing => "the origin gives an error for it",
        }
    }
}

pub(super) struct Metrics {
    pub plans: IntCounter,
    pub load: Gauge,
    requests: IntCounterVec,
    misses: IntCounterVec,
    unknown: IntCounterVec,
    objects: IntGaugeVec,
    left_out: IntGaugeVec,
    pinned_objects: IntGaugeVec,
    pinned_bytes: IntGaugeVec,
    unplaced: IntGaugeVec,
}

pub(super) struct ClassMetrics {
    pub requests: IntCounter,
    pub misses: IntCounter,
    pub unknown: IntCounter,
    pub objects: IntGauge,
    pub left_out: IntGauge,
    pub pinned_objects: IntGauge,
    pub pinned_bytes: IntGauge,
    pub unplaced: Each<Unplaced, IntGauge>,
}

impl Metrics {
    pub fn new(registry: &Registry) -> Self {
        let counters = |name, help| registry.counters(name, help, &["class"]);
        let gauges = |name, help| registry.gauges(name, help, &["class"]);
        Self {
            plans: registry.counter("latency_plans_total", "Plans made for the latency classes."),
            load: registry.ratio(
                "latency_load_ratio",
                "The requests a second that the plan sends this node, over node.capacity.",
            ),
            requests: counters("latency_requests_total", "Client requests in a class."),
            misses: counters(
                "latency_misses_total",
                "Client requests whose response head took longer than their class's bound.",
            ),
            unknown: counters(
                "latency_untracked_total",
                "Client requests for a URL that is too long, or one too many, to be planned for.",
            ),
            objects: gauges(
                "latency_objects",
                "Objects in the plan that requests follow.",
            ),
            left_out: gauges(
                "latency_left_out_objects",
                "Known objects for which their class's share of the plan has no room.",
            ),
            pinned_objects: gauges("latency_pinned_objects", "Objects pinned on this node."),
            pinned_bytes: gauges("latency_pinned_bytes", "Bytes pinned on this node."),
            unplaced: registry.gauges(
                "latency_unplaced_objects",
                "Objects that this node should hold, and cannot.",
                &["class", "reason"],
            ),
        }
    }

    pub fn of_class(&self, name: &str) -> ClassMetrics {
        ClassMetrics {
            requests: self.requests.with_label_values(&[name]),
            misses: self.misses.with_label_values(&[name]),
            unknown: self.unknown.with_label_values(&[name]),
            objects: self.objects.with_label_values(&[name]),
            left_out: self.left_out.with_label_values(&[name]),
            pinned_objects: self.pinned_objects.with_label_values(&[name]),
            pinned_bytes: self.pinned_bytes.with_label_values(&[name]),
            unplaced: Each::new(|reason| self.unplaced.with_label_values(&[name, reason])),
        }
    }
}
