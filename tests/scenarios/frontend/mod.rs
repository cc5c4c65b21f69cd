//! The ports that clients use: TLS, HTTP/2, addresses and limits.

mod addresses;
mod http1;
mod http2;
mod limits;
mod tls;

use std::net::SocketAddr;

use bytes::Bytes;
use http::Request;
use http_body_util::BodyExt;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::support::cluster::Cluster;
use crate::support::origin::{Origin, cacheable, reply};
use crate::support::{TIMEOUT, eventually, pattern};

/// Larger than the kernel's buffers and HTTP/2's windows.
const LARGE: usize = 3 << 20;

/// Echoes an upload, and otherwise serves "hello", or [`LARGE`] bytes at `/large`.
async fn origin() -> Origin {
    Origin::with_requests(async |seen, request| {
        match (request.into_body().collect().await, &*seen.target) {
            (Ok(body), _) if seen.method == "POST" => reply(200, &[], body.to_bytes()),
            (_, "/large") => cacheable(pattern("large", LARGE)),
            _ => cacheable("hello"),
        }
    })
    .await
}

async fn send(node: SocketAddr, bytes: impl AsRef<[u8]>) -> TcpStream {
    let mut stream = TcpStream::connect(node).await.unwrap();
    stream.write_all(bytes.as_ref()).await.unwrap();
    stream
}

/// All that comes until the node closes or resets the connection.
async fn rest(mut stream: impl AsyncRead + Unpin) -> String {
    let mut bytes = Vec::new();
    let end = timeout(TIMEOUT, stream.read_to_end(&mut bytes)).await;
    let _ = end.expect("the connection stays open");
    String::from_utf8_lossy(&bytes).into_owned()
}

async fn read_through(stream: &mut (impl AsyncRead + Unpin), end: &str) {
    let mut bytes = Vec::new();
    while !bytes.ends_with(end.as_bytes()) {
        bytes.push(timeout(TIMEOUT, stream.read_u8()).await.unwrap().unwrap());
    }
}

async fn until_refused(cluster: &Cluster, reason: &str, count: usize) {
    let series = format!("treering_refused_total{{reason=\"{reason}\"}}");
    eventually(&format!("{series} is {count}"), async || {
        cluster.total(&series).await == count
    })
    .await;
}

struct Http2 {
    sender: h2::client::SendRequest<Bytes>,
    task: tokio::task::JoinHandle<Result<(), h2::Error>>,
}

impl Http2 {
    async fn over(io: impl AsyncRead + AsyncWrite + Unpin + Send + 'static) -> Self {
        let (sender, connection) = h2::client::handshake(io).await.unwrap();
        let task = tokio::spawn(connection);
        Self { sender, task }
    }

    async fn to(node: SocketAddr) -> Self {
        Self::over(TcpStream::connect(node).await.unwrap()).await
    }

    async fn open(&mut self, url: &str, fields: &[(&str, &str)]) -> h2::client::ResponseFuture {
        let request = fields
            .iter()
            .fold(Request::get(url), |request, (name, value)| {
                request.header(*name, *value)
            });
        let request = request.body(()).unwrap();
        std::future::poll_fn(|cx| self.sender.poll_ready(cx))
            .await
            .unwrap();
        self.sender.send_request(request, true).unwrap().0
    }

    async fn get(&mut self, url: &str, fields: &[(&str, &str)]) -> (u16, Vec<u8>) {
        Self::whole(self.open(url, fields).await).await
    }

    async fn whole(response: h2::client::ResponseFuture) -> (u16, Vec<u8>) {
        let mut response = timeout(TIMEOUT, response).await.unwrap().unwrap();
        let (body, mut bytes) = (response.body_mut(), Vec::new());
        while let Some(data) = timeout(TIMEOUT, body.data()).await.unwrap() {
            let data = data.unwrap();
            body.flow_control().release_capacity(data.len()).unwrap();
            bytes.extend_from_slice(&data);
        }
        (response.status().as_u16(), bytes)
    }
}
