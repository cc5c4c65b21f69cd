//! The metrics that all of a node's origins share.

use prometheus::IntGauge;

use super::Fault;
use crate::metrics::{Each, Histogram, IntCounter, LATENCY_BUCKETS, Registry};

pub(crate) struct Metrics {
    pub requests: IntCounter,
    pub(super) awaiting: IntGauge,
    pub(super) queued: IntGauge,
    pub(super) unhealthy: IntGauge,
    pub(super) faults: Each<Fault, IntCounter>,
    pub(super) server_errors: IntCounter,
    pub(super) received_bytes: IntCounter,
    pub(super) latency: Histogram,
}

impl Metrics {
    pub fn new(registry: &Registry) -> Self {
        let errors = registry.counters(
            "origin_errors_total",
            "Origin requests that failed or were answered with a 5xx.",
            &["kind"],
        );
        Self {
            requests: registry.counter("origin_requests_total", "Requests sent to an origin."),
            awaiting: registry.gauge("origin_fetches", "Origin requests that await their head."),
            queued: registry.gauge("origin_queued", "Origin requests that are queued."),
            unhealthy: registry.gauge(
                "origin_unhealthy_addresses",
                "Origin addresses that fail their health check.",
            ),
            faults: Each::new(|kind| errors.with_label_values(&[kind])),
            server_errors: errors.with_label_values(&["5xx"]),
            received_bytes: registry.counter(
                "origin_received_bytes_total",
                "Body bytes received from an origin.",
            ),
            latency: registry.histogram(
                "origin_duration_seconds",
                "Time from an origin request's leaving the queue to its response head.",
                LATENCY_BUCKETS,
            ),
        }
    }
}
