//! Requests in the patterns of Lewin's thesis, section 3.4, and a cluster to send them to.

use bytesize::ByteSize;
use rand::RngExt;
use rand::seq::{IndexedRandom, SliceRandom};

use super::cluster::{self, Design, Setup, Tally, Url, Views};
use super::options::{Shape, within};
use super::{Lab, Random, greatest, member, zipf};
use crate::placement::{Placement, Scheme, Seed};

/// Room for the counts that one request leaves along a path, and as much again to spare.
const COUNTER_BYTES_PER_REQUEST: usize = 512;
/// The headings for [`columns`].
pub(super) const COLUMNS: &[&str] = &[
    "busiest: requests",
    "busiest: bodies",
    "origin fetches",
    "hops a request",
    "copies",
];

#[derive(Clone, Copy, Debug, clap::Args)]
pub(super) struct Workload {
    /// Requests for each node, all within one window
    #[arg(long, default_value_t = 32, value_parser = within(1..=10_000usize))]
    pub requests: usize,
    /// Requests under way at once
    #[arg(long, default_value_t = 1, value_parser = within(1..=usize::MAX))]
    concurrency: usize,
    /// The size of every body
    #[arg(long, default_value = "1MiB")]
    pub size: ByteSize,
    /// The exponent of the Zipf pattern, which has ten pages for each node
    #[arg(long, default_value_t = 0.9, value_parser = within(0.0..=10.0))]
    zipf: f64,
    #[command(flatten)]
    pub shape: Shape,
}

#[derive(Clone, Copy, PartialEq, strum::IntoStaticStr, strum::VariantArray)]
pub(super) enum Pattern {
    #[strum(serialize = "One hot page")]
    Hot,
    #[strum(serialize = "All distinct")]
    Distinct,
    /// d²q requests a page: the most that the top of each tree lets through.
    #[strum(serialize = "d²q requests a page")]
    Warm,
    Zipf,
}

/// One cluster.
pub(super) struct Bench {
    workload: Workload,
    seed: Seed,
    placement: Placement,
}

impl Bench {
    /// The first `caches` of the `nodes` hold positions.
    pub fn new(workload: Workload, nodes: usize, caches: usize, lab: &mut Lab) -> Self {
        let seed = lab.seed();
        let members = Vec::from_iter((0..nodes).map(|it| member(it, f64::from(it < caches))));
        Self {
            workload,
            seed,
            placement: Placement::new(Scheme::Ring, seed, &members),
        }
    }

    /// In random order, each at a random one of the `edges`.
    pub fn requests(
        &self,
        pattern: Pattern,
        edges: &[usize],
        rng: &mut Random,
    ) -> Vec<(usize, Url)> {
        let Shape {
            degree, threshold, ..
        } = self.workload.shape;
        let popularity = zipf(10 * edges.len() as u32, self.workload.zipf);
        let request = |nth: u32| {
            let id = match pattern {
                Pattern::Hot => 0,
                Pattern::Distinct => nth,
                Pattern::Warm => nth / (degree * degree) / threshold,
                Pattern::Zipf => rng.sample(&popularity) as u32,
            };
            let (key, size) = (
                self.seed.hash(&id.to_le_bytes()),
                self.workload.size.as_u64(),
            );
            Some((*edges.choose(rng)?, Url { id, key, size }))
        };
        let count = (edges.len() * self.workload.requests) as u32;
        let mut requests: Vec<_> = (0..count).filter_map(request).collect();
        requests.shuffle(rng);
        requests
    }

    pub fn run(
        &self,
        (design, shape): (Design, Shape),
        views: &Views,
        requests: &[(usize, Url)],
        lab: &mut Lab,
    ) -> Tally {
        let setup = Setup {
            placement: &self.placement,
            views,
            shape,
            memory: u64::MAX,
            counter_memory: COUNTER_BYTES_PER_REQUEST * self.workload.requests,
            concurrency: self.workload.concurrency,
            rate: f64::INFINITY,
        };
        let tally = cluster::run(setup, design, requests, &mut lab.rng);
        lab.progress.inc(self.placement.len() as u64);
        tally
    }
}

pub(super) fn columns(tally: &Tally) -> [f64; 5] {
    [
        greatest(&tally.asked),
        greatest(&tally.bodies),
        tally.origin_fetches.into(),
        tally.hops_per_request(),
        tally.copies as f64,
    ]
}
