//! Section 4.3: whether to plan the tightest class first, or the loosest.

use std::cmp::Reverse;

use super::world::{Case, Hottest, World};
use super::{HEAVY, MISSES, Options};
use crate::routing::latency::Plan;
use crate::sim::Lab;
use crate::sim::report::Scale::{Linear, Log};
use crate::sim::report::{Chart, Report, Table};

const ORDERS: &[&str] = &[
    "tight first, tight hot",
    "loose first, tight hot",
    "tight first, loose hot",
    "loose first, loose hot",
];

/// The percentage missed with the tightest class first, and with the loosest.
fn missed(world: &World) -> [f64; 2] {
    let surveys = world.surveys();
    let plans = [
        Plan::new(&surveys),
        Plan::with_classes_sorted_by(&surveys, Reverse),
    ];
    plans.map(|plan| world.follow(&plan).percent_missed)
}

pub(super) fn by_load(options: &Options, loads: &[f64], lab: &mut Lab, report: &mut Report) {
    let mut table = Table::new("% missed by order of classes", ORDERS);
    for &load in loads {
        let figures = [Hottest::Tightest, Hottest::Loosest].map(|hottest| {
            let case = Case {
                hottest,
                ..options.case(load)
            };
            options
                .sample(case, lab, |world, _| missed(&world).into())
                .means()
        });
        table.add_means(format!("load {load}"), &figures.concat());
    }
    report.tables.push(table);
}

/// The order can matter only if classes differ in who is a neighbour. That depends on distances,
/// which the paper does not give, so this tries several.
pub(super) fn by_distance(options: &Options, lab: &mut Lab, report: &mut Report) {
    const COLUMNS: &[&str] = &[
        "% neighbours, tightest",
        "% neighbours, loosest",
        "% missed, tight first",
        "% missed, loose first",
        "difference",
    ];
    let title = format!("Order of classes at load {HEAVY}");
    let mut chart = Chart::new(&title, Log("round trips of a fetch"), Linear(MISSES));
    let mut table = Table::new(title, COLUMNS);
    let mut sweep = options.round_trips.clone();
    sweep.sort_unstable();
    let classes = [(Hottest::Tightest, "tight"), (Hottest::Loosest, "loose")];
    for ((hottest, hot), names) in classes.into_iter().zip(ORDERS.chunks(2)) {
        for &round_trips in &sweep {
            let case = Case {
                load: HEAVY,
                hottest,
                round_trips,
            };
            // Both orders plan the same networks, so their difference has an error of its own.
            let sample = options.sample(case, lab, |world, _| {
                let ([tightest, loosest], [tight, loose]) =
                    (world.percent_neighbours(), missed(&world));
                vec![tightest, loosest, tight, loose, loose - tight]
            });
            let figures = sample.means();
            for (name, &figure) in names.iter().zip(&figures[2..]) {
                chart.add_mean(name, round_trips, figure);
            }
            table.add_means(format!("{hot} hot, {round_trips} round trips"), &figures);
        }
    }
    report.tables.push(table);
    report.charts.push(chart);
}
