//! The experiments on Y0, latency bounds and multihash measure what their papers did.

use serde_json::json;

use super::{assert_near, figure, lab, options};
use crate::sim::report::{Mean, Report, Row};
use crate::sim::{latency, multihash, y0};

#[track_caller]
fn row(report: &Report, name: &str) -> Row {
    let row = report.all_rows().into_iter().find(|row| row.figure == name);
    row.unwrap_or_else(|| panic!("no figure is named {name}"))
}

#[test]
fn a_mean_has_its_standard_error_and_trials_and_a_count_has_neither() {
    let mut report = Report::default();
    report.mean_row("mean", None, Mean::from_iter([1.0, 1.0, 1.0, 5.0]));
    report.row("count", 2.0, 3.0);
    assert_eq!(
        json!(report.all_rows()),
        json!([
            {"figure": "mean", "paper": null, "measured": 2.0, "standard_error": 1.0, "trials": 4},
            {"figure": "count", "paper": 2.0, "measured": 3.0},
        ])
    );
}

#[test]
fn chord_is_held_to_theory_where_the_paper_names_no_size() {
    let flags = "--nodes 32 --link-nodes 32 --trials 20 --route-trials 1 --exponents 2";
    let run = |more: &str| y0::run(&options(&format!("{flags} {more}")), &mut lab(1));
    let longer = run("--share-nodes 200");
    let chord = row(&longer, "maximum share, 128 equal nodes: Chord");
    assert_eq!((chord.paper, chord.trials), (None, Some(20)));
    let theory: f64 = (1..=128).map(|n| 1.0 / f64::from(n)).sum();
    assert!((chord.measured - theory).abs() < 3.0 * chord.standard_error.unwrap());
    for shorter in run("").all_rows() {
        assert_eq!(row(&longer, &shorter.figure), shorter);
    }
}

#[test]
fn plain_chord_takes_more_hops_than_it_would_with_what_y0_knows() {
    let options = options("--nodes 256 --link-nodes 32 --trials 1 --route-trials 4 --exponents 2");
    let report = y0::run(&options, &mut lab(1));
    let hops = |name: &str| figure(&report, &format!("hops, 256 nodes: {name}"));
    // Half of log2(n) to the key's predecessor, and then one.
    assert_near(hops("Chord by fingers, equal"), 5.0, 0.06);
    assert!(hops("Chord, power law") > 1.2 * hops("Chord routed as Y0, power law"));
}

const SMALL_NETWORK: &str = "--servers 20 --objects 30 --tolerances 1";

#[test]
fn errors_of_popularity_that_are_local_partly_cancel() {
    let flags = format!("{SMALL_NETWORK} --loads 0.9 --errors 0.3 --round-trips 2 --trials 20");
    let report = latency::run(&options(&flags), &mut lab(1));
    let name = "% missed at load 0.9, popularity wrong by 0.3";
    let local = row(&report, name);
    let shared = row(&report, &format!("{name}, alike at all servers"));
    assert!(local.measured + 3.0 * local.standard_error.unwrap() < shared.measured);
}

#[test]
fn the_order_of_classes_matters_once_their_neighbours_differ() {
    let flags = format!("{SMALL_NETWORK} --loads 0.1 --errors 0 --round-trips 1,16 --trials 20");
    let report = latency::run(&options(&flags), &mut lab(1));
    let at = |round_trips: u32, column: &str| {
        let case = format!("loose hot, {round_trips} round trips");
        row(
            &report,
            &format!("Order of classes at load 0.9; {case}: {column}"),
        )
    };
    assert_eq!(at(1, "% neighbours, tightest").measured, 100.0);
    assert!(
        3.0 * at(16, "% neighbours, tightest").measured < at(16, "% neighbours, loosest").measured
    );
    let difference = at(16, "difference");
    assert!(difference.measured > 2.0 * difference.standard_error.unwrap());
}

fn one_hot_file(flags: &str) -> Report {
    let others = "--replicas 1 --searches 1 --compactions 1 --nodes 2 --files 1 --requests 1";
    let options = options(&format!("{others} --network 64 --demand 8 {flags}"));
    multihash::run(&options, &mut lab(1))
}

#[test]
fn replicas_are_counted_once_stable_and_retiring_keeps_them_near_that() {
    let (short, long) = (
        one_hot_file("--runs 4 --intervals 1"),
        one_hot_file("--runs 4 --intervals 300"),
    );
    let stable = |report| figure(report, "one hot file: multihash");
    let at_end = |name: &str| row(&long, &format!("replicas after 300 intervals: {name}")).measured;
    assert_eq!(figure(&short, "after 1 intervals: multihash"), 2.0);
    assert_near(stable(&short), stable(&long), 0.25);
    assert!(at_end("multihash") > 1.25 * stable(&long));
    assert_near(at_end("multihash, any retires"), stable(&long), 0.25);
}

#[test]
fn a_short_interval_pushes_more_replicas_for_the_same_demand() {
    let report = one_hot_file("--runs 8 --intervals 1");
    // Two doublings take 2.5 requests a second under the threshold of 1.
    assert_near(figure(&report, "after 120 s, counted over 60 s"), 4.0, 0.1);
    assert_near(figure(&report, "after 3600 s, counted over 60 s"), 4.0, 0.1);
    assert!(figure(&report, "after 3600 s, counted over 10 s") > 6.0);
}
