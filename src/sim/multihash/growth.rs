//! How many replicas one hot file gets: section 5.1, and section 3.1 of the conference paper.

use std::time::Duration;

use super::query_path::QueryPath;
use super::replication::{Counted, Multihash, Replication, Retiring, THRESHOLD, history};
use crate::routing::multihash::Thresholds;
use crate::sim::options::within;
use crate::sim::report::Scale::{Linear, Log};
use crate::sim::report::{Chart, Mean, Report};
use crate::sim::{Lab, Random};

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
    #[arg(long, default_value_t = 50, value_parser = within(1..=10_000u32))]
    runs: u32,
    /// The rate below which replicas retire, where they do, as a part of the threshold
    #[arg(long, default_value_t = 0.25, value_parser = within(0.0..=1.0))]
    retire_below: f64,
}

pub(super) fn run(options: &Options, lab: &mut Lab, report: &mut Report) {
    beside_query_path(options, &mut lab.rng, report);
    by_interval(options.runs, &mut lab.rng, report);
    lab.progress.inc(1);
}

/// Makes a scheme for a new run.
type Start<'a> = &'a dyn Fn(&mut Random) -> Box<dyn Replication>;

fn beside_query_path(options: &Options, rng: &mut Random, report: &mut Report) {
    let mut chart = Chart::new(
        "One hot file",
        Linear("measurement intervals"),
        Linear("replicas"),
    );
    let thresholds = Thresholds::new(THRESHOLD, options.retire_below * THRESHOLD, INTERVAL);
    let multihash = |retiring| Box::new(Multihash::new(thresholds, retiring));
    let query_path = |region, rng: &mut Random| {
        Box::new(QueryPath::new(options.network, region, thresholds, rng))
    };
    let schemes: [(&str, Option<f64>, Start); 5] = [
        ("multihash", Some(66.0), &|_| multihash(Retiring::Never)),
        ("query path, localised", Some(277.0), &|rng| {
            query_path(options.region, rng)
        }),
        ("query path, uniform", None, &|rng| query_path(1.0, rng)),
        ("multihash, any retires", None, &|_| {
            multihash(Retiring::Any)
        }),
        ("multihash, last retires", None, &|_| {
            multihash(Retiring::Last)
        }),
    ];
    let end = options.intervals as usize;
    for (name, paper, start) in schemes {
        let (mut runs, mut stable) = (Vec::new(), Vec::new());
        for _ in 0..options.runs {
            let history = history(start(rng), options.demand, INTERVAL, rng);
            let (counts, stable_at) = until_stable(history, end);
            stable.push([counts[stable_at], stable_at as f64]);
            runs.push(counts.into_iter().take(end + 1));
        }
        let (counts, stable) = (Mean::of_each(runs), Mean::of_each(stable));
        for interval in (0..=end).step_by(end.div_ceil(40)) {
            chart.add_mean(name, interval as f64, counts[interval]);
        }
        report.mean_row(
            format!("replicas of one hot file: {name}"),
            paper,
            stable[0],
        );
        report.mean_row(format!("intervals until stable: {name}"), None, stable[1]);
        report.mean_row(
            format!("replicas after {end} intervals: {name}"),
            None,
            counts[end],
        );
    }
    report.charts.push(chart);
}

/// Follows a history for at least `intervals`, and until it is stable. Returns it, and that time.
///
/// The paper counts replicas once their number is stable, when no server is overloaded. That is
/// taken to be after the last interval of unbroken growth.
fn until_stable(history: impl Iterator<Item = f64>, intervals: usize) -> (Vec<f64>, usize) {
    let (mut counts, mut stable_at) = (Vec::new(), None);
    for count in history {
        if counts.last().is_some_and(|&last| count <= last) {
            stable_at.get_or_insert(counts.len() - 1);
        }
        counts.push(count);
        if let Some(stable_at) = stable_at.filter(|_| counts.len() > intervals) {
            return (counts, stable_at);
        }
    }
    unreachable!("a history has no end")
}

/// The conference paper's experiment: a shorter interval measures with more noise, and so pushes
/// more replicas. It shows one run of each interval, of a length that its text does not give.
fn by_interval(runs: u32, rng: &mut Random, report: &mut Report) {
    const DEMAND: f64 = 2.5;
    const SECONDS: [u32; 3] = [120, 600, 3_600];
    let mut chart = Chart::new(
        format!("Growth at {DEMAND} times the threshold"),
        Log("seconds"),
        Linear("replicas"),
    );
    for (seconds, paper) in [(60, [Some(4.0); 3]), (10, [None, Some(8.0), Some(8.0)])] {
        let interval = Duration::from_secs(seconds.into());
        let thresholds = Thresholds::new(THRESHOLD, 0.0, interval);
        let schemes: [(&str, _, Start); 2] = [
            ("counted", paper, &|_| Box::new(Counted::new(interval))),
            ("smoothed", [None; 3], &|_| {
                Box::new(Multihash::new(thresholds, Retiring::Never))
            }),
        ];
        for (measure, paper, start) in schemes {
            let name = format!("{measure} over {seconds} s");
            let intervals = SECONDS[2] / seconds;
            let counts = Mean::of_each((0..runs).map(|_| {
                let history = history(start(rng), DEMAND, interval, rng);
                history.take(intervals as usize + 1).collect::<Vec<_>>()
            }));
            let doublings = (0..=intervals.ilog2()).map(|bits| 1 << bits);
            for nth in doublings.chain([intervals]) {
                chart.add_mean(&name, nth * seconds, counts[nth as usize]);
            }
            for (time, paper) in SECONDS.into_iter().zip(paper) {
                let count = counts[(time / seconds) as usize];
                report.mean_row(format!("replicas after {time} s, {name}"), paper, count);
            }
        }
    }
    report.charts.push(chart);
}
