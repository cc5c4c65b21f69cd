//! The API's timeout and concurrency limit. The routes outside `/v1` answer without waiting for
//! anything and are not limited, so API calls cannot starve probes or scrapes.

use std::time::Duration;

use axum::error_handling::HandleErrorLayer;
use axum::http::StatusCode;
use axum::{BoxError, Router};
use tower::limit::GlobalConcurrencyLimitLayer;
use tower::timeout::TimeoutLayer;

use super::Refused;

const CONCURRENT_CALLS: usize = 128;
/// Covers the queue, and the catch-up that a purge waits for on a node that is joining.
const BASE_TIMEOUT: Duration = Duration::from_secs(60);

pub(super) struct Limits {
    concurrent_calls: usize,
    timeout: Duration,
}

impl Limits {
    /// A purge waits up to `peer_timeout` for confirmations, and half as long again for sweeps.
    pub fn new(peer_timeout: Duration) -> Self {
        Self {
            concurrent_calls: CONCURRENT_CALLS,
            timeout: BASE_TIMEOUT + peer_timeout * 2,
        }
    }

    pub fn apply<S: Clone + Send + Sync + 'static>(self, api: Router<S>) -> Router<S> {
        let timed_out = async |_: BoxError| {
            let cause = "the call timed out, and may or may not have taken effect";
            Refused(StatusCode::SERVICE_UNAVAILABLE, cause.into())
        };
        // Two calls of `layer`: within one stack, the timeout would not count time in the queue.
        api.layer(GlobalConcurrencyLimitLayer::new(self.concurrent_calls))
            .layer((
                HandleErrorLayer::new(timed_out),
                TimeoutLayer::new(self.timeout),
            ))
    }
}

#[cfg(test)]
mod tests {
    use axum::body::{Body, to_bytes};
    use axum::routing::get;
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    use tokio::net::TcpStream;
    use tokio::time::timeout;
    use tower::ServiceExt;

    use super::*;
    use crate::admin::api::ErrorReport;
    use crate::{Config, Node};

    #[tokio::test]
    async fn a_call_times_out_whether_it_runs_or_is_queued() {
        for concurrent_calls in [1, 0] {
            let limits = Limits {
                concurrent_calls,
                timeout: Duration::from_millis(10),
            };
            let api = limits.apply(Router::new().route("/", get(std::future::pending::<()>)));
            let call = api.oneshot(http::Request::new(Body::empty()));
            let response = timeout(BASE_TIMEOUT, call).await.unwrap().unwrap();
            assert_eq!(response.status(), StatusCode::SERVICE_UNAVAILABLE);
            let body = to_bytes(response.into_body(), 1024).await.unwrap();
            let report: ErrorReport = serde_json::from_slice(&body).unwrap();
            assert!(report.error.contains("timed out"));
        }
    }

    #[test]
    fn the_timeout_outlasts_the_slowest_purge() {
        let catch_up = Duration::from_secs(45);
        for peer_timeout in [1, 1500, 3_600_000].map(Duration::from_millis) {
            assert!(Limits::new(peer_timeout).timeout > catch_up + peer_timeout * 3 / 2);
        }
    }

    async fn send(node: &Node, line: &str, fields: &str) -> TcpStream {
        let mut stream = TcpStream::connect(node.admin_address()).await.unwrap();
        let head = format!("{line} HTTP/1.1\r\nhost: localhost\r\n{fields}\r\n");
        stream.write_all(head.as_bytes()).await.unwrap();
        stream
    }

    async fn status(stream: &mut TcpStream) -> String {
        let mut start = [0; "HTTP/1.1 200".len()];
        let read = timeout(BASE_TIMEOUT / 2, stream.read_exact(&mut start));
        read.await.unwrap().unwrap();
        String::from_utf8_lossy(&start[9..]).into_owned()
    }

    #[tokio::test]
    async fn calls_over_the_limit_wait_their_turn_while_probes_are_answered() {
        let origin = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let config = Config::builder()
            .set("origin", format!("http://{}", origin.local_addr().unwrap()))
            .set("listen", "127.0.0.1:0")
            .set("admin.listen", "127.0.0.1:0");
        let node = Node::start(config.build().unwrap()).await.unwrap();

        // A purge that asks for its body has been let in. The body never comes.
        let fields =
            "content-type: application/json\r\ncontent-length: 9\r\nexpect: 100-continue\r\n";
        let mut stalled = Vec::new();
        for _ in 0..CONCURRENT_CALLS {
            let mut purge = send(&node, "POST /v1/purge", fields).await;
            assert_eq!(status(&mut purge).await, "100");
            stalled.push(purge);
        }

        let mut queued = send(&node, "GET /v1/cluster", "").await;
        for probe in ["GET /healthz", "GET /readyz", "GET /metrics"] {
            assert_eq!(status(&mut send(&node, probe, "").await).await, "200");
        }
        let early = timeout(Duration::from_millis(100), status(&mut queued)).await;
        assert!(early.is_err(), "it was not queued");
        stalled.pop();
        assert_eq!(status(&mut queued).await, "200");
    }
}
