//! Each experiment at a small size, against what theory says of that size.

mod papers;

use std::io::Write;

use clap::{Args, Command};

use super::report::Report;
use super::*;

pub(super) fn options<T: Args>(flags: &str) -> T {
    let command = T::augment_args(Command::new("simulate").no_binary_name(true));
    T::from_arg_matches(
        &command
            .try_get_matches_from(flags.split_whitespace())
            .unwrap(),
    )
    .unwrap()
}

pub(super) fn lab(seed: u64) -> Lab {
    Lab::new(seed, ProgressBar::hidden())
}

#[track_caller]
pub(super) fn figure(report: &Report, name: &str) -> f64 {
    let row = report
        .all_rows()
        .into_iter()
        .find(|row| row.figure.contains(name));
    row.unwrap_or_else(|| panic!("no figure is named {name}"))
        .measured
}

#[track_caller]
fn assert_near(measured: f64, expected: f64, tolerance: f64) {
    assert!(
        (measured / expected - 1.0).abs() <= tolerance,
        "{measured} is not {expected}"
    );
}

#[test]
fn consistent_hashes_move_one_share_of_the_keys_and_modulo_nearly_all() {
    let options = options("--nodes 9 --keys 5000 --items 100 --views 6");
    let report = hashing::run(&options, &mut lab(1));
    for name in [
        "ring",
        "ring, polynomial keys",
        "rendezvous",
        "circle",
        "circle, polynomial",
    ] {
        assert_near(figure(&report, &format!("{name}: % moved")), 10.0, 0.3);
        assert!(
            figure(&report, &format!("{name}: mean spread"))
                < figure(&report, "modulo: mean spread")
        );
    }
    assert_near(figure(&report, "modulo: % moved"), 90.0, 0.05);
}

#[test]
fn a_simulated_tree_has_a_nodes_defaults() {
    let shape: options::Shape = options("");
    let config = crate::Config::from_toml("origin = 'http://o'").unwrap();
    let routing = config.routing;
    assert_eq!(
        (shape.degree, shape.threshold, shape.window),
        (routing.degree, routing.threshold, routing.window)
    );
}

#[test]
fn a_seed_fixes_every_figure_and_the_plot() {
    let options = options("--nodes 16 --requests 8 --sweep-nodes 8 --degrees 2,3 --thresholds 1");
    let run = |seed| {
        let report = trees::run(&options, &mut lab(seed));
        assert_eq!(
            figure(&report, "All distinct, 16 nodes; ring: origin fetches"),
            128.0
        );
        (report.all_rows(), plot::svg(&report.charts).unwrap())
    };
    let first = run(1);
    assert!(first.1.contains("tree, adaptive entry"));
    assert_eq!(first, run(1));
    assert_ne!(first.0, run(2).0);
}

#[test]
fn multihash_agrees_with_its_theorems() {
    let options = options(
        "--indices 6 --replicas 1,5 --searches 5000 --compactions 1500 --network 256 --demand 8 \
         --intervals 20 --runs 1 --file-runs 1 --nodes 20 --files 50 --requests 5000",
    );
    let report = multihash::run(&options, &mut lab(1));
    assert_near(
        figure(&report, "search steps, k = 1"),
        1.0 + 137.0 / 60.0,
        0.04,
    );
    // Lemma 4.5: one gap takes k² tries, at k a unit of time.
    assert_near(figure(&report, "compact(0), k = 5"), 5.0, 0.1);
    assert!((8.0..24.0).contains(&figure(&report, "file: multihash")));
    assert!(figure(&report, "mean, two choices") < figure(&report, "mean, one choice"));
}

#[test]
fn y0_has_the_balance_of_virtual_servers_with_fewer_links() {
    let options = options("--nodes 128 --link-nodes 128 --route-trials 1 --exponents 2");
    let report = y0::run(&options, &mut lab(1));
    assert_near(
        figure(&report, "equal nodes: Chord"),
        128f64.ln() + 0.58,
        0.2,
    );
    assert!(figure(&report, "equal nodes: Y0") < 2.7);
    assert!(figure(&report, "Y0: equal") < figure(&report, "virtual servers: equal") / 2.0);
    assert_near(figure(&report, "64 to 128 nodes"), 1.0, 0.25);
}

#[test]
fn a_trace_costs_one_fetch_a_url_until_it_outgrows_memory() {
    let mut log = tempfile::NamedTempFile::new().unwrap();
    writeln!(log, "# a comment").unwrap();
    for nth in 0..100 {
        let url = nth % 10;
        writeln!(
            log,
            "- - - [01/Jul/1995:00:00:01 +0000] \"GET /{url} HTTP/1.0\" 200 1000"
        )
        .unwrap();
    }
    let run = |memory: u32| {
        let flags = format!(
            "{} --nodes 1 --size 1000 --memory {memory}",
            log.path().display()
        );
        trace::run(&options(&flags), &mut lab(1)).unwrap()
    };
    assert_eq!(figure(&run(10_000), "lines skipped"), 1.0);
    assert_eq!(figure(&run(10_000), "adaptive entry: origin fetches"), 10.0);
    // With room for nine of ten URLs, each of the nine later rounds misses at least once.
    assert!(figure(&run(9_999), "adaptive entry: origin fetches") >= 19.0);
    assert_eq!(figure(&run(1_000), "adaptive entry: origin fetches"), 100.0);
}

#[test]
fn a_latency_plan_meets_bounds_that_the_baseline_misses_and_pushing_mends_a_disturbance() {
    let options =
        options("--servers 12 --objects 30 --loads 0.3,0.8 --trials 2 --errors 0 --tolerances 1");
    let report = latency::run(&options, &mut lab(1));
    let missed = |case: &str| figure(&report, &format!("{case}: % missed"));
    // No server is above its capacity, at which it misses 1%.
    assert!(missed("plan; load 0.3") <= 1.0);
    assert!(missed("baseline; load 0.3") > 1.0);
    assert!(missed("0.8, F = 1") < missed("0.8, unadjusted"));
}
