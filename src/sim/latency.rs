//! The figures of Huang et al., section 4, on the planner that serves.

mod world;

use std::cmp::Reverse;

use self::world::{Outcome, Parameters, World};
use super::options::within;
use super::report::Scale::Linear;
use super::report::{Chart, Report, Table};
use super::{Lab, mean};
use crate::routing::latency::Plan;

/// The load before a disturbance, and the load of the paper's one figure for wrong popularity.
const CALM: f64 = 0.5;
const HEAVY: f64 = 0.9;

#[derive(Debug, clap::Args)]
pub(crate) struct Options {
    /// The sizes of network. Figures are means over all of them
    #[arg(long, value_delimiter = ',', default_value = "30,75", value_parser = within(1..=1_000usize))]
    servers: Vec<usize>,
    /// Load factors: all demand over all capacity
    #[arg(long, value_delimiter = ',', default_value = "0.1,0.3,0.5,0.7,0.8,0.9,0.95", value_parser = within(0.01..=2.0))]
    loads: Vec<f64>,
    /// The networks of each size
    #[arg(long, default_value_t = 5, value_parser = within(1..=1_000u32))]
    trials: u32,
    /// How far each popularity is wrong, at most, as a part of itself
    #[arg(long, value_delimiter = ',', default_value = "0,0.2,0.5,0.8", value_parser = within(0.0..=1.0))]
    errors: Vec<f64>,
    /// F: the multiples of its capacity above which a server pushes
    #[arg(long, value_delimiter = ',', default_value = "1,1.1,1.3", value_parser = within(0.0..=100.0))]
    tolerances: Vec<f64>,
    #[command(flatten)]
    world: Parameters,
}

/// Where the most popular objects are.
#[derive(Clone, Copy)]
enum Hottest {
    Mixed,
    Tightest,
    Loosest,
}

pub(crate) fn run(options: &Options, lab: &mut Lab) -> Report {
    let mut report = Report::default();
    let mut loads = options.loads.clone();
    loads.sort_by(f64::total_cmp);
    let disturbed = loads.iter().filter(|&&load| load > CALM).count();
    lab.progress
        .set_length(((4 * loads.len() + disturbed) * options.servers.len()) as u64);
    against_baseline(options, &loads, lab, &mut report);
    class_orders(options, &loads, lab, &mut report);
    wrong_popularity(options, &loads, lab, &mut report);
    post_adjustment(options, &loads[loads.len() - disturbed..], lab, &mut report);
    report
}

impl Options {
    /// The mean of each of `measure`'s figures, for each size of network.
    fn by_size(
        &self,
        load: f64,
        hottest: Hottest,
        lab: &mut Lab,
        measure: impl Fn(World, &mut Lab) -> Vec<f64>,
    ) -> Vec<Vec<f64>> {
        let size = |&servers: &usize| {
            let trial = |_| {
                measure(
                    World::new(&self.world, servers, load, hottest, &mut lab.rng),
                    lab,
                )
            };
            let trials: Vec<_> = (0..self.trials).map(trial).collect();
            lab.progress.inc(1);
            means(&trials)
        };
        self.servers.iter().map(size).collect()
    }
}

fn means(rows: &[Vec<f64>]) -> Vec<f64> {
    (0..rows[0].len())
        .map(|column| mean(rows.iter().map(|row| row[column])))
        .collect()
}

fn chart(title: &str, y: &'static str) -> Chart {
    Chart::new(title, Linear("load factor"), Linear(y))
}

const MISSES: &str = "% of requests over their bound";

fn against_baseline(options: &Options, loads: &[f64], lab: &mut Lab, report: &mut Report) {
    const CONTENDERS: [&str; 3] = ["plan", "plan, nearest holder", "baseline"];
    const COLUMNS: &[&str] = &["% missed", "replicas", "variation of load"];
    let mut tables = CONTENDERS.map(|name| Table::new(name, COLUMNS));
    let mut charts = [
        chart("Misses", MISSES),
        chart("Replicas", "copies of an object, mean"),
        chart("Spread of load", "standard deviation over mean"),
    ];
    for (nth, &load) in loads.iter().enumerate() {
        let by_size = options.by_size(load, Hottest::Mixed, lab, |world, lab| {
            let plan = Plan::new(&world.surveys());
            let baseline = world.baseline(&mut lab.rng);
            let outcomes = [
                world.follow(&plan),
                world.outcome(|node, object| plan.holders(node, &object)[0]),
                world.outcome(|node, object| baseline[object][node]),
            ];
            outcomes
                .iter()
                .flat_map(|o: &Outcome| [o.percent_missed, o.replicas, o.variation])
                .collect()
        });
        let figures = means(&by_size);
        for ((name, table), figures) in CONTENDERS
            .iter()
            .zip(&mut tables)
            .zip(figures.chunks(COLUMNS.len()))
        {
            table.add(format!("load {load}"), figures);
            for (chart, &figure) in charts.iter_mut().zip(figures) {
                chart.add(name, load, figure);
            }
        }
        for (servers, figures) in options.servers.iter().zip(by_size) {
            let figure = format!("% missed at load {load}, {servers} servers");
            if nth + 1 == loads.len() {
                report.row(format!("{figure} (under)"), 8.0, figures[0]);
            } else if nth == 0 {
                report.row(format!("{figure} (near)"), 0.0, figures[0]);
            }
        }
    }
    report.tables.extend(tables);
    report.charts.extend(charts);
}

fn class_orders(options: &Options, loads: &[f64], lab: &mut Lab, report: &mut Report) {
    const COLUMNS: &[&str] = &[
        "tight first, tight hot",
        "loose first, tight hot",
        "tight first, loose hot",
        "loose first, loose hot",
    ];
    let mut table = Table::new("% missed by order of classes", COLUMNS);
    let mut chart = chart("Order of classes", MISSES);
    for &load in loads {
        let figures = [Hottest::Tightest, Hottest::Loosest].map(|hottest| {
            means(&options.by_size(load, hottest, lab, |world, _| {
                let surveys = world.surveys();
                let plans = [
                    Plan::new(&surveys),
                    Plan::with_classes_sorted_by(&surveys, Reverse),
                ];
                plans
                    .iter()
                    .map(|plan| world.follow(plan).percent_missed)
                    .collect()
            }))
        });
        for (name, figure) in COLUMNS.iter().zip(figures.concat()) {
            chart.add(name, load, figure);
        }
        table.add(format!("load {load}"), figures.concat());
    }
    report.tables.push(table);
    report.charts.push(chart);
}

fn wrong_popularity(options: &Options, loads: &[f64], lab: &mut Lab, report: &mut Report) {
    let mut chart = chart("Wrong popularity", MISSES);
    for &load in loads {
        let figures = means(&options.by_size(load, Hottest::Mixed, lab, |world, lab| {
            let missed = |&error: &f64| {
                world
                    .follow(&Plan::new(&world.misjudged(error, &mut lab.rng).surveys()))
                    .percent_missed
            };
            options.errors.iter().map(missed).collect()
        }));
        for (&error, missed) in options.errors.iter().zip(figures) {
            chart.add(&format!("error {error}"), load, missed);
            if load == HEAVY {
                let paper = (error == 0.8).then_some(20.0);
                report.row(
                    format!("% missed at load {load}, popularity wrong by {error}"),
                    paper,
                    missed,
                );
            }
        }
    }
    report.charts.push(chart);
}

fn post_adjustment(options: &Options, loads: &[f64], lab: &mut Lab, report: &mut Report) {
    let mut table = Table::new("Post-adjustment", &["% missed", "extra replicas"]);
    let mut chart = chart("After a disturbance", MISSES);
    let adjusted = options
        .tolerances
        .iter()
        .map(|tolerance| format!("F = {tolerance}"));
    let names: Vec<String> = std::iter::once("unadjusted".into())
        .chain(adjusted)
        .collect();
    for &load in loads {
        let figures = means(
            &options.by_size(CALM, Hottest::Mixed, lab, |mut world, lab| {
                let plan = Plan::new(&world.surveys());
                world.disturb(load, &mut lab.rng);
                let (surveys, before) = (world.surveys(), world.follow(&plan));
                let mut figures = vec![before.percent_missed, 0.0];
                for &tolerance in &options.tolerances {
                    let mut plan = plan.clone();
                    plan.adjust(&surveys, tolerance);
                    let after = world.follow(&plan);
                    figures.extend([after.percent_missed, after.replicas - before.replicas]);
                }
                figures
            }),
        );
        for (name, figures) in names.iter().zip(figures.chunks(2)) {
            table.add(format!("load {CALM} to {load}, {name}"), figures);
            chart.add(name, load, figures[0]);
        }
    }
    report.tables.push(table);
    report.charts.push(chart);
}
