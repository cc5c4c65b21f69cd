//! An operator's own access log, on a cluster of any size.

use std::collections::HashMap;
use std::fs::File;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use bytesize::ByteSize;
use rand::RngExt;

use super::cluster::{self, Design, Setup, Url, Views};
use super::options::{Shape, within};
use super::report::Scale::{Linear, Log};
use super::report::{Chart, Report, Table};
use super::{Lab, equal_members, greatest};
use crate::access_log;
use crate::placement::{Placement, Scheme, Seed};

const DESIGNS: [Design; 4] = [
    Design::Ring,
    Design::Multihash,
    Design::Leaf,
    Design::Adaptive,
];
/// The plot shows this memory a node, from a sixty-fourth to four times what was asked for.
const MEMORY_FACTORS: [f64; 5] = [1.0 / 64.0, 1.0 / 16.0, 0.25, 1.0, 4.0];
const COLUMNS: &[&str] = &[
    "% hits",
    "origin fetches",
    "hops a request",
    "busiest: requests",
    "busiest: bodies",
    "copies",
];

#[derive(Debug, clap::Args)]
pub(crate) struct Options {
    /// A log in any format that `replay` reads. Every URL counts as cacheable for ever
    log: PathBuf,
    /// The nodes of the cluster
    #[arg(long, default_value_t = 8, value_parser = within(1..=10_000usize))]
    nodes: usize,
    /// The bytes of bodies that each node holds
    #[arg(long, default_value = "256MiB")]
    memory: ByteSize,
    /// The size of every body
    #[arg(long, default_value = "16KiB")]
    size: ByteSize,
    /// Requests a second, in place of the log's own times
    #[arg(long, default_value_t = 1_000.0, value_parser = within(0.001..=1e9))]
    rate: f64,
    /// Requests under way at once
    #[arg(long, default_value_t = 1, value_parser = within(1..=usize::MAX))]
    concurrency: usize,
    /// Send each request to a random node, not to each in turn as `replay` does
    #[arg(long)]
    random_edges: bool,
    #[command(flatten)]
    shape: Shape,
}

pub(crate) fn run(options: &Options, lab: &mut Lab) -> Result<Report> {
    let seed = lab.seed();
    let name = options.log.display();
    let trace = Trace::read(options, seed).with_context(|| format!("cannot read {name}"))?;
    ensure!(
        !trace.requests.is_empty(),
        "{name} has no GET or HEAD request"
    );

    let mut report = Report::default();
    report.row("requests", None, trace.requests.len() as f64);
    report.row("distinct URLs", None, trace.urls.len() as f64);
    report.row("lines skipped", None, trace.skipped.into());
    let request = |(nth, &id): (usize, &u32)| {
        let edge = if options.random_edges {
            lab.rng.random_range(0..options.nodes)
        } else {
            nth % options.nodes
        };
        (edge, trace.urls[id as usize])
    };
    let requests: Vec<_> = trace.requests.iter().enumerate().map(request).collect();

    let placement = Placement::new(Scheme::Ring, seed, &equal_members(options.nodes));
    let mut table = Table::new(
        format!("{} nodes of {}", options.nodes, options.memory),
        COLUMNS,
    );
    let mut fetches = Chart::new("The origin", Log("MiB a node"), Linear("origin fetches"));
    let mut hops = Chart::new("Peers", Log("MiB a node"), Linear("hops a request"));
    lab.progress
        .set_length((DESIGNS.len() * MEMORY_FACTORS.len()) as u64);
    for design in DESIGNS {
        for factor in MEMORY_FACTORS {
            let memory = options.memory.as_u64() as f64 * factor;
            let setup = Setup {
                placement: &placement,
                views: &Views::default(),
                shape: options.shape,
                memory: memory as u64,
                // Less than a node's own on a large cluster, where each has less to count.
                counter_memory: ((256 << 20) / options.nodes).min(1 << 20),
                concurrency: options.concurrency,
                rate: options.rate,
            };
            let tally = cluster::run(setup, design, &requests, &mut lab.rng);
            let (fetched, mebibytes) =
                (f64::from(tally.origin_fetches), memory / f64::from(1 << 20));
            fetches.add(design.name(), mebibytes, fetched);
            hops.add(design.name(), mebibytes, tally.hops_per_request());
            if factor == 1.0 {
                let hits = 100.0 * (1.0 - fetched / f64::from(tally.requests));
                let (asked, bodies) = (greatest(&tally.asked), greatest(&tally.bodies));
                table.add(
                    design.name(),
                    [
                        hits,
                        fetched,
                        tally.hops_per_request(),
                        asked,
                        bodies,
                        tally.copies as f64,
                    ],
                );
            }
            lab.progress.inc(1);
        }
    }
    report.tables.push(table);
    report.charts.extend([fetches, hops]);
    Ok(report)
}

struct Trace {
    urls: Vec<Url>,
    /// Indices into `urls`.
    requests: Vec<u32>,
    skipped: u32,
}

impl Trace {
    fn read(options: &Options, seed: Seed) -> Result<Self> {
        let mut ids = HashMap::new();
        let (mut urls, mut requests, mut skipped) = (Vec::new(), Vec::new(), 0);
        for line in access_log::Log::new(File::open(&options.log)?)? {
            let Ok(request) = line? else {
                skipped += 1;
                continue;
            };
            let host = request.host.as_ref().map_or("", |host| host.as_str());
            let id = ids
                .entry(format!("{host}{}", request.target))
                .or_insert_with_key(|url| {
                    let (id, key) = (urls.len() as u32, seed.hash(url.as_bytes()));
                    urls.push(Url {
                        id,
                        key,
                        size: options.size.as_u64(),
                    });
                    id
                });
            requests.push(*id);
        }
        Ok(Self {
            urls,
            requests,
            skipped,
        })
    }
}
