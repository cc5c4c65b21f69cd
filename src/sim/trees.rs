//! Random trees beside other designs, under the request patterns of Lewin's thesis, section 3.4.

use bytesize::ByteSize;

use super::cluster::{Design, Tally, Views};
use super::options::{Shape, within};
use super::report::Scale::Log;
use super::report::{Chart, Report, Table};
use super::workload::{Bench, COLUMNS, Pattern, Workload, columns};
use super::{Lab, greatest};
use crate::metrics::Label;
use crate::routing::SMALL_BODY;

/// How far above the mean bounded-load hashing lets a node go.
const LOAD_FACTOR: f64 = 1.25;

#[derive(Debug, clap::Args)]
pub(crate) struct Options {
    /// The sizes of cluster
    #[arg(long, value_delimiter = ',', default_value = "8,64,1024,10000", value_parser = within(2..=50_000usize))]
    nodes: Vec<usize>,
    #[command(flatten)]
    workload: Workload,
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

pub(crate) fn run(options: &Options, lab: &mut Lab) -> Report {
    let (workload, whole) = (options.workload, &Views::default());
    let sweep = options.sweep_nodes * (options.degrees.len() * options.thresholds.len() * 2 + 1);
    let limit = (LOAD_FACTOR * workload.requests as f64).ceil() as u32;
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
        let bench = Bench::new(workload, nodes, nodes, lab);
        for (pattern, loads) in Pattern::all().zip(&mut loads) {
            let requests = bench.requests(pattern, &Vec::from_iter(0..nodes), &mut lab.rng);
            let mut table = Table::new(format!("{}, {nodes} nodes", pattern.as_str()), COLUMNS);
            for design in designs {
                let tally = bench.run((design, workload.shape), whole, &requests, lab);
                table.add(design.name(), columns(&tally));
                let (name, x) = (design.name(), nodes as f64);
                loads.add(name, x, greatest(&tally.bodies));
                match pattern {
                    Pattern::Hot => fetches.add(name, x, tally.origin_fetches.into()),
                    Pattern::Distinct => hops.add(name, x, tally.hops_per_request()),
                    Pattern::Warm | Pattern::Zipf => {}
                }
                if design == Design::Thesis {
                    hold_against_thesis(workload, pattern, &tally, &mut report);
                }
            }
            report.tables.push(table);
        }
    }
    report
        .charts
        .extend(loads.into_iter().chain([hops, fetches]));
    vary_shape(options, lab, &mut report);
    shrink_the_hot_page(options, lab, &mut report);
    report
}

fn vary_shape(options: &Options, lab: &mut Lab, report: &mut Report) {
    let (nodes, whole) = (options.sweep_nodes, &Views::default());
    let bench = Bench::new(options.workload, nodes, nodes, lab);
    for pattern in [Pattern::Hot, Pattern::Zipf] {
        let requests = bench.requests(pattern, &Vec::from_iter(0..nodes), &mut lab.rng);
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
                    ..options.workload.shape
                };
                let tally = bench.run((Design::Adaptive, shape), whole, &requests, lab);
                table.add(format!("d = {degree}, q = {threshold}"), columns(&tally));
                chart.add(&format!("q = {threshold}"), degree, greatest(&tally.bodies));
            }
        }
        report.tables.push(table);
        report.charts.push(chart);
    }
}

/// The largest body that a root sends along when it refers an edge.
fn shrink_the_hot_page(options: &Options, lab: &mut Lab, report: &mut Report) {
    let (nodes, mut workload) = (options.sweep_nodes, options.workload);
    workload.size = ByteSize(SMALL_BODY);
    let bench = Bench::new(workload, nodes, nodes, lab);
    let requests = bench.requests(Pattern::Hot, &Vec::from_iter(0..nodes), &mut lab.rng);
    let design = (Design::Adaptive, workload.shape);
    let tally = bench.run(design, &Views::default(), &requests, lab);
    let mut table = Table::new(format!("One hot page of 16 KiB, {nodes} nodes"), COLUMNS);
    table.add(Design::Adaptive.name(), columns(&tally));
    report.tables.push(table);
}

/// The thesis's bounds hide constants, so these are their leading terms.
fn hold_against_thesis(workload: Workload, pattern: Pattern, tally: &Tally, report: &mut Report) {
    let nodes = tally.asked.len() as f64;
    let Shape {
        degree, threshold, ..
    } = workload.shape;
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
            let bound = 2.0 * workload.requests as f64 * nodes.log(d);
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
