//! The end of a replay, for people and for scripts.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::Serialize;

use super::tally::{Load, Skipped, Tally};
use crate::access_log::Skip;
use crate::admin::api::LoadReport;
use crate::cli::output::{self, count, counted, size};
use crate::text::printable;

/// Field names are the keys of `--json`.
#[derive(Serialize)]
pub(super) struct Report<'a> {
    lines: u64,
    skipped: &'a BTreeMap<Skip, Skipped>,
    requests: u64,
    failed: u64,
    failures: &'a BTreeMap<String, u64>,
    statuses: &'a BTreeMap<u16, u64>,
    bytes: u64,
    seconds: f64,
    latency_ms: Option<Percentiles>,
    hits: u64,
    collapsed: u64,
    origin_fetches: u64,
    without_cache_status: u64,
    hit_ratio: Option<f64>,
    peer_hops_per_request: Option<f64>,
    nodes: &'a BTreeMap<String, Load>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cluster: Option<LoadReport>,
}

#[derive(Serialize)]
struct Percentiles {
    p50: f64,
    p90: f64,
    p99: f64,
    max: f64,
}

impl<'a> Report<'a> {
    pub(super) fn new(tally: &'a Tally, elapsed: Duration) -> Self {
        let mean = |total: u64| (tally.traced > 0).then(|| total as f64 / tally.traced as f64);
        let latency_ms = match [50, 90, 99, 100].map(|percent| tally.latencies.percentile(percent))
        {
            [Some(p50), Some(p90), Some(p99), Some(max)] => {
                Some(Percentiles { p50, p90, p99, max })
            }
            _ => None,
        };
        Self {
            lines: tally.lines,
            skipped: &tally.skipped,
            requests: tally.requests,
            failed: tally.failed(),
            failures: &tally.failures,
            statuses: &tally.statuses,
            bytes: tally.bytes,
            seconds: elapsed.as_secs_f64(),
            latency_ms,
            hits: tally.hits,
            collapsed: tally.collapsed,
            origin_fetches: tally.origin_fetches,
            without_cache_status: tally.statuses.values().sum::<u64>() - tally.traced,
            hit_ratio: mean(tally.hits + tally.collapsed),
            peer_hops_per_request: mean(tally.peer_hops),
            nodes: &tally.nodes,
            cluster: None,
        }
    }

    pub(super) fn describe(&self) -> String {
        let facts: Vec<_> = self
            .facts()
            .iter()
            .flat_map(|(label, values)| {
                let labels = std::iter::once(*label).chain(std::iter::repeat(""));
                labels
                    .zip(values)
                    .map(|(label, value)| format!("{label:<16}{value}"))
            })
            .collect();
        let mut parts = vec![facts.join("\n")];
        if !self.nodes.is_empty() {
            let rows = self.nodes.iter().map(|(name, load)| {
                vec![
                    name.clone(),
                    count(load.client_requests),
                    count(load.peer_requests),
                    count(load.origin_fetches),
                ]
            });
            parts.push(output::table(
                &["NODE", "FROM CLIENTS", "FROM PEERS", "TO ORIGIN"],
                1,
                rows,
            ));
        }
        parts.extend(self.cluster.as_ref().map(counters));
        parts.join("\n\n")
    }

    /// Labels, each with its lines. One without lines is not shown.
    fn facts(&self) -> Vec<(&'static str, Vec<String>)> {
        let rate = self.requests as f64 / self.seconds;
        let requests = format!(
            "{} in {:.1} s ({} a second, {})",
            count(self.requests),
            self.seconds,
            count(rate as u64),
            size(self.bytes)
        );
        let failures = self
            .failures
            .iter()
            .map(|(why, times)| format!("{}: {why}", count(*times)));
        let statuses = self
            .statuses
            .iter()
            .map(|(status, times)| format!("{} × {status}", count(*times)));
        let statuses = statuses.reduce(|all, next| format!("{all}, {next}"));
        let hit_ratio = self.hit_ratio.map(|ratio| {
            format!(
                "{:.1}% ({} from a copy, {} shared another request's fetch)",
                ratio * 100.0,
                count(self.hits),
                count(self.collapsed)
            )
        });
        let fetches = self.hit_ratio.map(|_| count(self.origin_fetches));
        let hops = self
            .peer_hops_per_request
            .map(|hops| format!("{hops:.2} a request"));
        let untraced = (self.without_cache_status > 0).then(|| {
            format!(
                "{} with no node's Cache-Status",
                counted(self.without_cache_status, "answer", "answers")
            )
        });
        let latency = self
            .latency_ms
            .as_ref()
            .map(|Percentiles { p50, p90, p99, max }| {
                format!("median {p50} ms, p90 {p90} ms, p99 {p99} ms, max {max} ms")
            });
        vec![
            ("requests", vec![requests]),
            ("skipped", skips(self.skipped)),
            ("failed", failures.collect()),
            ("statuses", Vec::from_iter(statuses)),
            ("hit ratio", Vec::from_iter(hit_ratio)),
            ("origin fetches", Vec::from_iter(fetches)),
            ("peer hops", Vec::from_iter(hops)),
            ("unknown source", Vec::from_iter(untraced)),
            ("latency", Vec::from_iter(latency)),
        ]
    }
}

/// The end of the error for a log that gave no request.
pub(super) fn why_nothing(tally: &Tally) -> String {
    match tally.lines {
        0 => ": it is empty".into(),
        _ => format!("; skipped {}", skips(&tally.skipped).join("; ")),
    }
}

fn skips(skipped: &BTreeMap<Skip, Skipped>) -> Vec<String> {
    let describe = |(why, Skipped { lines, first_line }): (&Skip, &Skipped)| {
        format!(
            "{}: {} (first at line {first_line})",
            counted(*lines, "line", "lines"),
            why.describe()
        )
    };
    skipped.iter().map(describe).collect()
}

fn counters(load: &LoadReport) -> String {
    let headings = [
        "NODE",
        "FROM CLIENTS",
        "FROM PEERS",
        "TO ORIGIN",
        "SENT TO CLIENTS",
        "SENT TO PEERS",
    ];
    let rows = load.nodes.iter().map(|node| {
        vec![
            node.name.clone(),
            count(node.client_requests),
            count(node.peer_requests_received),
            count(node.origin_requests),
            size(node.client_bytes),
            size(node.peer_bytes),
        ]
    });
    let mut lines = vec![
        "By the nodes' own counters, other traffic included:".into(),
        output::table(&headings, 1, rows),
    ];
    lines.extend(
        load.unreachable
            .iter()
            .map(|name| format!("{} did not answer", printable(name))),
    );
    lines.join("\n")
}
