//! Balance, keys moved, spread and load: Lewin's thesis, theorems 2.2.3 and 2.2.18.

use rand::RngExt;
use rand::seq::index;

use super::options::within;
use super::report::Scale::{Linear, Log};
use super::report::{Chart, Report, Table};
use super::{Lab, Random, greatest, mean, member};
use crate::placement::circle::{Circle, spot};
use crate::placement::{Placement, Scheme, Seed};

#[derive(Debug, clap::Args)]
pub(crate) struct Options {
    /// T: the nodes of the cluster
    #[arg(long, default_value_t = 100, value_parser = within(2..=10_000usize))]
    nodes: usize,
    /// The keys that measure balance and movement
    #[arg(long, default_value_t = 1_000_000, value_parser = within(1..=100_000_000u32))]
    keys: u32,
    /// I: the keys that measure spread and load
    #[arg(long, default_value_t = 10_000, value_parser = within(1..=1_000_000u32))]
    items: u32,
    /// k: the differing views
    #[arg(long, default_value_t = 100, value_parser = within(1..=10_000u32))]
    views: u32,
    /// t: each view holds one node in this many
    #[arg(long, default_value_t = 2, value_parser = within(1..=100u32))]
    one_in: u32,
    /// m: a node's points on the thesis's own circle
    #[arg(long, default_value_t = 160, value_parser = within(1..=10_000u32))]
    points: u32,
}

#[derive(Clone, Copy)]
enum Method {
    Served(Scheme),
    /// The thesis's own form: m points a node, and the next one clockwise.
    Circle,
    Modulo,
}

pub(crate) fn run(options: &Options, lab: &mut Lab) -> Report {
    let (nodes, items) = (options.nodes as f64, f64::from(options.items));
    let (k, t) = (f64::from(options.views), f64::from(options.one_in));
    // The confidence factor N is the number of items, so that a bound should hold for them all.
    let spread_bound = t * (items * k).ln();
    let load_bound = (items * t / nodes + 1.0) * (items * items * k).ln();
    let independence = (t * (items * nodes * k).ln()).ceil() as usize;

    let seed = lab.seed();
    let xxh3 = Hash::Xxh3(seed);
    let polynomial = Hash::polynomial(independence, &mut lab.rng);
    let contenders = [
        ("ring", Method::Served(Scheme::Ring), &xxh3),
        (
            "ring, polynomial keys",
            Method::Served(Scheme::Ring),
            &polynomial,
        ),
        ("rendezvous", Method::Served(Scheme::Rendezvous), &xxh3),
        ("thesis's circle", Method::Circle, &xxh3),
        ("thesis's circle, polynomial", Method::Circle, &polynomial),
        ("modulo", Method::Modulo, &xxh3),
    ];
    let seen = options.nodes.div_ceil(options.one_in as usize);
    let mut draw_view = || {
        let mut view = index::sample(&mut lab.rng, options.nodes, seen).into_vec();
        view.sort_unstable();
        view
    };
    let views: Vec<_> = (0..options.views).map(|_| draw_view()).collect();

    let mut report = Report::default();
    let columns = &[
        "greatest share",
        "% moved by a join",
        "mean spread",
        "greatest spread",
        "greatest load",
    ];
    let mut table = Table::new(format!("{nodes} nodes"), columns);
    let mut shares = Chart::new(
        "Balance",
        Linear("nodes, from least to most loaded"),
        Linear("keys over the fair share"),
    );
    let mut spreads = Chart::new(
        "Spread under differing views",
        Log("views"),
        Log("nodes that a key is sent to, mean"),
    );
    lab.progress.set_length(contenders.len() as u64);
    for (name, method, hash) in contenders {
        let contender = Contender {
            method,
            hash,
            seed,
            options,
        };
        let (held, moved) = contender.balance_and_movement();
        let (spread, load) =
            contender.spread_and_load(&views, |views, spread| spreads.add(name, views, spread));
        let mean_spread = mean(spread.iter().map(|&nodes| nodes.into()));
        let (spread, load) = (greatest(&spread), greatest(&load));
        table.add(name, [greatest(&held), moved, mean_spread, spread, load]);
        for (rank, share) in (1..).zip(held).step_by(options.nodes.div_ceil(34)) {
            shares.add(name, rank, share);
        }
        report.row(
            format!("{name}: % of keys moved by a join (least possible)"),
            100.0 / (nodes + 1.0),
            moved,
        );
        report.row(
            format!("{name}: greatest spread (bound)"),
            spread_bound,
            spread,
        );
        report.row(format!("{name}: greatest load (bound)"), load_bound, load);
        lab.progress.inc(1);
    }
    report.tables.push(table);
    report.charts.extend([shares, spreads]);
    report
}

struct Contender<'a> {
    method: Method,
    hash: &'a Hash,
    seed: Seed,
    options: &'a Options,
}

impl Contender<'_> {
    /// Each node's keys over its fair share, ascending, and the percentage that a join moves.
    fn balance_and_movement(&self) -> (Vec<f64>, f64) {
        let Options { nodes, keys, .. } = *self.options;
        let all: Vec<usize> = (0..=nodes).collect();
        let (before, after) = (self.view(&all[..nodes]), self.view(&all));
        let (mut held, mut moved) = (vec![0.0; nodes], 0.0);
        for key in 0..keys {
            let point = self.hash.of(key.into());
            let owner = before(point);
            held[owner] += nodes as f64 / f64::from(keys);
            moved += f64::from(owner != after(point));
        }
        held.sort_by(f64::total_cmp);
        (held, 100.0 * moved / f64::from(keys))
    }

    /// Over all views: the nodes that each item is sent to, and the items that each node is sent.
    fn spread_and_load(
        &self,
        views: &[Vec<usize>],
        mut so_far: impl FnMut(u32, f64),
    ) -> (Vec<u32>, Vec<u32>) {
        let points: Vec<u64> = (0..self.options.items)
            .map(|item| self.hash.of(item.into()))
            .collect();
        let mut owners = vec![Vec::new(); points.len()];
        let mut load = vec![0; self.options.nodes];
        for (count, nodes) in (1u32..).zip(views) {
            let place = self.view(nodes);
            for (&point, owners) in points.iter().zip(&mut owners) {
                let owner = nodes[place(point)];
                if !owners.contains(&owner) {
                    owners.push(owner);
                    load[owner] += 1;
                }
            }
            if count.is_power_of_two() || count == self.options.views {
                so_far(count, mean(owners.iter().map(|owners| owners.len() as f64)));
            }
        }
        (
            owners.iter().map(|owners| owners.len() as u32).collect(),
            load,
        )
    }

    /// From a key's point to an index into `nodes`.
    fn view(&self, nodes: &[usize]) -> Box<dyn Fn(u64) -> usize> {
        const NOT_EMPTY: &str = "a view has a node";
        match self.method {
            Method::Served(scheme) => {
                let members: Vec<_> = nodes.iter().map(|&node| member(node, 1.0)).collect();
                let placement = Placement::new(scheme, self.seed, &members);
                Box::new(move |point| placement.owner_of(point, |_| false).expect(NOT_EMPTY))
            }
            Method::Circle => {
                let circle = Circle::of_ids(nodes.iter().map(|&node| {
                    // Above every key's number, so that points are independent of keys.
                    let first = (node as u64 + 1) << 32;
                    (first..first + u64::from(self.options.points)).map(|n| spot(self.hash.of(n)))
                }));
                Box::new(move |point| circle.successors(spot(point)).next().expect(NOT_EMPTY))
            }
            Method::Modulo => {
                let nodes = nodes.len() as u64;
                Box::new(move |point| (point % nodes) as usize)
            }
        }
    }
}

const PRIME: u64 = (1 << 61) - 1;

enum Hash {
    Xxh3(Seed),
    /// With k random coefficients modulo a prime, any k values are independent.
    Polynomial(Vec<u64>),
}

impl Hash {
    fn polynomial(k: usize, rng: &mut Random) -> Self {
        Self::Polynomial((0..k).map(|_| rng.random_range(0..PRIME)).collect())
    }

    fn of(&self, number: u64) -> u64 {
        match self {
            Self::Xxh3(seed) => seed.hash(&number.to_le_bytes()).point(0),
            Self::Polynomial(coefficients) => {
                let step = |sum: u128, &next: &u64| {
                    (sum * u128::from(number) + u128::from(next)) % u128::from(PRIME)
                };
                (coefficients.iter().fold(0, step) as u64) << 3
            }
        }
    }
}
