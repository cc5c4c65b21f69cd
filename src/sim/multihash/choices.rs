//! Section 5.2: the load of whole nodes under many files, with one choice and with two.

use rand::RngExt;

use super::{HASH_FUNCTIONS, end_of_prefix, search};
use crate::placement::{Placement, Scheme};
use crate::routing::multihash::{Replicas, less_loaded};
use crate::sim::options::within;
use crate::sim::report::Scale::Linear;
use crate::sim::report::{Chart, Mean, Report};
use crate::sim::{Lab, Random, equal_members, greatest, mean, zipf};

#[derive(Debug, clap::Args)]
#[group(id = "choices")]
#[command(next_help_heading = "Many files")]
pub(super) struct Options {
    /// The nodes of the cluster
    #[arg(long, default_value_t = 1_000, value_parser = within(1..=10_000usize))]
    nodes: usize,
    /// The files, which each start on one node
    #[arg(long, default_value_t = 10_000, value_parser = within(1..=1_000_000u32))]
    files: u32,
    /// The requests for all files
    #[arg(long, default_value_t = 2_700_000, value_parser = within(1..=1_000_000_000u32))]
    requests: u32,
    /// The exponent of the files' popularity
    #[arg(long, default_value_t = 0.271, value_parser = within(0.0..=10.0))]
    zipf: f64,
    /// A replica pushes another each time that it has served this many requests
    #[arg(long, default_value_t = 100, value_parser = within(1..=u32::MAX))]
    push_after: u32,
    /// The requests above which a node counts as overloaded
    #[arg(long, default_value_t = 3_000)]
    overload: u32,
    /// The runs with many files to take the mean of
    #[arg(long, default_value_t = 5, value_parser = within(1..=10_000u32))]
    file_runs: u32,
}

pub(super) fn run(options: &Options, lab: &mut Lab, report: &mut Report) {
    let mut chart = Chart::new(
        "Many files",
        Linear("% of nodes, from least to most loaded"),
        Linear("requests served"),
    );
    let fair = f64::from(options.requests) / options.nodes as f64;
    for (choices, name, paper) in [(1, "one choice", 25.4), (2, "two choices", 0.3)] {
        let runs: Vec<Outcome> = (0..options.file_runs)
            .map(|_| serve_files(options, choices, lab))
            .collect();
        let over_runs =
            |figure: &dyn Fn(&Outcome) -> f64| runs.iter().map(figure).collect::<Mean>();
        let overloaded = |&load: &u32| f64::from(load > options.overload);
        report.mean_row(
            format!("% of nodes over {} requests, {name}", options.overload),
            paper,
            over_runs(&|run| 100.0 * mean(run.loads.iter().map(overloaded))),
        );
        report.mean_row(
            format!("files on a node, {name}"),
            35.0,
            over_runs(&|run| run.copies as f64 / options.nodes as f64),
        );
        report.mean_row(
            format!("busiest node over the mean, {name}"),
            None,
            over_runs(&|run| greatest(&run.loads) / fair),
        );
        for percent in (0..=100u32).step_by(2) {
            let rank = (options.nodes - 1) * percent as usize / 100;
            chart.add_mean(name, percent, over_runs(&|run| run.loads[rank].into()));
        }
    }
    report.charts.push(chart);
    lab.progress.inc(1);
}

struct Outcome {
    /// The requests that each node served, in ascending order.
    loads: Vec<u32>,
    copies: usize,
}

fn serve_files(options: &Options, choices: u32, lab: &mut Lab) -> Outcome {
    let seed = lab.seed();
    let placement = Placement::new(Scheme::Ring, seed, &equal_members(options.nodes));
    let popularity = zipf(options.files, options.zipf);
    let file = |id: u32| File {
        replicas: Replicas::new(
            &placement,
            seed.hash(&id.to_le_bytes()),
            HASH_FUNCTIONS,
            |_| false,
        ),
        served: vec![Some(0)],
    };
    let mut files: Vec<File> = (0..options.files).map(file).collect();
    let mut loads = vec![0; options.nodes];
    for _ in 0..options.requests {
        let file = &mut files[lab.rng.sample(&popularity)];
        if file
            .serve(choices, &mut loads, &mut lab.rng)
            .is_multiple_of(options.push_after)
        {
            file.push(choices, &loads);
        }
    }
    loads.sort_unstable();
    let copies = files.iter().flat_map(|file| file.served.iter().flatten());
    Outcome {
        loads,
        copies: copies.count(),
    }
}

struct File {
    replicas: Replicas,
    /// By index: the requests that each replica in use has served.
    served: Vec<Option<u32>>,
}

impl File {
    fn served(&self, index: u32) -> Option<u32> {
        *self.served.get(index as usize)?
    }

    /// Returns how many requests the chosen replica has now served.
    fn serve(&mut self, choices: u32, loads: &mut [u32], rng: &mut Random) -> u32 {
        let candidates = self.replicas.families(choices).filter_map(|family| {
            let index = search(family, rng, |index| self.served(index).is_some()).found()?;
            Some((index as usize, self.served(index)?.into()))
        });
        let index = less_loaded(candidates).unwrap_or(0);
        loads[self.replicas.nodes()[index]] += 1;
        let served = self.served[index].get_or_insert(0);
        *served += 1;
        *served
    }

    fn push(&mut self, choices: u32, loads: &[u32]) {
        let candidates = self.replicas.families(choices).filter_map(|family| {
            let index = end_of_prefix(family, |index| self.served(index).is_some())? as usize;
            Some((index, loads[self.replicas.nodes()[index]].into()))
        });
        if let Some(index) = less_loaded(candidates) {
            self.served.resize(self.served.len().max(index + 1), None);
            self.served[index] = Some(0);
        }
    }
}
