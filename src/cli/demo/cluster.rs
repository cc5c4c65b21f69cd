//! Real nodes in this process, joined over loopback.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result};
use futures_util::future::{join_all, select_all};
use http::uri::Authority;

use crate::cli::admin_client::AdminClient;
use crate::{Config, Node};

const ANY_PORT: &str = "127.0.0.1:0";
const FORMING_TIMEOUT: Duration = Duration::from_secs(60);

/// Which ports the nodes take for clients and for the admin API.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Ports {
    /// 8080 and 9080 onwards, where they are free.
    Usual,
    Any,
}

pub(super) struct Cluster {
    /// Never empty.
    pub nodes: Vec<Node>,
}

impl Cluster {
    /// Returns once all nodes agree on the members.
    pub(super) async fn start(
        origin: &Authority,
        strategy: &str,
        size: u16,
        ports: Ports,
    ) -> Result<Self> {
        let shared = Config::builder()
            .cluster_secret(format!("{:032x}", rand::random::<u128>()))
            .set("origin", format!("http://{origin}"))
            .set("routing.strategy", strategy)
            // In one process no peer can freeze alone; a busy machine must not look like one.
            .set("cluster.peer_timeout", "10s")
            .set("listen", ANY_PORT)
            .set("admin.listen", ANY_PORT)
            .set("cluster.listen", ANY_PORT);
        let digits = size.to_string().len();
        let mut nodes: Vec<Node> = Vec::new();
        for index in 0..size {
            let mut settings = shared
                .clone()
                .set("node.name", format!("n{:0digits$}", index + 1));
            if let Some(first) = nodes.first().and_then(Node::cluster_address) {
                settings = settings.set("cluster.join", first);
            }
            let usual = settings
                .clone()
                .set("listen", format!("127.0.0.1:{}", 8080 + index))
                .set("admin.listen", format!("127.0.0.1:{}", 9080 + index));
            if ports == Ports::Usual
                && let Ok(node) = Node::start(usual.build()?).await
            {
                nodes.push(node);
            } else {
                nodes.push(Node::start(settings.build()?).await?);
            }
        }
        let cluster = Self { nodes };
        tokio::time::timeout(FORMING_TIMEOUT, cluster.formed())
            .await
            .context("the nodes did not find each other")??;
        Ok(cluster)
    }

    async fn formed(&self) -> Result<()> {
        join_all(self.nodes.iter().map(Node::ready)).await;
        for node in &self.nodes {
            let admin = admin(node);
            while admin.cluster().await?.members.len() < self.nodes.len() {
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
        }
        Ok(())
    }

    pub(super) async fn failed(&self) -> anyhow::Error {
        let (error, ..) = select_all(self.nodes.iter().map(|node| Box::pin(node.failed()))).await;
        error.into()
    }
}

pub(super) fn admin(node: &Node) -> AdminClient {
    AdminClient::new(authority(node.admin_address()), None)
}

pub(super) fn authority(address: SocketAddr) -> Authority {
    address
        .to_string()
        .parse()
        .expect("a loopback address is an authority")
}
