//! The HTTP/1.1 client of `replay` and `demo`. It sends a target as it is, and drops bodies.

use std::time::Duration;

use anyhow::anyhow;
use bytes::Bytes;
use http::uri::Authority;
use http::{HeaderMap, Response, StatusCode, Uri, header};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioExecutor;
use tokio::net::TcpStream;

use crate::access_log::Request;
use crate::config::value;

pub(super) type Pool = hyper_util::client::legacy::Client<HttpConnector, Full<Bytes>>;

/// It follows no redirect and ignores proxy variables, so a token goes only where it is sent.
pub(super) fn pool(connect_timeout: Option<Duration>) -> Pool {
    let mut connector = HttpConnector::new();
    connector.set_nodelay(true);
    connector.set_connect_timeout(connect_timeout);
    hyper_util::client::legacy::Client::builder(TokioExecutor::new()).build(connector)
}

/// The server that a flag names, with or without `http://`.
pub(super) fn server(flag: &str, text: &str) -> anyhow::Result<Authority> {
    let scheme = if text.contains("://") { "" } else { "http://" };
    value::http_server(&format!("{scheme}{text}")).map_err(|cause| anyhow!("{flag}: {cause}"))
}

/// Why a request got no whole answer.
#[derive(Debug, thiserror::Error)]
pub(super) enum Failure {
    #[error("cannot connect: {0}")]
    Connect(String),
    #[error("timed out")]
    Timeout,
    #[error("no valid answer")]
    NoAnswer,
    #[error("the body was cut")]
    CutBody,
}

pub(super) struct Answer {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub bytes: u64,
}

/// Sends requests to one server, over kept-alive connections.
pub(super) struct Client {
    server: Authority,
    /// How long the server may be silent.
    timeout: Duration,
    pool: Pool,
}

impl Client {
    pub(super) fn new(server: Authority, timeout: Duration) -> Self {
        Self {
            server,
            timeout,
            pool: pool(None),
        }
    }

    pub(super) fn server(&self) -> &Authority {
        &self.server
    }

    /// Checks that the server accepts connections.
    pub(super) async fn reach(&self) -> Result<(), Failure> {
        let port = self.server.port_u16().unwrap_or(80);
        let connect = TcpStream::connect(format!("{}:{port}", self.server.host()));
        let stream = self.timed(connect).await?;
        stream
            .map(drop)
            .map_err(|error| Failure::Connect(error.to_string()))
    }

    pub(super) async fn fetch(&self, request: &Request) -> Result<Answer, Failure> {
        let response = match self.send(request).await {
            // A server may close an idle connection just as a request is written.
            Err(Failure::NoAnswer) => self.send(request).await?,
            other => other?,
        };
        let (head, mut body) = response.into_parts();
        let mut bytes = 0;
        while let Some(frame) = self.timed(body.frame()).await? {
            let frame = frame.map_err(|_| Failure::CutBody)?;
            bytes += frame.data_ref().map_or(0, |data| data.len() as u64);
        }
        Ok(Answer {
            status: head.status,
            headers: head.headers,
            bytes,
        })
    }

    async fn send(&self, request: &Request) -> Result<Response<Incoming>, Failure> {
        let uri = Uri::builder()
            .scheme("http")
            .authority(self.server.clone())
            .path_and_query(request.target.clone());
        let message = http::Request::builder()
            .method(&request.method)
            .uri(uri.build().expect("each part has a checked type"))
            .header(
                header::HOST,
                request.host.as_ref().unwrap_or(&self.server).as_str(),
            )
            .header(
                header::USER_AGENT,
                concat!("treering/", env!("CARGO_PKG_VERSION")),
            )
            .body(Full::default())
            .expect("each part has a checked type");
        let response = self.timed(self.pool.request(message)).await?;
        response.map_err(|error| match error.is_connect() {
            true => Failure::Connect(anyhow!(error).root_cause().to_string()),
            false => Failure::NoAnswer,
        })
    }

    async fn timed<T>(&self, step: impl Future<Output = T>) -> Result<T, Failure> {
        tokio::time::timeout(self.timeout, step)
            .await
            .map_err(|_| Failure::Timeout)
    }
}
