//! A client that sends exactly what it is given, on a connection of its own.

use std::net::SocketAddr;

use bytes::{Bytes, BytesMut};
use http::{HeaderMap, Request};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;
use tokio::task::JoinHandle;
use tokio::time::timeout;

use super::TIMEOUT;

pub fn get(node: SocketAddr, target: &str) -> Call {
    call("GET", node, target)
}

pub fn call(method: &str, node: SocketAddr, target: &str) -> Call {
    let request = Request::builder()
        .method(method)
        .uri(target)
        .body(Full::default());
    Call {
        node,
        request: request.unwrap(),
    }
}

/// A request. Awaiting it gives the whole answer, and panics if that breaks off.
pub struct Call {
    node: SocketAddr,
    request: Request<Full<Bytes>>,
}

impl Call {
    /// Adds a header, written as a line: `"accept: text/html"`.
    pub fn with(mut self, line: &str) -> Self {
        let (name, value) = line.split_once(':').unwrap();
        let name: http::HeaderName = name.parse().unwrap();
        self.request
            .headers_mut()
            .append(name, value.trim().parse().unwrap());
        self
    }

    pub fn body(mut self, body: impl Into<Bytes>) -> Self {
        *self.request.body_mut() = Full::new(body.into());
        self
    }

    /// Sends it now, without waiting.
    pub fn spawn(self) -> JoinHandle<Answer> {
        tokio::spawn(self.into_future())
    }

    /// Waits for the head only.
    pub async fn open(self) -> Answer<Incoming> {
        self.try_open().await.unwrap()
    }

    /// The whole answer, or why there is none.
    pub async fn attempt(self) -> anyhow::Result<Answer> {
        self.try_open().await?.rest().await
    }

    async fn try_open(mut self) -> anyhow::Result<Answer<Incoming>> {
        let host = self.node.to_string().parse()?;
        self.request.headers_mut().entry("host").or_insert(host);
        let stream = TcpStream::connect(self.node).await?;
        stream.set_nodelay(true)?;
        let (mut sender, connection) =
            hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
        tokio::spawn(connection);
        let response = timeout(TIMEOUT, sender.send_request(self.request)).await;
        let (head, body) = response.expect("the request hangs")?.into_parts();
        Ok(Answer {
            status: head.status.as_u16(),
            headers: head.headers,
            body,
        })
    }
}

impl IntoFuture for Call {
    type Output = Answer;
    type IntoFuture = futures_util::future::BoxFuture<'static, Answer>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async { self.attempt().await.unwrap() })
    }
}

/// Sends them all now, and gives their answers in order when awaited.
pub fn at_once(
    calls: impl IntoIterator<Item = Call>,
) -> futures_util::future::BoxFuture<'static, Vec<Answer>> {
    let answers = futures_util::future::try_join_all(calls.into_iter().map(Call::spawn));
    Box::pin(async { answers.await.unwrap() })
}

#[derive(Debug)]
pub struct Answer<B = Bytes> {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: B,
}

impl<B> Answer<B> {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(|value| value.to_str().unwrap())
    }

    /// The entries of `Cache-Status`, the edge's last.
    pub fn trail(&self) -> Vec<&str> {
        let lines = self.headers.get_all("cache-status").into_iter();
        lines
            .flat_map(|line| line.to_str().unwrap().split(", "))
            .collect()
    }

    /// The edge's entry in `Cache-Status`.
    pub fn cache_status(&self) -> &str {
        self.trail().pop().expect("every response has Cache-Status")
    }

    /// Whether the edge answered from its own store.
    pub fn is_hit(&self) -> bool {
        self.cache_status().contains("; hit")
    }
}

impl Answer {
    pub fn text(&self) -> &str {
        str::from_utf8(&self.body).unwrap()
    }

    pub fn json(&self) -> serde_json::Value {
        serde_json::from_slice(&self.body).unwrap_or_else(|_| panic!("no JSON: {self:?}"))
    }
}

impl Answer<Incoming> {
    /// Reads until at least `count` more bytes have come.
    pub async fn read(&mut self, count: usize) -> Bytes {
        let mut bytes = BytesMut::new();
        while bytes.len() < count {
            let frame = timeout(TIMEOUT, self.body.frame())
                .await
                .expect("the body hangs");
            bytes.extend_from_slice(
                &frame
                    .expect("the body ended early")
                    .unwrap()
                    .into_data()
                    .unwrap(),
            );
        }
        bytes.freeze()
    }

    /// Reads what is left of the body.
    pub async fn rest(self) -> anyhow::Result<Answer> {
        let body = timeout(TIMEOUT, self.body.collect())
            .await
            .expect("the body hangs")?;
        Ok(Answer {
            status: self.status,
            headers: self.headers,
            body: body.to_bytes(),
        })
    }
}

/// The sum of a metric's series on one admin port. `selector` is a name, or a name and some of
/// its labels: `treering_requests_total{from="peer"}`.
pub async fn metric(admin: SocketAddr, selector: &str) -> f64 {
    let (name, labels) = selector.split_once('{').unwrap_or((selector, ""));
    let labels: Vec<_> = labels.trim_end_matches('}').split(',').collect();
    let page = get(admin, "/metrics").await;
    let series = page.text().lines().filter(|line| {
        line.strip_prefix(name)
            .is_some_and(|rest| rest.starts_with(['{', ' ']))
            && labels.iter().all(|label| line.contains(label))
    });
    let values: Vec<f64> = series
        .map(|line| line.rsplit(' ').next().unwrap().parse().unwrap())
        .collect();
    assert!(!values.is_empty(), "there is no series {selector}");
    values.iter().sum()
}
