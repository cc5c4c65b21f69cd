//! What is counted of clients' requests.

use std::time::Duration;

use http::StatusCode;

use crate::message::{
    Detail, Failure, Forward, NodeLoad, Outcome, Report, Uncached, count_requests, count_sent_bytes,
};
use crate::metrics::{Each, Histogram, IntCounter, LATENCY_BUCKETS, Registry};

const CLASSES: [&str; 5] = ["1xx", "2xx", "3xx", "4xx", "5xx"];

pub(super) struct Metrics {
    pub sent_bytes: IntCounter,
    pub hops: Histogram,
    requests: Each<Outcome, IntCounter>,
    duration: Histogram,
    classes: [IntCounter; CLASSES.len()],
    forwards: Each<Forward, IntCounter>,
    uncached: Each<Uncached, IntCounter>,
    failures: Each<Failure, IntCounter>,
}

impl Metrics {
    pub fn new(registry: &Registry) -> Self {
        let classes = registry.counters("responses_total", "Responses to clients.", &["class"]);
        Self {
            sent_bytes: count_sent_bytes(registry, "client", ""),
            hops: registry.histogram(
                "miss_hops",
                "Peer hops between the edge and the answer, for requests that were no hit there.",
                &[0.0, 1.0, 2.0, 3.0, 4.0, 6.0, 8.0],
            ),
            requests: count_requests(registry, "client"),
            duration: registry.histogram(
                "request_duration_seconds",
                "Time from a client's request to its response head.",
                LATENCY_BUCKETS,
            ),
            classes: CLASSES.map(|class| classes.with_label_values(&[class])),
            forwards: registry.counter_each(
                "forwarded_total",
                "Client requests that this node's store did not answer, by the fwd of Cache-Status.",
                "reason",
            ),
            uncached: registry.counter_each(
                "uncached_total",
                "Client requests whose answer could not be stored.",
                "reason",
            ),
            failures: registry.counter_each(
                "failures_total",
                "Errors that the cache itself gave to clients.",
                "reason",
            ),
        }
    }

    pub fn count(&self, report: &Report, status: StatusCode, took: Duration) {
        self.requests[report.outcome()].inc();
        self.classes[usize::from(status.as_u16() / 100).min(CLASSES.len()) - 1].inc();
        self.duration.observe(took.as_secs_f64());
        if let Some(reason) = report.forward {
            self.forwards[reason].inc();
        }
        match report.detail {
            Some(Detail::Uncached(reason)) => self.uncached[reason].inc(),
            Some(Detail::Failed(failure)) => self.failures[failure].inc(),
            _ => {}
        }
    }

    pub fn load(&self) -> NodeLoad {
        let count = |outcome| self.requests[outcome].get();
        NodeLoad {
            client_hits: count(Outcome::Hit) + count(Outcome::Stale),
            client_errors: count(Outcome::Error),
            client_requests: self.requests.values().map(IntCounter::get).sum(),
            client_bytes: self.sent_bytes.get(),
            ..NodeLoad::default()
        }
    }
}
