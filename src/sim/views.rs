//! Random trees where nodes see different members or have failed (Lewin's thesis, section 3.5),
//! and where they lie in nested zones (section 3.6).

use super::cluster::{Design, Tally, Views};
use super::options::within;
use super::report::Scale::{Linear, Log};
use super::report::{Chart, Report, Table};
use super::workload::{Bench, COLUMNS, Pattern, Workload, columns};
use super::{Lab, greatest};
use crate::metrics::Label;

const DESIGNS: [Design; 2] = [Design::Thesis, Design::Adaptive];
const PATTERNS: [Pattern; 2] = [Pattern::Hot, Pattern::Warm];
const ZONE_COLUMNS: &[&str] = &[
    "busiest: requests",
    "busiest: bodies",
    "origin fetches",
    "hops a request",
    "copies",
    "between regions",
];

#[derive(Debug, clap::Args)]
pub(crate) struct Options {
    /// The caches
    #[arg(long, default_value_t = 1024, value_parser = within(2..=10_000usize))]
    nodes: usize,
    /// Under partial views, so many further nodes take the requests, and hold no positions
    #[arg(long, default_value_t = 0, value_parser = within(0..=10_000usize))]
    edges: usize,
    /// The values of t: an edge knows one cache in t, or one in t is alive
    #[arg(long, value_delimiter = ',', default_value = "1,2,4,8,16", value_parser = within(1..=10_000u32))]
    one_in: Vec<u32>,
    /// The numbers of parts in a zone's name
    #[arg(long, value_delimiter = ',', default_value = "1,2,3", value_parser = within(1..=16u32))]
    depths: Vec<u32>,
    /// The zones within each wider one
    #[arg(long, default_value_t = 4, value_parser = within(2..=1024u32))]
    branches: u32,
    #[command(flatten)]
    workload: Workload,
}

pub(crate) fn run(options: &Options, lab: &mut Lab) -> Report {
    let Options { nodes, edges, .. } = *options;
    let by_t = (2 * nodes + edges) * options.one_in.len() * DESIGNS.len();
    let by_depth = nodes * options.depths.len() * 3;
    (lab.progress).set_length((PATTERNS.len() * (by_t + by_depth)) as u64);

    let mut report = Report::default();
    let bench = Bench::new(options.workload, nodes + edges, nodes, lab);
    let entrances = Vec::from_iter(if edges == 0 {
        0..nodes
    } else {
        nodes..nodes + edges
    });
    vary_t("knows", options, &bench, lab, &mut report, |t, lab| {
        let views = Views::partial(nodes + edges, nodes, t, &mut lab.rng);
        (views, entrances.clone())
    });
    let bench = Bench::new(options.workload, nodes, nodes, lab);
    vary_t("can reach", options, &bench, lab, &mut report, |t, _| {
        let views = Views::with_failures(nodes, t);
        let alive = (0..nodes).filter(|&node| views.is_alive(node)).collect();
        (views, alive)
    });
    vary_depth(options, &bench, lab, &mut report);
    report
}

/// `draw` gives the views for one t, and the nodes that take requests.
fn vary_t(
    verb: &str,
    options: &Options,
    bench: &Bench,
    lab: &mut Lab,
    report: &mut Report,
    draw: impl Fn(u32, &mut Lab) -> (Views, Vec<usize>),
) {
    let title = format!("An edge {verb} one cache in t");
    let mut loads = Chart::new(&title, Log("t"), Log("bodies sent by the busiest node"));
    let mut fetches = Chart::new(&title, Log("t"), Log("origin fetches a page"));
    for pattern in PATTERNS {
        let mut table = Table::new(format!("{title}; {}", pattern.as_str()), COLUMNS);
        for &t in &options.one_in {
            let (views, edges) = draw(t, lab);
            let requests = bench.requests(pattern, &edges, &mut lab.rng);
            let pages = requests
                .iter()
                .map(|(_, url)| url.id + 1)
                .max()
                .unwrap_or(1);
            for design in DESIGNS {
                let tally = bench.run((design, options.workload.shape), &views, &requests, lab);
                table.add(format!("{}, t = {t}", design.name()), columns(&tally));
                let series = series(design.name(), pattern);
                loads.add(&series, t, greatest(&tally.bodies));
                fetches.add(
                    &series,
                    t,
                    f64::from(tally.origin_fetches) / f64::from(pages),
                );
            }
        }
        report.tables.push(table);
    }
    report.charts.extend([loads, fetches]);
}

fn vary_depth(options: &Options, bench: &Bench, lab: &mut Lab, report: &mut Report) {
    let depths = Linear("parts in a zone's name");
    let mut loads = Chart::new("Zones", depths, Log("bodies sent by the busiest node"));
    let mut crossings = Chart::new("Zones", depths, Log("bodies between regions"));
    let edges = Vec::from_iter(0..options.nodes);
    for pattern in PATTERNS {
        let mut table = Table::new(format!("Zones; {}", pattern.as_str()), ZONE_COLUMNS);
        for &depth in &options.depths {
            let mut views = Views::in_zones(options.nodes, (depth, options.branches), &mut lab.rng);
            let requests = bench.requests(pattern, &edges, &mut lab.rng);
            let mut measure = |name, design, views: &Views| {
                let tally = bench.run((design, options.workload.shape), views, &requests, lab);
                table.add(format!("{name}, depth {depth}"), with_crossings(&tally));
                loads.add(&series(name, pattern), depth, greatest(&tally.bodies));
                crossings.add(&series(name, pattern), depth, tally.crossings.into());
            };
            measure("no node.zone", Design::Adaptive, &views);
            views.heed_zones();
            measure("thesis's tree", Design::Thesis, &views);
            measure("node.zone", Design::Adaptive, &views);
        }
        report.tables.push(table);
    }
    report.charts.extend([loads, crossings]);
}

fn series(name: &str, pattern: Pattern) -> String {
    let heat = if pattern == Pattern::Hot {
        "hot"
    } else {
        "warm"
    };
    format!("{name}, {heat}")
}

fn with_crossings(tally: &Tally) -> Vec<f64> {
    [&columns(tally)[..], &[tally.crossings.into()]].concat()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sim::tests::{figure, lab, options};

    #[test]
    fn differing_views_cost_the_origin_and_failures_and_zones_do_not() {
        let report = run(
            &options("--nodes 64 --one-in 1,4 --depths 2 --branches 3"),
            &mut lab(1),
        );
        let hot = |verb, t, column| {
            let name =
                format!("{verb} one cache in t; One hot page; tree, adaptive entry, t = {t}");
            figure(&report, &format!("{name}: {column}"))
        };
        assert_eq!(hot("knows", 1, "origin fetches"), 1.0);
        // Theorem 2.2.18 bounds the spread by about t·ln(views).
        assert!((4.0..=4.0 * 64f64.ln()).contains(&hot("knows", 4, "origin fetches")));
        assert!(hot("knows", 4, "busiest: bodies") < 40.0);
        assert_eq!(hot("can reach", 4, "origin fetches"), 1.0);

        let crossings = |name| figure(&report, &format!("hot page; {name}, depth 2: between"));
        // Two regions get it from the root's, which may itself get it from another.
        assert!((2.0..=3.0).contains(&crossings("node.zone")));
        assert!(crossings("no node.zone") > 30.0);
    }
}
