//! Real nodes in the test's own process, named `n0`, `n1` and so on.

use std::net::SocketAddr;

use treering::{Config, Node};

use super::client::{Answer, Call, call, get, metric};
use super::eventually;
use super::origin::Origin;

pub struct Cluster {
    pub nodes: Vec<Node>,
    origin: String,
    /// Its own. Nodes keep trying a vanished member's port, which another test's node may get.
    secret: String,
    settings: Vec<String>,
    started: usize,
}

impl Cluster {
    /// Starts `size` nodes, and waits until they agree. Settings are as `--set` takes them.
    pub async fn start(origin: &Origin, size: usize, settings: &[&str]) -> Self {
        let mut cluster = Self {
            nodes: Vec::new(),
            origin: origin.url(),
            secret: new_secret(),
            settings: settings.iter().map(ToString::to_string).collect(),
            started: 0,
        };
        for _ in 0..size {
            cluster.launch(&[]).await;
        }
        cluster.settle().await;
        cluster
    }

    /// Nodes that take their sites from one file, and `origin` for every other host.
    pub async fn from_file(origin: Option<&Origin>, size: usize, file: &std::path::Path) -> Self {
        let mut cluster = Self {
            nodes: Vec::new(),
            origin: origin.map(Origin::url).unwrap_or_default(),
            secret: new_secret(),
            settings: vec![format!("config={}", file.display())],
            started: 0,
        };
        for _ in 0..size {
            cluster.launch(&[]).await;
        }
        cluster.settle().await;
        cluster
    }

    /// Nodes whose file of settings holds `text`. They cannot be reloaded.
    pub async fn from_text(origin: &Origin, size: usize, text: &str) -> Self {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, text).unwrap();
        Self::from_file(Some(origin), size, file.path()).await
    }

    /// Adds a node with some settings of its own, and returns its address for clients.
    pub async fn grow(&mut self, settings: &[&str]) -> SocketAddr {
        let address = self.launch(settings).await;
        self.settle().await;
        address
    }

    /// Adds a node without waiting for the views to agree.
    pub async fn launch(&mut self, own: &[&str]) -> SocketAddr {
        let mut settings = vec![
            format!("origin={}", self.origin),
            format!("node.name=n{}", self.started),
            "listen=127.0.0.1:0".into(),
            "admin.listen=127.0.0.1:0".into(),
            "cluster.listen=127.0.0.1:0".into(),
            // A busy test machine must not pass for a frozen peer.
            "cluster.peer_timeout=20s".into(),
        ];
        let seed = self.nodes.first().and_then(Node::cluster_address);
        settings.extend(seed.map(|seed| format!("cluster.join={seed}")));
        let settings = settings
            .iter()
            .chain(&self.settings)
            .map(String::as_str)
            .chain(own.iter().copied());
        let config = settings.fold(
            Config::builder().cluster_secret(&self.secret),
            |config, setting| {
                let (key, value) = setting.split_once('=').unwrap();
                match (key, value) {
                    ("config", file) => config.file(file),
                    ("origin", "") => config,
                    _ => config.set(key, value),
                }
            },
        );
        let node = Node::start(config.build().unwrap()).await.unwrap();
        node.ready().await;
        let address = node.address();
        self.nodes.push(node);
        self.started += 1;
        address
    }

    /// Waits until every node's view holds exactly the present nodes.
    pub async fn settle(&self) {
        for node in &self.nodes {
            eventually("the views agree", async || {
                let view = get(node.admin_address(), "/v1/cluster").await.json();
                view["members"].as_array().unwrap().len() == self.nodes.len()
            })
            .await;
        }
    }

    /// Waits until all nodes place keys alike. Under Y0 that comes after they know each other.
    pub async fn agree(&self) {
        eventually("the fingerprints are equal", async || {
            let mut fingerprints = Vec::new();
            for node in self.nodes.iter().chain(&self.nodes) {
                let view = get(node.admin_address(), "/v1/cluster").await.json();
                fingerprints.push(view["fingerprint"].clone());
            }
            fingerprints.windows(2).all(|pair| pair[0] == pair[1])
        })
        .await;
    }

    /// A node's address for clients. Indices wrap around, so requests can be dealt out in turn.
    pub fn at(&self, index: usize) -> SocketAddr {
        self.nodes[index % self.nodes.len()].address()
    }

    pub fn admin(&self, index: usize) -> SocketAddr {
        self.nodes[index % self.nodes.len()].admin_address()
    }

    pub async fn explain(&self, path: &str) -> serde_json::Value {
        let escaped: String = path.bytes().map(|byte| format!("%{byte:02X}")).collect();
        get(self.admin(0), &format!("/v1/explain?url={escaped}"))
            .await
            .json()
    }

    /// The index of the root of `path`. Any other index is an edge that must make a hop.
    pub async fn root(&self, path: &str) -> usize {
        let tree = self.explain(path).await;
        self.nodes
            .iter()
            .position(|node| tree["root"] == node.name())
            .unwrap()
    }

    /// The names of the nodes that have a copy of `path`.
    pub async fn holders(&self, path: &str) -> Vec<String> {
        let tree = self.explain(path).await;
        let holders = tree["holders"].as_array().unwrap().iter();
        holders
            .map(|holder| holder["node"].as_str().unwrap().to_owned())
            .collect()
    }

    pub async fn purge(&self, index: usize, what: serde_json::Value) -> Answer {
        let purge =
            call("POST", self.admin(index), "/v1/purge").with("content-type: application/json");
        purge.body(what.to_string()).await
    }

    /// A metric on each node; see [`metric`].
    pub async fn each(&self, selector: &str) -> Vec<usize> {
        let mut values = Vec::new();
        for node in &self.nodes {
            values.push(metric(node.admin_address(), selector).await as usize);
        }
        values
    }

    pub async fn total(&self, selector: &str) -> usize {
        self.each(selector).await.iter().sum()
    }

    /// Waits until `count` requests for one URL and variant are all held up by one origin fetch.
    /// Each but the first ends up as a waiter on some node.
    pub async fn until_waiting(&self, count: usize) {
        eventually("the requests wait together", async || {
            self.total("treering_waiters").await == count - 1
                && self.total("treering_origin_fetches").await == 1
        })
        .await;
    }
}

fn new_secret() -> String {
    format!("{:032x}", rand::random::<u128>())
}

/// Settings under which every request climbs a tree of several levels.
const DEEP: [&str; 2] = ["routing.entry=leaf", "routing.degree=2"];

/// The shapes that a rule of HTTP must hold in.
#[derive(Clone, Copy, Debug)]
pub enum Shape {
    /// Three nodes, whose edges ask the root directly.
    Flat,
    /// Seven nodes in a binary tree, entered at a leaf.
    Deep,
}

pub const SHAPES: [Shape; 2] = [Shape::Flat, Shape::Deep];

impl Shape {
    pub async fn start(self, origin: &Origin, settings: &[&str]) -> Cluster {
        // Shown only if the test fails.
        println!("in a {self:?} cluster with {settings:?}");
        match self {
            Self::Flat => Cluster::start(origin, 3, settings).await,
            Self::Deep => Cluster::start(origin, 7, &[&DEEP, settings].concat()).await,
        }
    }
}

impl Cluster {
    /// `count` requests for `path`, dealt out to the nodes in turn.
    pub fn crowd(&self, count: usize, path: &str) -> impl Iterator<Item = Call> {
        (0..count).map(move |index| get(self.at(index), path))
    }

    /// Asks each node in turn, often enough that all of them keep a copy.
    pub async fn warm(&self, path: &str) {
        for call in self.crowd(3 * self.nodes.len(), path) {
            call.await;
        }
    }

    /// A node that must make a hop for `path`.
    pub async fn edge(&self, path: &str) -> SocketAddr {
        self.at(self.root(path).await + 1)
    }

    pub async fn until_idle(&self) {
        eventually("all flights end", async || {
            self.total("treering_flights").await == 0
        })
        .await;
    }
}
