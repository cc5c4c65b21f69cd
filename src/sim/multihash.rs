//! The figures of Xia et al.: searching and compaction here, and each simulation in its file.
//!
//! Section numbers are the journal paper's, unless the conference paper is named.

mod choices;
mod growth;
mod query_path;
mod replication;

use rand::RngExt;

use super::options::within;
use super::report::Scale::{Linear, Log};
use super::report::{Chart, Mean, Report};
use super::{Lab, Random};
use crate::routing::multihash::{EndSearch, Family, Search};

/// m in the paper's own simulations.
pub(super) const HASH_FUNCTIONS: u32 = 128;
/// The paper's mean times to compact k of 10,000 indices.
const COMPACTION_TIMES: [(u32, f64); 2] = [(10, 28.27), (100, 177.12)];
/// Its third lies on the line through those two, and was not measured (conference paper, 4.4).
const EXTRAPOLATED_TIME: (u32, f64) = (1_000, 1_665.62);

#[derive(Debug, clap::Args)]
pub(crate) struct Options {
    /// m: the indices to search and to compact
    #[arg(long, default_value_t = 10_000, value_parser = within(2..=10_000_000u32))]
    indices: u32,
    /// k: the numbers of replicas to search and to compact
    #[arg(long, value_delimiter = ',', default_value = "1,10,100,1000", value_parser = within(1..=10_000u32))]
    replicas: Vec<u32>,
    /// The searches for each k
    #[arg(long, default_value_t = 100_000, value_parser = within(1..=100_000_000u32))]
    searches: u32,
    /// The compactions for each k
    #[arg(long, default_value_t = 400, value_parser = within(1..=1_000_000u32))]
    compactions: u32,
    #[command(flatten)]
    growth: growth::Options,
    #[command(flatten)]
    choices: choices::Options,
}

pub(crate) fn run(options: &Options, lab: &mut Lab) -> Report {
    let mut report = Report::default();
    lab.progress.set_length(options.replicas.len() as u64 + 3);
    searching(options, lab, &mut report);
    compaction(options, lab, &mut report);
    growth::run(&options.growth, lab, &mut report);
    choices::run(&options.choices, lab, &mut report);
    report
}

/// Drives a search to its end, one probe at a time.
pub(super) fn search(
    family: Family,
    rng: &mut Random,
    mut holds: impl FnMut(u32) -> bool,
) -> Search {
    let mut search = Search::new(family, 1);
    while let Some(&index) = search.probes(rng).first() {
        search.report(index, holds(index));
    }
    search
}

/// The first free index of a family.
pub(super) fn end_of_prefix(family: Family, mut holds: impl FnMut(u32) -> bool) -> Option<u32> {
    let mut end = EndSearch::new(family);
    while let Some(index) = end.probe() {
        end.report(index, holds(index));
    }
    end.first_free()
}

impl Options {
    fn replicas(&self) -> impl Iterator<Item = u32> {
        self.replicas.iter().map(|&k| k.min(self.indices))
    }
}

fn searching(options: &Options, lab: &mut Lab, report: &mut Report) {
    let m = options.indices;
    let mut chart = Chart::new(
        format!("Searching {m} indices"),
        Log("replicas k"),
        Linear("mean"),
    );
    for k in options.replicas() {
        let means = Mean::of_each((0..options.searches).map(|_| {
            let mut probes = 0.0;
            let holds = |index| {
                probes += 1.0;
                index < k
            };
            let steps = search(Family::whole(m), &mut lab.rng, holds).steps();
            [steps.into(), probes]
        }));
        let (steps, probes) = (means[0], means[1]);
        let theory = 1.0 + (k..m).map(|i| f64::from(i).recip()).sum::<f64>();
        report.mean_row(format!("search steps, k = {k}"), theory, steps);
        report.mean_row(format!("probes sent, k = {k}"), None, probes);
        chart.add("1 + 1/k + ... + 1/(m-1)", k, theory);
        chart.add_mean("steps", k, steps);
        chart.add_mean("probes sent", k, probes);
    }
    report.charts.push(chart);
    lab.progress.inc(1);
}

fn compaction(options: &Options, lab: &mut Lab, report: &mut Report) {
    let m = options.indices;
    let mut chart = Chart::new(
        format!("Compacting {m} indices"),
        Log("replicas k"),
        Log("mean time"),
    );
    for k in options.replicas() {
        let applies = |(of, time): (u32, f64)| ((of, 10_000) == (k, m)).then_some(time);
        let paper = COMPACTION_TIMES.into_iter().find_map(applies);
        let [uniform, _] = [(0.0, paper), (0.5, None)].map(|(p, paper)| {
            let times = (0..options.compactions).map(|_| time_to_compact(m, k, p, &mut lab.rng));
            let time: Mean = times.collect();
            report.mean_row(format!("time of compact({p}), k = {k}"), paper, time);
            chart.add_mean(&format!("compact({p})"), k, time);
            time
        });
        if let Some(time) = paper {
            chart.add("paper, compact(0)", k, time);
        }
        if let Some(time) = applies(EXTRAPOLATED_TIME) {
            let figure = format!("time of compact(0), k = {k} (paper extrapolates)");
            report.mean_row(figure, time, uniform);
            chart.add("paper, extrapolated", k, time);
        }
        lab.progress.inc(1);
    }
    report.charts.push(chart);
}

/// From the last k indices to the first k. Each replica tries once a unit of time, on average.
fn time_to_compact(m: u32, k: u32, p: f64, rng: &mut Random) -> f64 {
    let mut replicas: Vec<u32> = (m - k..m).collect();
    let mut held: Vec<bool> = (0..m).map(|index| index >= m - k).collect();
    let mut outside = replicas.iter().filter(|&&index| index >= k).count();
    let mut tries = 0.0;
    while outside > 0 {
        tries += 1.0;
        let index = &mut replicas[rng.random_range(0..k) as usize];
        let lower = Family::whole(m).compact(*index, p, rng);
        if let Some(free) = lower.filter(|&lower| !held[lower as usize]) {
            held.swap(*index as usize, free as usize);
            outside -= usize::from(*index >= k && free < k);
            *index = free;
        }
    }
    tries / f64::from(k)
}
