//! Section 5.1: how many replicas one hot file needs, beside caching along Tapestry's query paths.

use std::cmp::Reverse;
use std::time::Duration;

use rand::RngExt;
use rand::seq::IndexedRandom;

use super::{HASH_FUNCTIONS, end_of_prefix, search};
use crate::routing::multihash::{Family, Meter, Thresholds, Verdict};
use crate::sim::options::within;
use crate::sim::report::Scale::Linear;
use crate::sim::report::{Chart, Report};
use crate::sim::{Lab, Random, mean};

/// The paper's measurement interval, with a second as its unit of time.
const INTERVAL: Duration = Duration::from_secs(10);

#[derive(Debug, clap::Args)]
#[group(id = "growth")]
#[command(next_help_heading = "One hot file")]
pub(super) struct Options {
    /// The nodes of the Tapestry network
    #[arg(long, default_value_t = 4_096, value_parser = within(2..=20_000usize))]
    network: usize,
    /// The file's request rate, as a multiple of the threshold
    #[arg(long, default_value_t = 40.0, value_parser = within(0.1..=1_000.0))]
    demand: f64,
    /// The part of the map's area that localised requests come from
    #[arg(long, default_value_t = 0.25, value_parser = within(0.001..=1.0))]
    region: f64,
    /// The measurement intervals to run for
    #[arg(long, default_value_t = 200, value_parser = within(1..=100_000u32))]
    intervals: u32,
    /// The runs to take the mean of
    #[arg(long, default_value_t = 10, value_parser = within(1..=10_000u32))]
    runs: u32,
}

pub(super) fn run(options: &Options, lab: &mut Lab, report: &mut Report) {
    let mut chart = Chart::new(
        "One hot file",
        Linear("measurement intervals"),
        Linear("replicas"),
    );
    let rng = &mut lab.rng;
    let mut record = |name: &str, paper: Option<f64>, run: &mut dyn FnMut() -> Vec<usize>| {
        let runs: Vec<_> = (0..options.runs).map(|_| run()).collect();
        let after = |interval: u32| mean(runs.iter().map(|run| run[interval as usize] as f64));
        for interval in (0..=options.intervals).step_by(options.intervals.div_ceil(40) as usize) {
            chart.add(name, interval, after(interval));
        }
        report.row(
            format!("replicas of one hot file: {name}"),
            paper,
            after(options.intervals),
        );
    };
    record("multihash", Some(66.0), &mut || {
        history(
            options,
            &mut Multihash {
                meters: vec![meter(Duration::ZERO)],
            },
            rng,
        )
    });
    for (name, region, paper) in [
        ("query path, localised", options.region, Some(277.0)),
        ("query path, uniform", 1.0, None),
    ] {
        record(name, paper, &mut || {
            history(
                options,
                &mut QueryPath::new(options.network, region, rng),
                rng,
            )
        });
    }
    report.charts.push(chart);
    lab.progress.inc(1);
}

trait Replication {
    fn request(&mut self, now: Duration, rng: &mut Random);
    /// Replicates at the end of an interval, and returns the number of replicas.
    fn review(&mut self, now: Duration) -> usize;
}

/// The replicas at the start and after each interval, under Poisson requests.
fn history(options: &Options, scheme: &mut impl Replication, rng: &mut Random) -> Vec<usize> {
    let mut next = Duration::ZERO;
    let intervals = (1..=options.intervals).map(|interval| {
        while next < INTERVAL * interval {
            scheme.request(next, rng);
            next += Duration::from_secs_f64(-(1.0 - rng.random::<f64>()).ln() / options.demand);
        }
        scheme.review(INTERVAL * interval)
    });
    std::iter::once(1).chain(intervals).collect()
}

/// The paper's threshold is one request a unit of time, and its replicas never retire.
fn meter(now: Duration) -> Meter {
    Meter::new(Thresholds::new(1.0, 0.0, INTERVAL), now)
}

/// Where requests come from makes no difference to it.
struct Multihash {
    meters: Vec<Meter>,
}

impl Multihash {
    fn holds(&self, index: u32) -> bool {
        (index as usize) < self.meters.len()
    }
}

impl Replication for Multihash {
    fn request(&mut self, now: Duration, rng: &mut Random) {
        let search = search(Family::whole(HASH_FUNCTIONS), rng, |index| {
            self.holds(index)
        });
        self.meters[search.found().unwrap_or(0) as usize].record(now);
    }

    fn review(&mut self, now: Duration) -> usize {
        for index in 0..self.meters.len() {
            if self.meters[index].review(now) == Verdict::Push
                && end_of_prefix(Family::whole(HASH_FUNCTIONS), |index| self.holds(index)).is_some()
            {
                self.meters.push(meter(now));
            }
        }
        self.meters.len()
    }
}

/// The paper's CQP-push, for a file whose root is node 0.
struct QueryPath {
    /// The next hop towards the root: the nearest node that shares more digits of its id.
    parents: Vec<usize>,
    clients: Vec<usize>,
    holds: Vec<bool>,
    meters: Vec<Meter>,
    /// The requests that each node has sent its parent in this interval.
    sent: Vec<u32>,
}

impl QueryPath {
    fn new(nodes: usize, region: f64, rng: &mut Random) -> Self {
        let places: Vec<(f64, f64)> = (0..nodes).map(|_| rng.random()).collect();
        // How many of its eight hexadecimal digits a random id shares with the root's.
        let mut shared: Vec<u32> = (0..nodes)
            .map(|_| rng.random::<u32>().leading_zeros() / 4)
            .collect();
        shared[0] = u32::MAX;
        let distance =
            |a: usize, b: usize| (places[a].0 - places[b].0).hypot(places[a].1 - places[b].1);
        let parent = |node: usize| {
            let closer = (0..nodes).filter(|&other| shared[other] > shared[node]);
            closer
                .min_by(|&a, &b| distance(node, a).total_cmp(&distance(node, b)))
                .unwrap_or(0)
        };
        let side = |node: usize| places[node].0.max(places[node].1);
        let mut clients: Vec<usize> = (0..nodes).collect();
        clients.sort_by(|&a, &b| side(a).total_cmp(&side(b)));
        clients.truncate((region * nodes as f64).ceil() as usize);
        Self {
            parents: (0..nodes).map(parent).collect(),
            clients,
            holds: (0..nodes).map(|node| node == 0).collect(),
            meters: vec![meter(Duration::ZERO); nodes],
            sent: vec![0; nodes],
        }
    }
}

impl Replication for QueryPath {
    fn request(&mut self, now: Duration, rng: &mut Random) {
        let mut node = *self.clients.choose(rng).expect("a region has a node");
        self.meters[node].record(now);
        while !self.holds[node] {
            self.sent[node] += 1;
            node = self.parents[node];
            self.meters[node].record(now);
        }
    }

    fn review(&mut self, now: Duration) -> usize {
        let nodes = 0..self.holds.len();
        let mut copies = Vec::new();
        for node in nodes.clone() {
            if self.meters[node].review(now) != Verdict::Push {
                continue;
            }
            if self.holds[node] {
                let senders = nodes
                    .clone()
                    .filter(|&child| self.parents[child] == node && self.sent[child] > 0);
                copies.extend(senders.min_by_key(|&child| Reverse(self.sent[child])));
            } else {
                copies.push(node);
            }
        }
        for node in copies {
            self.holds[node] = true;
        }
        self.sent.fill(0);
        self.holds.iter().filter(|&&holds| holds).count()
    }
}
