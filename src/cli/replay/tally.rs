//! What a replay has seen so far.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::Serialize;

use super::latency::Latencies;
use crate::access_log::{Request, Skip};
use crate::cli::client::{Answer, Failure};
use crate::cli::trail::{Source, Trail};

/// Node names come from responses, so their number needs a bound.
const MAX_NODES: usize = 4096;

#[derive(Default)]
pub(super) struct Tally {
    pub lines: u64,
    pub skipped: BTreeMap<Skip, Skipped>,
    /// Requests that have ended, well or badly.
    pub requests: u64,
    pub failures: BTreeMap<String, u64>,
    pub statuses: BTreeMap<u16, u64>,
    pub bytes: u64,
    pub latencies: Latencies,
    /// Answers with a trail; the counts below are of these.
    pub traced: u64,
    pub hits: u64,
    pub collapsed: u64,
    pub origin_fetches: u64,
    pub peer_hops: u64,
    pub nodes: BTreeMap<String, Load>,
}

#[derive(Serialize)]
pub(super) struct Skipped {
    pub lines: u64,
    pub first_line: u64,
}

#[derive(Default, Serialize)]
pub(super) struct Load {
    pub client_requests: u64,
    pub peer_requests: u64,
    pub origin_fetches: u64,
}

impl Tally {
    /// Counts a line of the log, and passes on its request.
    pub(super) fn line(&mut self, line: Result<Request, Skip>) -> Option<Request> {
        self.lines += 1;
        let first = Skipped {
            lines: 0,
            first_line: self.lines,
        };
        line.map_err(|why| self.skipped.entry(why).or_insert(first).lines += 1)
            .ok()
    }

    pub(super) fn request(&mut self, outcome: Result<Answer, Failure>, latency: Duration) {
        self.requests += 1;
        let answer = match outcome {
            Ok(answer) => answer,
            Err(failure) => return self.fail(failure.to_string()),
        };
        if answer.status.is_server_error() {
            self.fail(format!("status {}", answer.status.as_u16()));
        }
        *self.statuses.entry(answer.status.as_u16()).or_default() += 1;
        self.bytes += answer.bytes;
        self.latencies.record(latency);
        if let Some(trail) = Trail::read(&answer.headers) {
            self.trail(trail);
        }
    }

    pub(super) fn failed(&self) -> u64 {
        self.failures.values().sum()
    }

    fn fail(&mut self, why: String) {
        *self.failures.entry(why).or_default() += 1;
    }

    fn trail(&mut self, Trail { nodes, source }: Trail) {
        let hops = nodes.len() - 1;
        self.traced += 1;
        self.peer_hops += hops as u64;
        match source {
            Source::Copy => self.hits += 1,
            Source::Flight => self.collapsed += 1,
            Source::Origin => self.origin_fetches += 1,
            Source::Node => {}
        }
        for (hop, name) in nodes.into_iter().enumerate() {
            if self.nodes.len() < MAX_NODES || self.nodes.contains_key(&name) {
                let load = self.nodes.entry(name).or_default();
                load.client_requests += u64::from(hop == 0);
                load.peer_requests += u64::from(hop > 0);
                load.origin_fetches += u64::from(hop == hops && source == Source::Origin);
            }
        }
    }
}
