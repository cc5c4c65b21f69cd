//! `treering demo`: one flash crowd at a plain ring and one at trees, then a cluster to play with.

mod chart;
mod cluster;
mod crowd;
mod guide;
mod origin;

use std::num::NonZero;
use std::process::ExitCode;

use anyhow::{Result, anyhow};
use http::Method;
use http::uri::PathAndQuery;
use tracing::level_filters::LevelFilter;

use self::cluster::{Cluster, Ports};
use self::crowd::{CLIENTS_PER_NODE, REQUESTS_PER_CLIENT};
use super::output::{BOLD, count, counted, paint, print};
use super::process::{self, Stop};
use crate::access_log::Request;
use crate::config::value;

#[derive(clap::Args)]
pub(super) struct Args {
    /// How many nodes to start
    #[arg(long, value_name = "N", default_value_t = 8, value_parser = clap::value_parser!(u16).range(1..=64))]
    nodes: u16,
    /// Your own origin, in place of the built-in one
    #[arg(long, value_name = "URL")]
    origin: Option<String>,
    /// What the crowd asks for [default: /large/news, or / with --origin]
    #[arg(long, value_parser = path)]
    path: Option<PathAndQuery>,
    /// Take any free ports, not 8080 and 9080 onwards
    #[arg(long)]
    free_ports: bool,
}

fn path(text: &str) -> Result<PathAndQuery, &'static str> {
    text.parse()
        .ok()
        .filter(|_| text.starts_with('/'))
        .ok_or("must be a path, such as /logo.png")
}

pub(super) fn run(args: Args) -> Result<ExitCode> {
    process::start_logging(LevelFilter::ERROR)?;
    process::raise_open_file_limit();
    let workers = std::thread::available_parallelism().map_or(1, NonZero::get);
    process::block_on(workers, async {
        let mut stop = Stop::listen()?;
        tokio::select! {
            () = stop.requested() => Ok(ExitCode::SUCCESS),
            outcome = demonstrate(&args) => outcome,
        }
    })
}

/// Returns only if something fails.
async fn demonstrate(args: &Args) -> Result<ExitCode> {
    let (origin, usual_path) = match &args.origin {
        Some(url) => (
            value::http_server(url).map_err(|cause| anyhow!("--origin: {cause}"))?,
            "/",
        ),
        None => (cluster::authority(origin::start().await?), "/large/news"),
    };
    let target = args
        .path
        .clone()
        .unwrap_or(PathAndQuery::from_static(usual_path));
    let request = Request {
        method: Method::GET,
        target,
        host: None,
    };
    let nodes = counted(args.nodes.into(), "node", "nodes");
    let whose = if args.origin.is_some() {
        ""
    } else {
        "a built-in origin, "
    };
    print(&format!(
        "{} {nodes} on this machine, in front of {whose}http://{origin}\n",
        paint(BOLD, "treering demo:")
    ))?;

    let ports = if args.free_ports {
        Ports::Any
    } else {
        Ports::Usual
    };
    let trees = Cluster::start(&origin, "tree", args.nodes, ports).await?;
    match crowd::ensure_cacheable(&origin, &request).await {
        Ok(()) => {
            let clients = u64::from(args.nodes) * CLIENTS_PER_NODE;
            print(&format!(
                "A flash crowd: {clients} clients, spread over the nodes, ask {} times for {}.\n\
                 A plain ring keeps one copy, at the URL's owner. With random trees, nodes keep\n\
                 copies as the URL gets hot. Here is what each node sent, measured just now:\n",
                count(clients * REQUESTS_PER_CLIENT),
                request.target,
            ))?;
            let ring = Cluster::start(&origin, "ring", args.nodes, Ports::Any).await?;
            let ring_load = crowd::send(&ring, &request).await?;
            drop(ring);
            print(&chart::draw(
                &ring_load,
                &crowd::send(&trees, &request).await?,
            ))?;
        }
        Err(why) => print(&format!("No flash crowd is sent: {why:#}."))?,
    }
    print(&guide::write(
        &trees,
        request.target.as_str(),
        args.origin.is_none(),
    ))?;
    Err(trees.failed().await)
}
