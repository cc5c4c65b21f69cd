//! What the proxy counts.

use std::time::Duration;

use http::StatusCode;
use prometheus::{Histogram, IntCounter, IntGauge};

use crate::cluster::Purged;
use crate::message::{Detail, Failure, Forward, Outcome, Report, Uncached};
use crate::message::{Rank, count_requests, count_sent_bytes};
use crate::metrics::{Each, LATENCY_BUCKETS, Registry};
use crate::routing::Tree;
use crate::store::invalidation::InvalidationKind;

/// Levels from the last of these down share one series.
const LEVELS: [&str; 6] = ["0", "1", "2", "3", "4", "5+"];
const CLASSES: [&str; 5] = ["1xx", "2xx", "3xx", "4xx", "5xx"];

pub(super) struct Instruments {
    pub clients: Each<Outcome, IntCounter>,
    pub peers: Each<Outcome, IntCounter>,
    pub peer_requests: IntCounter,
    pub client_bytes: IntCounter,
    /// To this zone, and to others.
    pub peer_bytes: [IntCounter; 2],
    pub peer_bodies: IntCounter,
    pub hops: Histogram,
    pub flights: IntGauge,
    pub waiters: IntGauge,
    pub tunnels: IntGauge,
    pub cut_bodies: IntCounter,
    pub failovers: IntCounter,
    pub rule_conflicts: IntCounter,
    pub handed_over: IntCounter,
    pub replicas: IntGauge,
    pub replicas_pushed: IntCounter,
    pub replicas_retired: IntCounter,
    pub store_bytes: IntGauge,
    pub store_objects: IntGauge,
    pub disk_bytes: IntGauge,
    pub disk_objects: IntGauge,
    duration: Histogram,
    classes: [IntCounter; CLASSES.len()],
    forwards: Each<Forward, IntCounter>,
    uncached: Each<Uncached, IntCounter>,
    failures: Each<Failure, IntCounter>,
    levels: [IntCounter; LEVELS.len()],
    /// At the root, inside the tree, and at the edge.
    copies: [IntCounter; 3],
    confirmed_purges: Each<InvalidationKind, IntCounter>,
    unconfirmed_purges: Each<InvalidationKind, IntCounter>,
    purge_duration: Histogram,
    /// Large enough for any position.
    tree: Tree,
}

impl Instruments {
    pub fn new(registry: &Registry, degree: u32) -> Self {
        let classes = registry.counters("responses_total", "Responses to clients.", &["class"]);
        let levels = registry.counters(
            "tree_requests_total",
            "Requests from peers, by the level of the tree at which they arrived; the root is 0.",
            &["level"],
        );
        let copies = registry.counters(
            "copies_total",
            "Copies stored: at the root always, elsewhere once the count reached the threshold.",
            &["at"],
        );
        let purges = registry.counters(
            "purges_total",
            "Purges asked of this node, by whether every member confirmed.",
            &["kind", "result"],
        );
        let tiered = |name, help| {
            let tiers = registry.gauges(name, help, &["tier"]);
            ["memory", "disk"].map(|tier| tiers.with_label_values(&[tier]))
        };
        let [store_bytes, disk_bytes] =
            tiered("store_bytes", "Bytes stored, with headers and keys.");
        let [store_objects, disk_objects] = tiered("store_objects", "URLs stored.");
        Self {
clients: count_requests(registry, "client"),
peers: count_requests(registry, "peer"),
            peer_requests: registry
                .counter("peer_requests_total", "Content requests sent to peers."),
            client_bytes: count_sent_bytes(registry, "client", ""),
            peer_bytes: ["same", "other"].map(|zone| count_sent_bytes(registry, "peer", zone)),
            peer_bodies: registry.counter("peer_bodies_total", "Bodies sent to peers."),
            hops: registry.histogram(
                "miss_hops",
                "Peer hops between the edge and the answer, for requests that were no hit there.",
                &[0.0, 1.0, 2.0, 3.0, 4.0, 6.0, 8.0],
            ),
            flights: registry.gauge("flights", "Fetches under way."),
            waiters: registry.gauge("waiters", "Requests waiting for another request's fetch."),
            tunnels: registry.gauge("tunnels", "Open WebSockets and other upgraded connections."),
            cut_bodies: registry.counter("cut_bodies_total", "Shared bodies that broke off."),
            failovers: registry.counter("failovers_total", "Times a request went around a peer."),
            rule_conflicts: registry.counter(
                "rule_conflicts_total",
                "Requests declined because the peer has another origin or other cache settings.",
            ),
            handed_over: registry
                .counter("handed_over_total", "Copies handed over while draining."),
            replicas: registry.gauge(
                "replicas",
                "URLs whose rate this node meters, under multihash.",
            ),
            replicas_pushed: registry
                .counter("replicas_pushed_total", "Replicas that this node added."),
            replicas_retired: registry.counter(
                "replicas_retired_total",
                "Replicas that this node gave up or moved.",
            ),
store_bytes, store_objects, disk_bytes, disk_objects,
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
            levels: LEVELS.map(|level| levels.with_label_values(&[level])),
            copies: ["root", "tree", "edge"].map(|at| copies.with_label_values(&[at])),
            confirmed_purges: Each::new(|kind| purges.with_label_values(&[kind, "confirmed"])),
            unconfirmed_purges: Each::new(|kind| purges.with_label_values(&[kind, "unconfirmed"])),
            purge_duration: registry.histogram(
                "purge_duration_seconds",
                "Time until every member confirmed a purge, or was given up on.",
                LATENCY_BUCKETS,
            ),
            tree: Tree::new(degree, u32::MAX),
        }
    }

    pub fn count_client(&self, report: &Report, status: StatusCode, took: Duration) {
        self.clients[report.outcome()].inc();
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

    pub fn count_purge(&self, kind: InvalidationKind, purged: &Purged, took: Duration) {
        if purged.unconfirmed.is_empty() {
            self.confirmed_purges[kind].inc();
        } else {
            self.unconfirmed_purges[kind].inc();
        }
        self.purge_duration.observe(took.as_secs_f64());
    }

    pub fn peer_bytes(&self, same_zone: bool) -> &IntCounter {
        &self.peer_bytes[usize::from(!same_zone)]
    }

    pub fn count_level(&self, rank: Rank) {
        if let Some(position) = rank.position() {
            self.levels[(self.tree.level(position) as usize).min(LEVELS.len() - 1)].inc();
        }
    }

    pub fn count_copy(&self, rank: Rank) {
        let [root, tree, edge] = &self.copies;
        match rank {
            Rank::ROOT | Rank::ZONE_ROOT => root.inc(),
            Rank::EDGE => edge.inc(),
            _ => tree.inc(),
        }
    }
}
