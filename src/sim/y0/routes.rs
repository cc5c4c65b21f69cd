//! Sections V-B and V-C: the number of links, and the length of routes over them.

use super::Options;
use super::chord::Tables;
use super::network::{Dht, Network};
use crate::metrics::Label;
use crate::sim::report::Scale::{Linear, Log};
use crate::sim::report::{Chart, Mean, Report, Table};
use crate::sim::{Lab, mean};

/// The paper fits its route lengths to clusters of 1,024 nodes or more: the five largest sizes.
const SIZES_FITTED: usize = 5;

#[derive(Clone, Copy, PartialEq, strum::IntoStaticStr, strum::VariantArray)]
enum Router {
    Chord,
    Y0,
    #[strum(serialize = "Chord by fingers")]
    Fingers,
    /// Chord's ids and links, with all that the overlay that serves knows.
    #[strum(serialize = "Chord routed as Y0")]
    Informed,
}

impl Router {
    fn mean_route(self, nodes: usize, exponent: Option<f64>, lab: &mut Lab) -> f64 {
        let dht = if self == Self::Y0 {
            Dht::Y0
        } else {
            Dht::Chord
        };
        let (network, rng) = (Network::new(dht, nodes, exponent, lab), &mut lab.rng);
        match self {
            Self::Chord => network.mean_chord_route(Tables::FingersAndSuccessors, rng),
            Self::Fingers => network.mean_chord_route(Tables::Fingers, rng),
            Self::Y0 | Self::Informed => network.mean_route(rng),
        }
    }
}

pub(super) fn lengths(options: &Options, lab: &mut Lab, report: &mut Report) {
    let mut chart = Chart::new("Routes", Log("nodes"), Linear("mean hops"));
    let sizes = options.sizes();
    for exponent in [None, options.exponents.first().copied()] {
        for (router, paper) in Router::all().zip([Some(0.450), Some(0.472), None, None]) {
            let capacities = exponent.map_or("equal", |_| "power law");
            let name = format!("{}, {capacities}", router.as_str());
            let trial = |_| -> Vec<f64> {
                let hops = |&nodes: &usize| router.mean_route(nodes, exponent, lab);
                sizes.iter().map(hops).collect()
            };
            let trials: Vec<_> = (0..options.route_trials).map(trial).collect();
            report.mean_row(
                format!("hops for each doubling of n: {name}"),
                paper.filter(|_| exponent.is_none()),
                trials.iter().map(|hops| slope(&sizes, hops)).collect(),
            );
            for (&nodes, hops) in sizes.iter().zip(Mean::of_each(trials)) {
                if router != Router::Informed {
                    chart.add_mean(&name, nodes as f64, hops);
                }
                if nodes == options.nodes {
                    report.mean_row(format!("hops, {nodes} nodes: {name}"), None, hops);
                }
                lab.progress.inc(nodes as u64);
            }
        }
    }
    report.charts.push(chart);
}

/// Of hops against log2(n) for the largest sizes, by least squares.
fn slope(sizes: &[usize], hops: &[f64]) -> f64 {
    let logs = sizes.iter().map(|&nodes| (nodes as f64).log2());
    let points: Vec<(f64, &f64)> = logs.zip(hops).rev().take(SIZES_FITTED).collect();
    let centre = mean(points.iter().map(|point| point.0));
    mean(points.iter().map(|&(x, y)| (x - centre) * y))
        / mean(points.iter().map(|(x, _)| (x - centre).powi(2)))
}

pub(super) fn links(options: &Options, lab: &mut Lab, report: &mut Report) {
    let title = format!(
        "Links in and out for each unit of capacity, {} nodes",
        options.link_nodes
    );
    let mut table = Table::new(title, &["equal", "power law"]);
    let mut chart = Chart::new(
        "Links of equal nodes",
        Log("nodes"),
        Log("links in and out, mean"),
    );
    for dht in Dht::all() {
        let mut degree = |nodes, exponent| -> Mean {
            let trial = |_| Network::new(dht, nodes, exponent, lab).normalised_degree();
            (0..options.route_trials).map(trial).collect()
        };
        let cases = [None, options.exponents.first().copied()];
        table.add_means(
            dht.as_str(),
            &cases.map(|exponent| degree(options.link_nodes, exponent)),
        );
        for nodes in (4..=options.link_nodes.ilog2()).map(|bits| 1usize << bits) {
            chart.add_mean(dht.as_str(), nodes as f64, degree(nodes, None));
        }
    }
    report.tables.push(table);
    report.charts.push(chart);
}
