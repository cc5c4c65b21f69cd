//! Nodes on real sockets, each with a thread of its own so that it can be frozen.

mod formats;
mod links;
mod members;
mod purges;
mod relay;
mod strangers;

use std::convert::Infallible;
use std::sync::mpsc;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::{StreamExt, stream};
use http::{Request, Response};
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use tokio::runtime::Runtime;
use tokio::sync::{Semaphore, oneshot};
use tokio::time::{sleep, timeout};

use super::identity::Identity;
use super::keys::Key;
use super::membership::Membership;
use super::port::Port;
use super::seal::Seal;
use super::*;
use crate::body::Body;
use crate::budget::MemoryBudget;
use crate::config::{Config, ConfigBuilder};
use crate::http2::Inbound;
use crate::store::invalidation::{Epoch, Invalidation, Validity};

const SECRET: &str = "a secret of enough bytes";
const TIMEOUT: Duration = Duration::from_secs(60);

/// The test's own. Nodes keep trying a vanished member's port, which another test's node may get.
fn secret() -> String {
    let test = (std::process::id(), std::thread::current().id());
    format!("{SECRET} {test:?}")
}

fn settings(name: &str) -> ConfigBuilder {
    Config::builder()
        .set("origin", "http://127.0.0.1:1")
        .set("cluster.listen", "127.0.0.1:0")
        .set("node.name", name)
        .cluster_secret(secret())
}

struct Node {
    cluster: Arc<Cluster>,
    script: Arc<Script>,
    runtime: Option<Runtime>,
}

impl Node {
    /// Does not wait for the node to be ready.
    async fn launch(settings: ConfigBuilder, join: &[String]) -> Self {
        let mut config = settings.build().unwrap();
        config.cluster.join = join.to_vec();
        let mut runtime = tokio::runtime::Builder::new_multi_thread();
        let runtime = runtime.worker_threads(1).enable_all().build().unwrap();
        let script = Arc::new(Script {
            gate: Arc::new(Semaphore::new(0)),
        });
        let content = script.clone();
        let cluster = runtime.spawn(async move {
            let invalidations = Arc::new(Invalidations::new(rand::random(), 1 << 20));
            let cluster = Cluster::bind(&config, invalidations, &MemoryBudget::for_tests(), None)
                .await
                .unwrap();
            cluster.start(content);
            cluster
        });
        Self {
            cluster: cluster.await.unwrap(),
            script,
            runtime: Some(runtime),
        }
    }

    async fn start(settings: ConfigBuilder, join: &[&Node]) -> Self {
        let join: Vec<_> = join.iter().map(|node| node.at().to_string()).collect();
        let node = Self::launch(settings, &join).await;
        until("the node is ready", || node.is_ready()).await;
        node
    }

    fn at(&self) -> SocketAddr {
        self.me().address
    }

    fn names(&self) -> String {
        let view = self.view();
        view.members
            .iter()
            .map(|member| &*member.name)
            .collect::<Vec<_>>()
            .join(" ")
    }

    fn has_purged(&self, url: &str) -> bool {
        self.invalidations.validity(url, &[], Epoch(0)) == Validity::Hard
    }

    /// Stops the node's thread, as SIGSTOP would, until the result is dropped.
    async fn freeze(&self) -> mpsc::Sender<()> {
        let ((thaw, thawed), (froze, frozen)) = (mpsc::channel(), oneshot::channel());
        self.runtime.as_ref().unwrap().spawn(async move {
            froze.send(()).unwrap();
            thawed.recv().ok();
        });
        frozen.await.unwrap();
        thaw
    }

    /// Returns its address once the port is free.
    async fn kill(mut self) -> SocketAddr {
        self.stop();
        let runtime = self.runtime.take();
        tokio::task::spawn_blocking(|| drop(runtime)).await.unwrap();
        self.at()
    }

    async fn get(&self, peer: SocketAddr, path: &str) -> Result<Response<LinkBody>, LinkError> {
        let request = Request::get(format!("http://peer{path}")).header("treering-peer", "1");
        let request = request.body(Bytes::new()).unwrap();
        self.link(peer).send(|| request.clone()).await
    }
}

impl std::ops::Deref for Node {
    type Target = Arc<Cluster>;

    fn deref(&self) -> &Arc<Cluster> {
        &self.cluster
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.stop();
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}

/// Nodes `a`, `b`, `c`... that all know each other.
async fn cluster<const N: usize>() -> [Node; N] {
    let mut nodes: Vec<Node> = Vec::new();
    for name in ('a'..).take(N) {
        let join: Vec<&Node> = nodes.iter().take(1).collect();
        let node = Node::start(settings(&name.to_string()), &join).await;
        nodes.push(node);
    }
    until("all know all", || {
        nodes.iter().all(|node| node.view().members.len() == N)
    })
    .await;
    nodes.try_into().ok().unwrap()
}

async fn until(what: &str, condition: impl Fn() -> bool) {
    let began = Instant::now();
    while !condition() {
        assert!(began.elapsed() < TIMEOUT, "waited in vain until {what}");
        sleep(Duration::from_millis(5)).await;
    }
}

async fn soon<T>(future: impl Future<Output = T>) -> T {
    timeout(TIMEOUT, future).await.expect("waited in vain")
}

async fn text(response: Response<LinkBody>) -> Bytes {
    soon(response.into_body().collect())
        .await
        .unwrap()
        .to_bytes()
}

/// Content whose path says how it behaves.
struct Script {
    /// `/held` and `/cut` wait for a permit.
    gate: Arc<Semaphore>,
}

impl Content for Script {
    fn serve(self: Arc<Self>, request: Request<Inbound>) -> BoxFuture<'static, Response<Body>> {
        let chunk = || Frame::data(Bytes::from_static(&[0; 16 << 10]));
        Box::pin(async move {
            let gate = self.gate.clone();
            let opened = async move { gate.acquire().await.unwrap().forget() };
            let body = match request.uri().path() {
                "/held" => {
                    opened.await;
                    Bytes::from("at last").into()
                }
                "/endless" => Body::stream(StreamBody::new(
                    stream::repeat_with(chunk).map(Ok::<_, Infallible>),
                )),
                "/cut" => {
                    let cut = stream::once(opened).map(|()| Err::<Frame<Bytes>, _>("cut"));
                    Body::stream(StreamBody::new(cut))
                }
                path => Bytes::from(path.to_owned()).into(),
            };
            let mut response = Response::new(body);
            *response.headers_mut() = request.headers().clone();
            response
        })
    }
}
