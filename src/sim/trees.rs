//! Random trees beside other designs, under the request patterns of Lewin's thesis, section 3.4.

use bytesize::ByteSize;
use rand::RngExt;
use rand::seq::SliceRandom;

use super::cluster::{self, Design, Setup, Tally, Url};
use super::options::{Shape, within};
use super::report::Scale::Log;
use super::report::{Chart, Report, Table};
use super::{Lab, Random, equal_members, greatest, zipf};
use crate::metrics::Label;
use crate::placement::{Placement, Scheme, Seed};

/// How far above the mean bounded-load hashing lets a node go.
const LOAD_FACTOR: f64 = 1.25;
/// Room for the counts that one request leaves along a path, and as much again to spare.
const COUNTER_BYTES_PER_REQUEST: usize = 512;
const COLUMNS: &[&str] = &[
    "busiest: requests",
    "busiest: bodies",
    "origin fetches",
    "hops a request",
    "copies",
];

#[derive(Debug, clap::Args)]
pub(crate) struct Options {
    /// The sizes of cluster
    #[arg(long, value_delimiter = ',', default_value = "8,64,1024,10000", value_parser = within(2..=50_000usize))]
    nodes: Vec<usize>,
    /// Requests for each node, all within one window
    #[arg(long, default_value_t = 32, value_parser = within(1..=10_000usize))]
    requests: usize,
    /// Requests under way at once
    #[arg(long, default_value_t = 1, value_parser = within(1..=usize::MAX))]
    concurrency: usize,
    /// The size of every body
    #[arg(long, default_value = "1MiB")]
    size: ByteSize,
    /// The exponent of the Zipf pattern, which has ten pages for each node
    #[arg(long, default_value_t = 0.9, value_parser = within(0.0..=10.0))]
    zipf: f64,
    #[command(flatten)]
    shape: Shape,
    /// The size of cluster on which to vary d and q
    #[arg(long, default_value_t = 1024, value_parser = within(2..=50_000usize))]
    sweep_nodes: usize,
    /// The values of d to try
    #[arg(long, value_delimiter = ',', default_value = "2,4,8,16", value_parser = within(2..=1024u32))]
    degrees: Vec<u32>,
    /// The values of q to try
    #[arg(long, value_delimiter = ',', default_value = "1,2,4,8", value_parser = within(1..=1_000_000u32))]
    thresholds: Vec<u32>,
}

#[derive(Clone, Copy, PartialEq, strum::IntoStaticStr, strum::VariantArray)]
enum Pattern {
    #[strum(serialize = "One hot page")]
    Hot,
    #[strum(serialize = "All distinct")]
    Distinct,
    /// d²q requests a page: the most that the top of each tree lets through.
    #[strum(serialize = "d²q requests a page")]
    Warm,
    Zipf,
}

pub(crate) fn run(options: &Options, lab: &mut Lab) -> Report {
    let sweep = options.sweep_nodes * options.degrees.len() * options.thresholds.len() * 2;
    let limit = (LOAD_FACTOR * options.requests as f64).ceil() as u32;
    let designs = [
        Design::Ring,
        Design::EdgeCopies,
        Design::BoundedLoad { limit },
        Design::Thesis,
        Design::Leaf,
        Design::Adaptive,
    ];
    let sizes: usize = options.nodes.iter().sum();
    lab.progress
        .set_length((sizes * Pattern::all().count() * designs.len() + sweep) as u64);

    let mut report = Report::default();
    let panel = |pattern: Pattern| {
        Chart::new(
            pattern.as_str(),
            Log("nodes"),
            Log("bodies sent by the busiest node"),
        )
    };
    let mut loads = Pattern::all().map(panel).collect::<Vec<_>>();
    let mut hops = Chart::new("Hops, all distinct", Log("nodes"), Log("hops a request"));
    let mut fetches = Chart::new(
        "The origin, one hot page",
        Log("nodes"),
        Log("origin fetches"),
    );
    for &nodes in &options.nodes {
        let bench = Bench::new(options, nodes, lab);
        for (pattern, loads) in Pattern::all().zip(&mut loads) {
            let requests = bench.requests(pattern, &mut lab.rng);
            let mut table = Table::new(format!("{}, {nodes} nodes", pattern.as_str()), COLUMNS);
            for design in designs {
                let tally = bench.run(design, options.shape, &requests, lab);
                table.add(design.name(), columns(&tally));
                let (name, x) = (design.name(), nodes as f64);
                loads.add(name, x, greatest(&tally.bodies));
                match pattern {
                    Pattern::Hot => fetches.add(name, x, tally.origin_fetches.into()),
                    Pattern::Distinct => hops.add(name, x, tally.hops_per_request()),
                    Pattern::Warm | Pattern::Zipf => {}
                }
                if design == Design::Thesis {
                    bench.hold_against_thesis(pattern, &tally, &mut report);
                }
            }
            report.tables.push(table);
        }
    }
    report
        .charts
        .extend(loads.into_iter().chain([hops, fetches]));
    vary_shape(options, lab, &mut report);
    report
}

fn vary_shape(options: &Options, lab: &mut Lab, report: &mut Report) {
    let bench = Bench::new(options, options.sweep_nodes, lab);
    for pattern in [Pattern::Hot, Pattern::Zipf] {
        let requests = bench.requests(pattern, &mut lab.rng);
        let title = format!(
            "{}, {} nodes, adaptive entry",
            pattern.as_str(),
            options.sweep_nodes
        );
        let mut chart = Chart::new(
            &title,
            Log("degree d"),
            Log("bodies sent by the busiest node"),
        );
        let mut table = Table::new(title, COLUMNS);
        for &degree in &options.degrees {
            for &threshold in &options.thresholds {
                let shape = Shape {
                    degree,
                    threshold,
                    ..options.shape
                };
                let tally = bench.run(Design::Adaptive, shape, &requests, lab);
                table.add(format!("d = {degree}, q = {threshold}"), columns(&tally));
                chart.add(&format!("q = {threshold}"), degree, greatest(&tally.bodies));
            }
        }
        report.tables.push(table);
        report.charts.push(chart);
    }
}

fn columns(tally: &Tally) -> [f64; 5] {
    [
        greatest(&tally.asked),
        greatest(&tally.bodies),
        tally.origin_fetches.into(),
        tally.hops_per_request(),
        tally.copies as f64,
    ]
}

/// One size of cluster.
struct Bench<'a> {
    options: &'a Options,
    seed: Seed,
    placement: Placement,
}

impl<'a> Bench<'a> {
    fn new(options: &'a Options, nodes: usize, lab: &mut Lab) -> Self {
        let seed = lab.seed();
        let placement = Placement::new(Scheme::Ring, seed, &equal_members(nodes));
        Self {
            options,
            seed,
            placement,
        }
    }

    /// In random order, each at a random edge.
    fn requests(&self, pattern: Pattern, rng: &mut Random) -> Vec<(usize, Url)> {
        let Shape {
            degree, threshold, ..
        } = self.options.shape;
        let nodes = self.placement.len();
        let popularity = zipf(10 * nodes as u32, self.options.zipf);
        let request = |nth: u32| {
            let id = match pattern {
                Pattern::Hot => 0,
                Pattern::Distinct => nth,
                Pattern::Warm => nth / (degree * degree) / threshold,
                Pattern::Zipf => rng.sample(&popularity) as u32,
            };
            let (key, size) = (
                self.seed.hash(&id.to_le_bytes()),
                self.options.size.as_u64(),
            );
            (rng.random_range(0..nodes), Url { id, key, size })
        };
        let mut requests: Vec<_> = (0..(nodes * self.options.requests) as u32)
            .map(request)
            .collect();
        requests.shuffle(rng);
        requests
    }

    fn run(&self, design: Design, shape: Shape, requests: &[(usize, Url)], lab: &mut Lab) -> Tally {
        let setup = Setup {
            placement: &self.placement,
            shape,
            memory: u64::MAX,
            counter_memory: COUNTER_BYTES_PER_REQUEST * self.options.requests,
            concurrency: self.options.concurrency,
            rate: f64::INFINITY,
        };
        let tally = cluster::run(setup, design, requests, &mut lab.rng);
        lab.progress.inc(self.placement.len() as u64);
        tally
    }

    /// The thesis's bounds hide constants, so these are their leading terms.
    fn hold_against_thesis(&self, pattern: Pattern, tally: &Tally, report: &mut Report) {
        let nodes = self.placement.len() as f64;
        let Shape {
            degree, threshold, ..
        } = self.options.shape;
        let (d, q) = (f64::from(degree), f64::from(threshold));
        let mut row = |figure: &str, paper: f64, measured| {
            report.row(
                format!("thesis's tree, {nodes} nodes, {figure}"),
                paper,
                measured,
            );
        };
        match pattern {
            Pattern::Hot => row(
                "hot page: origin fetches (at most dq)",
                d * q,
                tally.origin_fetches.into(),
            ),
            Pattern::Distinct => {
                row(
                    "distinct: hops (log_d C)",
                    nodes.log(d),
                    tally.hops_per_request(),
                );
                let bound = 2.0 * self.options.requests as f64 * nodes.log(d);
                row(
                    "distinct: busiest (2ρ log_d C)",
                    bound,
                    greatest(&tally.asked),
                );
            }
            Pattern::Warm => row(
                "d²q a page: copies (R/q)",
                f64::from(tally.requests) / q,
                tally.copies as f64,
            ),
            Pattern::Zipf => {}
        }
    }
}
