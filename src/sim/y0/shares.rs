//! Section V-A: the maximum share, and the load that moves to keep it low.

use super::Options;
use super::network::{Dht, Network};
use crate::metrics::Label;
use crate::placement::{Estimates, Placement, Scheme};
use crate::sim::report::Scale::{Linear, Log};
use crate::sim::report::{Chart, Mean, Report, Table};
use crate::sim::{Lab, equal_members, mean};

/// Figure 7(a) has Chord rise to 13.7, and names no size. By theory, that is this power of two.
const CHORD_SHARE: (usize, f64) = (1 << 19, 13.7);

/// The expected longest of n random arcs, over their mean.
fn longest_arc(nodes: usize) -> f64 {
    (nodes as f64).ln() + 0.58
}

pub(super) fn equal(options: &Options, lab: &mut Lab, report: &mut Report) {
    let mut chart = Chart::new(
        "Balance of equal nodes",
        Log("nodes"),
        Linear("maximum share"),
    );
    let sizes = options.share_sizes();
    for &nodes in &sizes {
        let chord = (nodes == CHORD_SHARE.0).then_some(CHORD_SHARE.1);
        let reported = nodes == options.nodes || Some(&nodes) == sizes.last();
        let figure = |name: &str| format!("maximum share, {nodes} equal nodes: {name}");
        for (dht, paper) in Dht::all().zip([chord, None, Some(2.7)]) {
            let trial = |_| Network::new(dht, nodes, None, lab).maximum_share();
            let share: Mean = (0..options.trials).map(trial).collect();
            chart.add_mean(dht.as_str(), nodes as f64, share);
            if reported {
                report.mean_row(figure(dht.as_str()), paper, share);
            }
        }
        chart.add("ln n + 0.58", nodes as f64, longest_arc(nodes));
        if reported {
            report.row(figure("ln n + 0.58"), None, longest_arc(nodes));
        }
        lab.progress.inc(nodes as u64);
    }
    report.charts.push(chart);
}

pub(super) fn unequal(options: &Options, lab: &mut Lab, report: &mut Report) {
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
    for exponent in exponents {
        let figures = Mean::of_each((0..options.trials).map(|_| {
            let [chord, servers, y0] = [Dht::Chord, Dht::VirtualServers, Dht::Y0]
                .map(|dht| Network::new(dht, options.nodes, Some(exponent), lab));
            [
                chord.maximum_share(),
                servers.maximum_share(),
                y0.maximum_share(),
                y0.percent_discarded(),
            ]
        }));
        for (dht, &share) in Dht::all().zip(&figures) {
            chart.add_mean(dht.as_str(), exponent, share);
        }
        table.add_means(format!("exponent {exponent}"), &figures);
        lab.progress.inc(options.nodes as u64);
    }
    for (figure, paper, column) in [
        ("maximum share, worst power law: Y0 (under)", 3.6, 2),
        ("% of capacity discarded, worst power law (under)", 20.0, 3),
    ] {
        let means = table.lines.iter().map(|(_, means)| means[column]);
        let worst = means.max_by(|a, b| a.value.total_cmp(&b.value));
        report.mean_row(figure, paper, worst.unwrap_or_default());
    }
    report.tables.push(table);
    report.charts.push(chart);
}

pub(super) fn load_moved(options: &Options, lab: &mut Lab, report: &mut Report) {
    let middle = options.link_nodes;
    let stages = [(middle / 2, middle), (middle, 2 * middle)];
    let ratios = Mean::of_each((0..options.route_trials).map(|_| churn_ratios(stages, lab)));
    for (((start, end), paper), ratio) in stages.into_iter().zip([Some(1.0), None]).zip(ratios) {
        let figure = format!("load moved over the least possible, {start} to {end} nodes");
        report.mean_row(figure, paper, ratio);
    }
}

/// The churn ratio as a cluster doubles twice, from the first size of each stage to the second.
/// The first nodes keep their ids until the second stage begins.
fn churn_ratios(stages: [(usize, usize); 2], lab: &mut Lab) -> [f64; 2] {
    let (first, middle) = stages[0];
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
    let mut published = vec![Estimates::new(first as u32, 1.0); first];
    let mut before = owners(&published);
    stages.map(|(_, end)| {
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
        moved / joined
    })
}
