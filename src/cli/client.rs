//! The HTTP/1.1 client of `replay` and `demo`. It sends a target as it is, and drops bodies.

use std::time::Duration;

use anyhow::anyhow;
use bytes::Bytes;
use http::uri::Authority;
use http::{HeaderMap, Response, StatusCode, header};
use http_body_util::{BodyExt, Empty};
use hyper::body::Incoming;
use hyper::client::conn::http1::{self, SendRequest};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::net::TcpStream;

use crate::access_log::Request;
use crate::config::value;

type Connection = SendRequest<Empty<Bytes>>;

/// The server that a flag names, with or without `http://`.
pub(super) fn server(flag: &str, text: &str) -> anyhow::Result<Authority> {
    let scheme = if text.contains("://") { "" } else { "http://" };
    value::http_server(&format!("{scheme}{text}")).map_err(|cause| anyhow!("{flag}: {cause}"))
}

/// Why a request got no whole answer.
#[derive(Debug, thiserror::Error)]
pub(super) enum Failure {
    #[error("cannot connect: {0}")]
    Connect(std::io::Error),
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

/// Keeps as many connections to one server as it has had requests at once.
pub(super) struct Client {
    server: Authority,
    /// How long the server may be silent.
    timeout: Duration,
    idle: Mutex<Vec<Connection>>,
}

impl Client {
    pub(super) fn new(server: Authority, timeout: Duration) -> Self {
        Self {
            server,
            timeout,
            idle: Mutex::default(),
        }
    }

    pub(super) fn server(&self) -> &Authority {
        &self.server
    }

    /// Opens a connection ahead of the first request.
    pub(super) async fn reach(&self) -> Result<(), Failure> {
        let connection = self.connect().await?;
        self.idle.lock().push(connection);
        Ok(())
    }

    pub(super) async fn fetch(&self, request: &Request) -> Result<Answer, Failure> {
        let idle = self.idle.lock().pop();
        let attempt = match idle {
            Some(connection) => self.ask(connection, request).await,
            None => Err(Failure::NoAnswer),
        };
        let (connection, response) = match attempt {
            // A server may close an idle connection just as a request is written.
            Err(Failure::NoAnswer) => self.ask(self.connect().await?, request).await?,
            other => other?,
        };
        let (head, mut body) = response.into_parts();
        let mut bytes = 0;
        while let Some(frame) = self.patiently(body.frame()).await? {
            let frame = frame.map_err(|_| Failure::CutBody)?;
            bytes += frame.data_ref().map_or(0, |data| data.len() as u64);
        }
        self.idle.lock().push(connection);
        Ok(Answer {
            status: head.status,
            headers: head.headers,
            bytes,
        })
    }

    async fn connect(&self) -> Result<Connection, Failure> {
        let address = format!(
            "{}:{}",
            self.server.host(),
            self.server.port_u16().unwrap_or(80)
        );
        let stream = self
            .patiently(TcpStream::connect(address))
            .await?
            .map_err(Failure::Connect)?;
        stream.set_nodelay(true).map_err(Failure::Connect)?;
        let (connection, driver) = http1::handshake(TokioIo::new(stream))
            .await
            .map_err(|_| Failure::NoAnswer)?;
        tokio::spawn(driver);
        Ok(connection)
    }

    async fn ask(
        &self,
        mut connection: Connection,
        request: &Request,
    ) -> Result<(Connection, Response<Incoming>), Failure> {
        let message = http::Request::builder()
            .method(&request.method)
            .uri(request.target.clone())
            .header(
                header::HOST,
                request.host.as_ref().unwrap_or(&self.server).as_str(),
            )
            .header(
                header::USER_AGENT,
                concat!("treering/", env!("CARGO_PKG_VERSION")),
            )
            .body(Empty::new())
            .expect("each part has a checked type");
        let exchange = async {
            connection.ready().await?;
            connection.send_request(message).await
        };
        let response = self
            .patiently(exchange)
            .await?
            .map_err(|_| Failure::NoAnswer)?;
        Ok((connection, response))
    }

    async fn patiently<T>(&self, step: impl Future<Output = T>) -> Result<T, Failure> {
        tokio::time::timeout(self.timeout, step)
            .await
            .map_err(|_| Failure::Timeout)
    }
}
