//! A flash crowd: clients at every node, all after one URL that no node has yet.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use futures_util::future::try_join_all;
use http::uri::Authority;

use super::cluster::{self, Cluster, Ports};
use crate::Node;
use crate::access_log::Request;
use crate::admin::api::NodeLoad;
use crate::cli::client::{Answer, Client};
use crate::cli::trail::{Source, Trail};

pub(super) const CLIENTS_PER_NODE: u64 = 4;
pub(super) const REQUESTS_PER_CLIENT: u64 = 25;
const TIMEOUT: Duration = Duration::from_secs(30);

/// What each node did for the crowd, by its own counters, in order of name.
pub(super) async fn send(cluster: &Cluster, request: &Request) -> Result<Vec<NodeLoad>> {
    let visit = async |node: &Node| {
        let client = client(node);
        for _ in 0..REQUESTS_PER_CLIENT {
            fetch(&client, request).await?;
        }
        anyhow::Ok(())
    };
    let clients = (0..CLIENTS_PER_NODE).flat_map(|_| &cluster.nodes);
    try_join_all(clients.map(visit)).await?;
    let mut load = cluster::admin(&cluster.nodes[0]).load().await?;
    ensure!(
        load.unreachable.is_empty(),
        "{} did not report",
        load.unreachable.join(", ")
    );
    load.nodes.sort_by(|a, b| a.name.cmp(&b.name));
    Ok(load.nodes)
}

/// Checks on a single node that the URL is cached. Otherwise the whole crowd would reach the
/// origin.
pub(super) async fn ensure_cacheable(origin: &Authority, request: &Request) -> Result<()> {
    let lone = Cluster::start(origin, "ring", 1, Ports::Any).await?;
    let client = client(&lone.nodes[0]);
    fetch(&client, request).await?;
    let again = fetch(&client, request).await?;
    let source = Trail::read(&again.headers).map(|trail| trail.source);
    ensure!(
        matches!(source, Some(Source::Copy | Source::Flight)),
        "{} is not cacheable; name a path that is with --path",
        request.target
    );
    Ok(())
}

fn client(node: &Node) -> Client {
    Client::new(cluster::authority(node.address()), TIMEOUT)
}

async fn fetch(client: &Client, request: &Request) -> Result<Answer> {
    let target = &request.target;
    let answer = client
        .fetch(request)
        .await
        .with_context(|| format!("GET {target}"))?;
    ensure!(
        answer.status.is_success(),
        "GET {target} was answered with {}",
        answer.status
    );
    Ok(answer)
}
