//! The figures of Godfrey and Stoica, section V: Y0 beside Chord and basic virtual servers.

use rand::RngExt;

use super::options::within;
use super::report::Scale::{Linear, Log};
use super::report::{Chart, Report, Table};
use super::{Lab, Random, equal_members, greatest, mean, member};
use crate::metrics::Label;
use crate::placement::circle::{Circle, spot};
use crate::placement::y0::DISCARD_BELOW;
use crate::placement::{Estimates, Placement, Scheme};
use crate::routing::overlay::{Overlay, Peer};

/// The paper fits its route lengths to clusters of 1,024 nodes or more: the five largest sizes.
const SIZES_FITTED: usize = 5;

#[derive(Debug, clap::Args)]
pub(crate) struct Options {
    /// The largest cluster. The others are a half, a quarter and so on, down to 16 nodes
    #[arg(long, default_value_t = 16_384, value_parser = within(32..=65_536usize))]
    nodes: usize,
    /// The trials behind each share
    #[arg(long, default_value_t = 15, value_parser = within(1..=1_000u32))]
    trials: u32,
    /// The trials behind each route length
    #[arg(long, default_value_t = 3, value_parser = within(1..=1_000u32))]
    route_trials: u32,
    /// Power laws of capacity, as exponents of the density. The first is used for links and routes
    #[arg(long, value_delimiter = ',', default_value = "2,1.5,2.5,3,4", value_parser = within(1.25..=100.0))]
    exponents: Vec<f64>,
    /// The size of cluster for links and load moved
    #[arg(long, default_value_t = 2_048, value_parser = within(32..=16_384usize))]
    link_nodes: usize,
}

#[derive(Clone, Copy, PartialEq, strum::IntoStaticStr, strum::VariantArray)]
enum Dht {
    Chord,
    /// Chord with log2(n) virtual servers for each unit of capacity.
    #[strum(serialize = "virtual servers")]
    VirtualServers,
    Y0,
}

pub(crate) fn run(options: &Options, lab: &mut Lab) -> Report {
    let mut sizes: Vec<usize> = (0..)
        .map(|halvings| options.nodes >> halvings)
        .take_while(|&n| n >= 16)
        .collect();
    sizes.reverse();
    let work = 5 * sizes.iter().sum::<usize>() + options.exponents.len() * options.nodes;
    lab.progress.set_length(work as u64);
    let mut report = Report::default();
    equal_shares(options, &sizes, lab, &mut report);
    unequal_shares(options, lab, &mut report);
    routes(options, &sizes, lab, &mut report);
    links(options, lab, &mut report);
    load_moved(options.link_nodes, lab, &mut report);
    report
}

fn equal_shares(options: &Options, sizes: &[usize], lab: &mut Lab, report: &mut Report) {
    let mut chart = Chart::new(
        "Balance of equal nodes",
        Log("nodes"),
        Linear("maximum share"),
    );
    for &nodes in sizes {
        for (dht, paper) in Dht::all().zip([Some(13.7), None, Some(2.7)]) {
            let share = mean(
                (0..options.trials).map(|_| Network::new(dht, nodes, None, lab).maximum_share()),
            );
            chart.add(dht.as_str(), nodes as f64, share);
            if nodes == options.nodes {
                report.row(
                    format!("maximum share, {nodes} equal nodes: {}", dht.as_str()),
                    paper,
                    share,
                );
            }
        }
        chart.add("ln n + 0.58", nodes as f64, (nodes as f64).ln() + 0.58);
        lab.progress.inc(nodes as u64);
    }
    report.charts.push(chart);
}

fn unequal_shares(options: &Options, lab: &mut Lab, report: &mut Report) {
    let title = format!("Power laws of capacity, {} nodes", options.nodes);
    let mut chart = Chart::new(&title, Linear("exponent"), Linear("maximum share"));
    let mut table = Table::new(
        title,
        &[
            "share: Chord",
            "share: virtual servers",
            "share: Y0",
            "% capacity discarded",
        ],
    );
    let mut exponents = options.exponents.clone();
    exponents.sort_by(f64::total_cmp);
    let (mut worst_share, mut worst_discarded) = (0.0, 0.0);
    for exponent in exponents {
        let mut discarded = Vec::new();
        let [chord, servers, y0] = [Dht::Chord, Dht::VirtualServers, Dht::Y0].map(|dht| {
            let share = mean((0..options.trials).map(|_| {
                let network = Network::new(dht, options.nodes, Some(exponent), lab);
                discarded.extend((dht == Dht::Y0).then(|| network.percent_discarded()));
                network.maximum_share()
            }));
            chart.add(dht.as_str(), exponent, share);
            share
        });
        let discarded = mean(discarded);
        table.add(
            format!("exponent {exponent}"),
            [chord, servers, y0, discarded],
        );
        (worst_share, worst_discarded) = (y0.max(worst_share), discarded.max(worst_discarded));
        lab.progress.inc(options.nodes as u64);
    }
    report.row(
        "maximum share, worst power law: Y0 (under)",
        3.6,
        worst_share,
    );
    report.row(
        "% of capacity discarded, worst power law (under)",
        20.0,
        worst_discarded,
    );
    report.tables.push(table);
    report.charts.push(chart);
}

fn routes(options: &Options, sizes: &[usize], lab: &mut Lab, report: &mut Report) {
    let mut chart = Chart::new("Routes", Log("nodes"), Linear("mean hops"));
    let unequal = options.exponents.first().copied();
    let cases = [
        ("Chord, equal", Dht::Chord, None, Some(0.450)),
        ("Y0, equal", Dht::Y0, None, Some(0.472)),
        ("Chord, power law", Dht::Chord, unequal, None),
        ("Y0, power law", Dht::Y0, unequal, None),
    ];
    for (name, dht, exponent, paper) in cases {
        let mut lengths = Vec::new();
        for &nodes in sizes {
            let trial = |_| Network::new(dht, nodes, exponent, lab).mean_route(&mut lab.rng);
            let hops = mean((0..options.route_trials).map(trial));
            chart.add(name, nodes as f64, hops);
            lengths.push(((nodes as f64).log2(), hops));
            lab.progress.inc(nodes as u64);
        }
        let fitted = &lengths[lengths.len().saturating_sub(SIZES_FITTED)..];
        report.row(
            format!("hops for each doubling of n: {name}"),
            paper,
            slope(fitted),
        );
        report.row(
            format!("hops, {} nodes: {name}", options.nodes),
            None,
            lengths[lengths.len() - 1].1,
        );
    }
    report.charts.push(chart);
}

/// By least squares.
fn slope(points: &[(f64, f64)]) -> f64 {
    let centre = mean(points.iter().map(|point| point.0));
    mean(points.iter().map(|(x, y)| (x - centre) * y))
        / mean(points.iter().map(|(x, _)| (x - centre).powi(2)))
}

fn links(options: &Options, lab: &mut Lab, report: &mut Report) {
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
        let mut degree =
            |nodes, exponent| Network::new(dht, nodes, exponent, lab).normalised_degree();
        let cases = [None, options.exponents.first().copied()];
        table.add(
            dht.as_str(),
            cases.map(|exponent| degree(options.link_nodes, exponent)),
        );
        for nodes in (4..=options.link_nodes.ilog2()).map(|bits| 1usize << bits) {
            chart.add(dht.as_str(), nodes as f64, degree(nodes, None));
        }
    }
    report.tables.push(table);
    report.charts.push(chart);
}

/// The churn ratio as a cluster grows from half of `middle` to `middle`, and on to twice that.
/// The first nodes keep their ids until the second half begins.
fn load_moved(middle: usize, lab: &mut Lab, report: &mut Report) {
    let seed = lab.seed();
    let keys: Vec<_> = (0..32 * middle)
        .map(|key| seed.hash(&key.to_le_bytes()))
        .collect();
    let owners = |published: &[Estimates]| -> Vec<_> {
        let members = equal_members(published.len()).into_iter().zip(published);
        let members: Vec<_> = members
            .map(|(member, &e)| member.with_estimates(e))
            .collect();
        let placement = Placement::new(Scheme::Y0, seed, &members);
        keys.iter().map(|&key| placement.place(key, 0)).collect()
    };
    let mut published = vec![Estimates::new(middle as u32 / 2, 1.0); middle / 2];
    let mut before = owners(&published);
    for (end, paper) in [(middle, Some(1.0)), (2 * middle, None)] {
        let start = published.len();
        let (mut moved, mut joined) = (0.0, 0.0);
        while published.len() < end {
            let nodes = end.min(published.len() + middle / 32);
            joined += 1.0 - published.len() as f64 / nodes as f64;
            let fresh = Estimates::new(nodes as u32, 1.0);
            published.resize(nodes, fresh);
            for estimates in &mut published {
                *estimates = estimates.revised(fresh).unwrap_or(*estimates);
            }
            let after = owners(&published);
            moved += mean(before.iter().zip(&after).map(|(a, b)| (a != b).into()));
            before = after;
        }
        report.row(
            format!("load moved over the least possible, {start} to {end} nodes"),
            paper,
            moved / joined,
        );
    }
}

/// One trial. Y0 is the placement that serves; the others are the paper's Basic-VSS.
struct Network {
    /// With a mean of 1.
    capacities: Vec<f64>,
    ring: Ring,
}

enum Ring {
    Clustered(Placement),
    Scattered(Vec<Vec<u32>>, Circle),
}

impl Network {
    fn new(dht: Dht, nodes: usize, exponent: Option<f64>, lab: &mut Lab) -> Self {
        let pareto = |exponent: f64, rng: &mut Random| {
            (1.0 - rng.random::<f64>()).powf(1.0 / (1.0 - exponent))
        };
        let weights: Vec<f64> = (0..nodes)
            .map(|_| exponent.map_or(1.0, |e| pareto(e, &mut lab.rng)))
            .collect();
        let unit = mean(weights.iter().copied());
        let capacities: Vec<f64> = weights.iter().map(|weight| weight / unit).collect();
        let ring = if dht == Dht::Y0 {
            let members: Vec<_> = weights
                .iter()
                .enumerate()
                .map(|(node, &w)| member(node, w))
                .collect();
            Ring::Clustered(Placement::new(Scheme::Y0, lab.seed(), &members))
        } else {
            let alpha = if dht == Dht::Chord {
                1.0
            } else {
                (nodes as f64).log2()
            };
            let scatter = |&capacity: &f64| {
                let count = if capacity < DISCARD_BELOW {
                    0.0
                } else {
                    capacity * alpha
                };
                (0..count.round() as u32)
                    .map(|_| lab.rng.random())
                    .collect()
            };
            let ids: Vec<Vec<u32>> = capacities.iter().map(scatter).collect();
            let circle = Circle::of_ids(ids.iter().map(|ids| ids.iter().copied()));
            Ring::Scattered(ids, circle)
        };
        Self { capacities, ring }
    }

    /// Each node's capacity, and its part of the circle.
    fn shares(&self) -> impl Iterator<Item = (f64, f64)> {
        let shares = match &self.ring {
            Ring::Clustered(placement) => placement.shares().to_vec(),
            Ring::Scattered(ids, circle) => circle.successor_shares(ids.len()),
        };
        self.capacities.iter().copied().zip(shares)
    }

    fn maximum_share(&self) -> f64 {
        let relative: Vec<f64> = self
            .shares()
            .map(|(capacity, share)| share / capacity)
            .collect();
        greatest(&relative) * relative.len() as f64
    }

    fn percent_discarded(&self) -> f64 {
        100.0
            * mean(
                self.shares()
                    .map(|(capacity, share)| if share == 0.0 { capacity } else { 0.0 }),
            )
    }

    fn overlay(&self) -> Overlay {
        match &self.ring {
            Ring::Clustered(placement) => Overlay::new(placement),
            Ring::Scattered(ids, _) => {
                // Each virtual server has a finger table of its own.
                let peer = |(node, ids): (u32, &Vec<u32>)| {
                    if ids.is_empty() {
                        Peer::new(Vec::new(), vec![node.reverse_bits()], DISCARD_BELOW)
                    } else {
                        Peer::new(ids.clone(), ids.clone(), 1.0)
                    }
                };
                Overlay::of_peers((0..).zip(ids).map(peer).collect())
            }
        }
    }

    /// Every node routes to the owner of a random point.
    fn mean_route(&self, rng: &mut Random) -> f64 {
        let overlay = self.overlay();
        mean((0..self.capacities.len()).filter_map(|from| {
            let to = match &self.ring {
                Ring::Clustered(placement) => placement.owner_of(rng.random(), |_| false),
                Ring::Scattered(_, circle) => circle.successors(spot(rng.random())).next(),
            };
            Some(overlay.route(from, to?, |_| false).len() as f64)
        }))
    }

    /// The mean, over nodes that are not discarded, of distinct peers over capacity.
    fn normalised_degree(&self) -> f64 {
        let overlay = self.overlay();
        let mut degrees = vec![0.0; self.capacities.len()];
        for node in 0..degrees.len() {
            for &peer in overlay.neighbours(node) {
                degrees[node] += 1.0;
                degrees[peer] += f64::from(!overlay.neighbours(peer).contains(&node));
            }
        }
        let kept = degrees
            .iter()
            .zip(&self.capacities)
            .filter(|&(_, &capacity)| capacity >= DISCARD_BELOW);
        mean(kept.map(|(degree, capacity)| degree / capacity))
    }
}
