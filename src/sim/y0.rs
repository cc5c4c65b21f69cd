//! The figures of Godfrey and Stoica, section V: Y0 beside Chord and basic virtual servers.

mod chord;
mod network;
mod routes;
mod shares;

use super::Lab;
use super::options::within;
use super::report::Report;

#[derive(Debug, clap::Args)]
pub(crate) struct Options {
    /// The largest cluster. The others are a half, a quarter and so on, down to 16 nodes
    #[arg(long, default_value_t = 16_384, value_parser = within(32..=65_536usize))]
    nodes: usize,
    /// For the shares of equal nodes, go on doubling the cluster up to this size
    #[arg(long, value_parser = within(32..=1_048_576usize))]
    share_nodes: Option<usize>,
    /// The trials behind each share
    #[arg(long, default_value_t = 45, value_parser = within(1..=1_000u32))]
    trials: u32,
    /// The trials behind each route length, number of links and load moved
    #[arg(long, default_value_t = 3, value_parser = within(1..=1_000u32))]
    route_trials: u32,
    /// Power laws of capacity, as exponents of the density. The first is used for links and routes
    #[arg(long, value_delimiter = ',', default_value = "2,1.5,2.5,3,4", value_parser = within(1.25..=100.0))]
    exponents: Vec<f64>,
    /// The size of cluster for links and load moved
    #[arg(long, default_value_t = 2_048, value_parser = within(32..=16_384usize))]
    link_nodes: usize,
}

impl Options {
    /// The sizes of cluster, in ascending order.
    fn sizes(&self) -> Vec<usize> {
        let halvings = 0..=(self.nodes / 16).ilog2();
        halvings.rev().map(|times| self.nodes >> times).collect()
    }

    fn share_sizes(&self) -> Vec<usize> {
        let larger = (1..).map(|times| self.nodes << times);
        let wanted = larger.take_while(|&nodes| Some(nodes) <= self.share_nodes);
        self.sizes().into_iter().chain(wanted).collect()
    }
}

pub(crate) fn run(options: &Options, lab: &mut Lab) -> Report {
    let nodes_of = |sizes: Vec<usize>| sizes.into_iter().sum::<usize>();
    let work = 8 * nodes_of(options.sizes())
        + options.exponents.len() * options.nodes
        + nodes_of(options.share_sizes());
    lab.progress.set_length(work as u64);
    let mut report = Report::default();
    routes::lengths(options, lab, &mut report);
    routes::links(options, lab, &mut report);
    shares::load_moved(options, lab, &mut report);
    shares::unequal(options, lab, &mut report);
    // Last, so that `--share-nodes` changes no other figure.
    shares::equal(options, lab, &mut report);
    report
}
