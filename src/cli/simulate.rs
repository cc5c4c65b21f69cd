//! `treering simulate`: runs one experiment, and shows its figures beside the paper's.

use std::fs::File;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::output;
use crate::sim::report::{Report, Row};
use crate::sim::{Lab, hashing, latency, multihash, plot, trace, trees, views, y0};

#[derive(clap::Args)]
#[command(
    subcommand_value_name = "EXPERIMENT",
    subcommand_help_heading = "Experiments"
)]
pub(super) struct Args {
    #[command(subcommand)]
    experiment: Experiment,
    /// The same seed gives the same figures
    #[arg(long, global = true, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// Print JSON, for scripts
    #[arg(long, global = true)]
    json: bool,
    /// Also draw the figures
    #[arg(long, global = true, value_name = "FILE.svg")]
    plot: Option<PathBuf>,
}

#[derive(clap::Subcommand)]
enum Experiment {
    /// Balance, keys moved, and spread and load under differing views
    Hashing(hashing::Options),
    /// Load, hops and copies of random trees, beside other designs
    Trees(trees::Options),
    /// Random trees under differing views, failures and nested zones
    Views(views::Options),
    /// Searching, compaction and replicas with multiple hash functions
    Multihash(multihash::Options),
    /// Balance, links and routes of Y0, beside Chord
    Y0(y0::Options),
    /// Copies placed within latency bounds, beside the paper's baseline
    Latency(latency::Options),
    /// An access log on a cluster of any size, under each strategy
    Trace(trace::Options),
}

pub(super) fn run(args: Args) -> Result<ExitCode> {
    // Fail before the run if the plot cannot be written.
    let unwritable = |path: &PathBuf| format!("cannot write {}", path.display());
    if let Some(path) = &args.plot {
        File::options()
            .create(true)
            .append(true)
            .open(path)
            .with_context(|| unwritable(path))?;
    }
    let report = measure(&args)?;
    if let Some(path) = &args.plot {
        std::fs::write(path, plot::svg(&report.charts)?).with_context(|| unwritable(path))?;
    }
    if args.json {
        output::print_json(&Json {
            rows: report.all_rows(),
        })?;
    } else {
        output::print(&describe(&report))?;
    }
    Ok(ExitCode::SUCCESS)
}

#[derive(serde::Serialize)]
struct Json {
    rows: Vec<Row>,
}

fn measure(args: &Args) -> Result<Report> {
    let progress = ProgressBar::no_length()
        .with_style(ProgressStyle::with_template(
            "{wide_bar} {percent:>3}% {elapsed}",
        )?)
        .with_finish(ProgressFinish::AndClear);
    let lab = &mut Lab::new(args.seed, progress);
    Ok(match &args.experiment {
        Experiment::Hashing(options) => hashing::run(options, lab),
        Experiment::Trees(options) => trees::run(options, lab),
        Experiment::Views(options) => views::run(options, lab),
        Experiment::Multihash(options) => multihash::run(options, lab),
        Experiment::Y0(options) => y0::run(options, lab),
        Experiment::Latency(options) => latency::run(options, lab),
        Experiment::Trace(options) => trace::run(options, lab)?,
    })
}

fn describe(report: &Report) -> String {
    let tables = report.tables.iter().map(|table| {
        let headings = [&[table.title.as_str()], table.columns].concat();
        let lines = table.lines.iter().map(|(label, values)| {
            let cells = values
                .iter()
                .map(|mean| cell(mean.value, mean.standard_error().zip(Some(mean.trials))));
            std::iter::once(label.clone()).chain(cells).collect()
        });
        output::table(&headings, 1, lines)
    });
    let rows = report.rows.iter().map(|row| {
        let paper = row.paper.map_or_else(|| "-".into(), number);
        let measured = cell(row.measured, row.standard_error.zip(row.trials));
        vec![row.figure.clone(), paper, measured]
    });
    let figures =
        (!report.rows.is_empty()).then(|| output::table(&["figure", "paper", "measured"], 1, rows));
    let has_means = report.all_rows().iter().any(|row| row.trials.is_some());
    let key = has_means.then(|| "Means are given as: mean ± standard error (trials).".into());
    let parts: Vec<_> = tables.chain(figures).chain(key).collect();
    parts.join("\n\n")
}

fn cell(value: f64, error_and_trials: Option<(f64, u32)>) -> String {
    match error_and_trials {
        Some((error, trials)) => format!("{} ± {} ({trials})", number(value), number(error)),
        None => number(value),
    }
}

fn number(value: f64) -> String {
    match value {
        0.0.. if value.fract() == 0.0 => output::count(value as u64),
        ..1.0 => format!("{value:.3}"),
        _ => format!("{value:.2}"),
    }
}
