//! The figures of Huang et al., section 4, on the planner that serves.

mod order;
mod world;

use self::world::{Case, Errors, Hottest, Outcome, Parameters, World};
use super::Lab;
use super::options::within;
use super::report::Scale::Linear;
use super::report::{Chart, Mean, Report, Table};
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
    #[arg(long, default_value_t = 30, value_parser = within(1..=1_000u32))]
    trials: u32,
    /// How far each popularity is wrong, at most, as a part of itself
    #[arg(long, value_delimiter = ',', default_value = "0,0.2,0.5,0.8", value_parser = within(0.0..=1.0))]
    errors: Vec<f64>,
    /// F: the multiples of its capacity above which a server pushes
    #[arg(long, value_delimiter = ',', default_value = "1,1.1,1.3", value_parser = within(0.0..=100.0))]
    tolerances: Vec<f64>,
    /// The round trips that a fetch takes. All are used for the order of classes, and the first elsewhere
    #[arg(long, value_delimiter = ',', default_value = "2,4,8,16", value_parser = within(1..=1_000u32))]
    round_trips: Vec<u32>,
    #[command(flatten)]
    world: Parameters,
}

pub(crate) fn run(options: &Options, lab: &mut Lab) -> Report {
    let mut report = Report::default();
    let mut loads = options.loads.clone();
    loads.sort_by(f64::total_cmp);
    let disturbed = loads.iter().filter(|&&load| load > CALM).count();
    let cases = 4 * loads.len() + 2 * options.round_trips.len() + disturbed;
    lab.progress.set_length(cases as u64);
    against_baseline(options, &loads, lab, &mut report);
    order::by_load(options, &loads, lab, &mut report);
    order::by_distance(options, lab, &mut report);
    wrong_popularity(options, &loads, lab, &mut report);
    post_adjustment(options, &loads[loads.len() - disturbed..], lab, &mut report);
    report
}

impl Options {
    fn case(&self, load: f64) -> Case {
        Case {
            load,
            hottest: Hottest::Mixed,
            round_trips: self.round_trips[0],
        }
    }

    /// Takes `measure`'s figures on one network of each size in each trial.
    fn sample(
        &self,
        case: Case,
        lab: &mut Lab,
        measure: impl Fn(World, &mut Lab) -> Vec<f64>,
    ) -> Sample {
        let trial = |_| {
            let network = |&servers: &usize| {
                measure(World::new(&self.world, servers, case, &mut lab.rng), lab)
            };
            self.servers.iter().map(network).collect()
        };
        let sample = Sample((0..self.trials).map(trial).collect());
        lab.progress.inc(1);
        sample
    }
}

/// Figures by trial, and then by size of network.
struct Sample(Vec<Vec<Vec<f64>>>);

impl Sample {
    /// Sizes are averaged within each trial, so that their difference does not count as error.
    fn means(self) -> Vec<Mean> {
        let trial = |sizes: Vec<Vec<f64>>| Mean::of_each(sizes).into_iter().map(|mean| mean.value);
        Mean::of_each(self.0.into_iter().map(trial))
    }

    fn means_of_size(&self, nth: usize) -> Vec<Mean> {
        Mean::of_each(self.0.iter().map(|sizes| sizes[nth].iter().copied()))
    }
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
        let sample = options.sample(options.case(load), lab, |world, lab| {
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
        for (size, servers) in options.servers.iter().enumerate() {
            let figure = format!("% missed at load {load}, {servers} servers");
            let missed = sample.means_of_size(size)[0];
            if nth + 1 == loads.len() {
                report.mean_row(format!("{figure} (under)"), 8.0, missed);
            } else if nth == 0 {
                report.mean_row(format!("{figure} (near)"), 0.0, missed);
            }
        }
        for ((name, table), figures) in CONTENDERS
            .iter()
            .zip(&mut tables)
            .zip(sample.means().chunks(COLUMNS.len()))
        {
            table.add_means(format!("load {load}"), figures);
            for (chart, &figure) in charts.iter_mut().zip(figures) {
                chart.add_mean(name, load, figure);
            }
        }
    }
    report.tables.extend(tables);
    report.charts.extend(charts);
}

fn wrong_popularity(options: &Options, loads: &[f64], lab: &mut Lab, report: &mut Report) {
    let mut chart = chart("Wrong popularity", MISSES);
    for &load in loads {
        // Section 4.4 does not say how errors are drawn, so its one figure is given both ways.
        let shared = (load == HEAVY).then_some(Errors::Shared);
        let cases: Vec<(Errors, f64)> = std::iter::once(Errors::Local)
            .chain(shared)
            .flat_map(|errors| options.errors.iter().map(move |&error| (errors, error)))
            .collect();
        let sample = options.sample(options.case(load), lab, |world, lab| {
            let missed = |&(errors, error): &(Errors, f64)| {
                let surveys = world.misjudged(error, errors, &mut lab.rng).surveys();
                world.follow(&Plan::new(&surveys)).percent_missed
            };
            cases.iter().map(missed).collect()
        });
        for (&(errors, error), missed) in cases.iter().zip(sample.means()) {
            let figure = format!("% missed at load {load}, popularity wrong by {error}");
            if errors == Errors::Shared {
                report.mean_row(format!("{figure}, alike at all servers"), None, missed);
                continue;
            }
            chart.add_mean(&format!("error {error}"), load, missed);
            if load == HEAVY {
                report.mean_row(figure, (error == 0.8).then_some(20.0), missed);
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
        let sample = options.sample(options.case(CALM), lab, |mut world, lab| {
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
        });
        for (name, figures) in names.iter().zip(sample.means().chunks(2)) {
            table.add_means(format!("load {CALM} to {load}, {name}"), figures);
            chart.add_mean(name, load, figures[0]);
        }
    }
    report.tables.push(table);
    report.charts.push(chart);
}
