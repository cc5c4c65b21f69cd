//! Origins and kept-alive clients that speak either version of HTTP, with bodies that stream.

use std::net::SocketAddr;
use std::sync::Arc;

use bytes::Bytes;
use http::{Request, Response};
use http_body::Frame;
use http_body_util::combinators::BoxBody;
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::service::service_fn;
use hyper::{client, server};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::TIMEOUT;
use super::origin::{Feed, Origin, Reply, streamed};

pub type Payload = BoxBody<Bytes, &'static str>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    Http1,
    Http2,
}

pub const PROTOCOLS: [Protocol; 2] = [Protocol::Http1, Protocol::Http2];

impl Protocol {
    /// The setting that makes nodes speak it to their origin.
    pub fn setting(self) -> &'static str {
        match self {
            Self::Http1 => "origin_protocol=http1",
            Self::Http2 => "origin_protocol=http2",
        }
    }

    pub async fn origin<F>(
        self,
        script: impl Fn(Request<Incoming>) -> F + Send + Sync + 'static,
    ) -> Origin
    where
        F: Future<Output = Reply> + Send + 'static,
    {
        let script = Arc::new(script);
        Origin::raw(move |stream| {
            let script = Arc::clone(&script);
            self.serve(stream, move |request| {
                let reply = script(request);
                async { Ok(reply.await) }
            })
        })
        .await
    }

    /// Serves one connection. Over HTTP/2, an error resets the stream with its reason.
    pub async fn serve<F>(self, stream: TcpStream, script: impl Fn(Request<Incoming>) -> F)
    where
        F: Future<Output = Result<Reply, h2::Error>> + Send + 'static,
    {
        let (io, service) = (TokioIo::new(stream), service_fn(script));
        let _ = match self {
            Self::Http1 => {
                let server = server::conn::http1::Builder::new();
                server.serve_connection(io, service).await
            }
            Self::Http2 => {
                let server = server::conn::http2::Builder::new(TokioExecutor::new());
                server.serve_connection(io, service).await
            }
        };
    }

    pub async fn connect(self, address: SocketAddr) -> Session {
        let stream = TcpStream::connect(address).await.unwrap();
        stream.set_nodelay(true).unwrap();
        let io = TokioIo::new(stream);
        match self {
            Self::Http1 => {
                let (sender, connection) = client::conn::http1::handshake(io).await.unwrap();
                tokio::spawn(connection);
                Session::Http1(sender)
            }
            Self::Http2 => {
                let handshake = client::conn::http2::handshake(TokioExecutor::new(), io);
                let (sender, connection) = handshake.await.unwrap();
                tokio::spawn(connection);
                Session::Http2(sender)
            }
        }
    }
}

/// One connection of a client.
pub enum Session {
    Http1(client::conn::http1::SendRequest<Payload>),
    Http2(client::conn::http2::SendRequest<Payload>),
}

impl Session {
    /// Sends a request for a target on the host `site`. Awaiting the result gives the head.
    pub async fn start(
        &mut self,
        mut request: Request<Payload>,
    ) -> futures_util::future::BoxFuture<'static, Response<Incoming>> {
        let head: futures_util::future::BoxFuture<_> = match self {
            Self::Http1(sender) => {
                let site = http::HeaderValue::from_static("site");
                request.headers_mut().insert("host", site);
                sender.ready().await.unwrap();
                Box::pin(sender.send_request(request))
            }
            Self::Http2(sender) => {
                *request.uri_mut() = format!("http://site{}", request.uri()).parse().unwrap();
                Box::pin(sender.send_request(request))
            }
        };
        Box::pin(async { timeout(TIMEOUT, head).await.expect("it hangs").unwrap() })
    }

    pub async fn send(&mut self, request: Request<Payload>) -> Response<Incoming> {
        self.start(request).await.await
    }
}

/// Headers are written as lines: `"te: trailers"`.
pub fn request(method: &str, target: &str, headers: &[&str], body: Payload) -> Request<Payload> {
    let head = Request::builder().method(method).uri(target);
    let head = headers.iter().fold(head, |head, line| {
        let (name, value) = line.split_once(':').unwrap();
        head.header(name, value.trim())
    });
    head.body(body).unwrap()
}

pub fn whole(bytes: impl Into<Bytes>) -> Payload {
    let body = Full::new(bytes.into());
    body.map_err(|never| match never {}).boxed()
}

/// A body that is written later.
pub fn fed() -> (Payload, Feed) {
    let (reply, feed) = streamed(200, &[]);
    (reply.into_body(), feed)
}

/// A request's body, to be sent back as it comes.
pub fn echo(body: Incoming) -> Payload {
    body.map_err(|_| "the upload broke off").boxed()
}

pub async fn next_frame(body: &mut Incoming) -> Frame<Bytes> {
    let frame = timeout(TIMEOUT, body.frame()).await;
    frame.expect("the body hangs").unwrap().unwrap()
}

pub async fn all_of(body: Incoming) -> Result<Bytes, hyper::Error> {
    let body = timeout(TIMEOUT, body.collect()).await;
    Ok(body.expect("the body hangs")?.to_bytes())
}
