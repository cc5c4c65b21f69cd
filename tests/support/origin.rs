//! An origin server that follows a script and remembers what it was asked.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use http::{HeaderMap, Method, Request, Response};
use http_body::Frame;
use http_body_util::combinators::BoxBody;
use http_body_util::{BodyExt, Full, StreamBody};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{mpsc, oneshot, watch};
use tokio::task::{JoinHandle, JoinSet};

use super::client::{Answer, Call};

pub type Reply = Response<BoxBody<Bytes, &'static str>>;

/// One request, as the origin saw it.
#[derive(Clone, Debug)]
pub struct Seen {
    /// How many came before it.
    pub number: usize,
    pub method: Method,
    pub target: String,
    pub headers: HeaderMap,
}

impl Seen {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(|value| value.to_str().unwrap())
    }
}

pub struct Origin {
    pub address: SocketAddr,
    seen: Arc<Mutex<Vec<Seen>>>,
    task: JoinHandle<()>,
}

impl Origin {
    /// Answers each request with `script`.
    pub async fn start<F>(script: impl Fn(Seen) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Reply> + Send + 'static,
    {
        Self::with_requests(move |seen, _| script(seen)).await
    }

    /// Answers each request with a cacheable `body`, but only once the latch is open.
    pub async fn held_up(body: &'static str) -> (Self, Latch) {
        let latch = Latch::default();
        let held_up = latch.clone();
        let origin = Self::start(move |_| {
            let opened = held_up.opened();
            async move {
                opened.await;
                cacheable(body)
            }
        });
        (origin.await, latch)
    }

    /// As [`Origin::start`], for scripts that read a body or take an upgrade.
    pub async fn with_requests<F>(
        script: impl Fn(Seen, Request<Incoming>) -> F + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output = Reply> + Send + 'static,
    {
        let seen = Arc::new(Mutex::new(Vec::new()));
        let (log, script) = (Arc::clone(&seen), Arc::new(script));
        let mut origin = Self::raw(move |stream| {
            let (log, script) = (Arc::clone(&log), Arc::clone(&script));
            let service = service_fn(move |request: Request<Incoming>| {
                let reply = script(record(&log, &request), request);
                async { Ok::<_, Infallible>(reply.await) }
            });
            async {
                let connection =
                    http1::Builder::new().serve_connection(TokioIo::new(stream), service);
                let _ = connection.with_upgrades().await;
            }
        })
        .await;
        origin.seen = seen;
        origin
    }

    /// Hands each connection to `script`, and records nothing.
    pub async fn raw<F>(script: impl Fn(TcpStream) -> F + Send + 'static) -> Self
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        let task = tokio::spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((stream, _)) = listener.accept().await {
                stream.set_nodelay(true).unwrap();
                connections.spawn(script(stream));
            }
        });
        Self {
            address,
            seen: Arc::default(),
            task,
        }
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    pub fn fetches(&self) -> usize {
        self.seen.lock().unwrap().len()
    }

    pub fn seen(&self) -> Vec<Seen> {
        self.seen.lock().unwrap().clone()
    }
}

impl Drop for Origin {
    fn drop(&mut self) {
        self.task.abort();
    }
}

fn record(log: &Mutex<Vec<Seen>>, request: &Request<Incoming>) -> Seen {
    let mut log = log.lock().unwrap();
    let seen = Seen {
        number: log.len(),
        method: request.method().clone(),
        target: request.uri().to_string(),
        headers: request.headers().clone(),
    };
    log.push(seen.clone());
    seen
}

/// A reply with a whole body. Headers are written as lines: `"cache-control: max-age=60"`.
pub fn reply(status: u16, headers: &[&str], body: impl Into<Bytes>) -> Reply {
    head(status, headers)
        .body(
            Full::new(body.into())
                .map_err(|never| match never {})
                .boxed(),
        )
        .unwrap()
}

/// A 200 that stays fresh for longer than any test.
pub fn cacheable(body: impl Into<Bytes>) -> Reply {
    reply(200, &["cache-control: max-age=600"], body)
}

/// A reply whose body is written later. It ends cleanly when the [`Feed`] is dropped.
pub fn streamed(status: u16, headers: &[&str]) -> (Reply, Feed) {
    let (sender, mut frames) = mpsc::channel(1);
    let body = StreamBody::new(futures_util::stream::poll_fn(move |cx| {
        frames.poll_recv(cx)
    }));
    (
        head(status, headers).body(BodyExt::boxed(body)).unwrap(),
        Feed(sender),
    )
}

fn head(status: u16, headers: &[&str]) -> http::response::Builder {
    headers
        .iter()
        .fold(Response::builder().status(status), |head, line| {
            let (name, value) = line.split_once(':').unwrap();
            head.header(name, value.trim())
        })
}

pub struct Feed(mpsc::Sender<Result<Frame<Bytes>, &'static str>>);

impl Feed {
    /// False once the cache has hung up.
    pub async fn send(&self, bytes: impl Into<Bytes>) -> bool {
        self.0.send(Ok(Frame::data(bytes.into()))).await.is_ok()
    }

    pub async fn trailers(self, trailers: HeaderMap) {
        let _ = self.0.send(Ok(Frame::trailers(trailers))).await;
    }

    /// Closes the connection before the body has ended.
    pub async fn cut(self) {
        let _ = self.0.send(Err("cut by the script")).await;
    }
}

/// Holds a script up until the test opens it.
#[derive(Clone, Default)]
pub struct Latch(watch::Sender<bool>);

impl Latch {
    pub fn open(&self) {
        self.0.send_replace(true);
    }

    pub fn opened(&self) -> impl Future<Output = ()> + use<> {
        let latch = self.0.clone();
        async move {
            latch.subscribe().wait_for(|open| *open).await.unwrap();
        }
    }
}

/// An origin whose answers the test writes itself, one request at a time.
pub struct Desk(mpsc::UnboundedReceiver<(Seen, oneshot::Sender<Reply>)>);

/// A request that waits for its answer.
pub struct Pending {
    pub seen: Seen,
    answer: oneshot::Sender<Reply>,
}

impl Desk {
    pub async fn open() -> (Origin, Self) {
        let (sender, requests) = mpsc::unbounded_channel();
        let origin = Origin::start(move |seen| {
            let (answer, answered) = oneshot::channel();
            let _ = sender.send((seen, answer));
            async { answered.await.unwrap_or_else(|_| reply(500, &[], "")) }
        });
        (origin.await, Self(requests))
    }

    pub async fn next(&mut self) -> Pending {
        let request = tokio::time::timeout(super::TIMEOUT, self.0.recv()).await;
        let (seen, answer) = request.expect("the origin is never asked").unwrap();
        Pending { seen, answer }
    }

    /// Returns only once `count` requests are open side by side.
    pub async fn take(&mut self, count: usize) -> Vec<Pending> {
        let mut requests = Vec::new();
        for _ in 0..count {
            requests.push(self.next().await);
        }
        requests
    }

    /// Makes a call that must reach the origin, and answers it with `reply`.
    pub async fn serve(&mut self, call: Call, reply: Reply) -> (Seen, Answer) {
        let answer = call.spawn();
        (self.next().await.answer(reply), answer.await.unwrap())
    }
}

impl Pending {
    pub fn answer(self, reply: Reply) -> Seen {
        let _ = self.answer.send(reply);
        self.seen
    }

    /// Answers with the head of a 200, and leaves the body to the caller.
    pub fn stream(self, headers: &[&str]) -> Feed {
        let (reply, feed) = streamed(200, headers);
        self.answer(reply);
        feed
    }
}
