//! The admin port's limits. The routes outside `/v1` answer without waiting for anything and take
//! no turns, so API calls cannot starve probes or scrapes.

use std::time::Duration;

use axum::error_handling::HandleErrorLayer;
use axum::http::StatusCode;
use axum::{BoxError, Router};
use tower::limit::GlobalConcurrencyLimitLayer;
use tower::load_shed::LoadShedLayer;
use tower::load_shed::error::Overloaded;
use tower::timeout::TimeoutLayer;

use super::Refused;

const MOST_CONNECTIONS: u64 = 1024;
const CONCURRENT_CALLS: usize = 128;
/// Covers the queue, and the catch-up that a purge waits for on a node that is joining.
const BASE_TIMEOUT: Duration = Duration::from_secs(60);

#[derive(Clone, Copy)]
pub(super) struct Limits {
    pub connections: usize,
    /// From a connection's start, or its last response, to the end of the next head.
    pub head_timeout: Duration,
    concurrent_calls: usize,
    timeout: Duration,
}

impl Limits {
    /// A purge waits up to `peer_timeout` for confirmations, and half as long again for sweeps.
    /// Connections get an eighth of the process's `descriptors`, half of what clients leave.
    pub fn new(peer_timeout: Duration, head_timeout: Duration, descriptors: Option<u64>) -> Self {
        let share = descriptors.map_or(MOST_CONNECTIONS, |all| all / 8);
        Self {
            connections: share.clamp(4, MOST_CONNECTIONS) as usize,
            head_timeout,
            concurrent_calls: CONCURRENT_CALLS,
            timeout: BASE_TIMEOUT + peer_timeout * 2,
        }
    }

    pub fn apply<S: Clone + Send + Sync + 'static>(self, api: Router<S>) -> Router<S> {
        let refuse = async |error: BoxError| {
            let cause = match error.is::<Overloaded>() {
                true => "too many calls are waiting, so this one was not made",
                false => "the call timed out, and may or may not have taken effect",
            };
            Refused(StatusCode::SERVICE_UNAVAILABLE, cause.into())
        };
        // Two calls of `layer`: within one stack, the timeout would not count time in the queue.
        api.layer(GlobalConcurrencyLimitLayer::new(self.concurrent_calls))
            .layer((
                HandleErrorLayer::new(refuse),
                LoadShedLayer::new(),
                // Calls that run or wait leave a quarter of the connections to the other routes.
                GlobalConcurrencyLimitLayer::new(self.connections / 4 * 3),
                TimeoutLayer::new(self.timeout),
            ))
    }
}

#[cfg(test)]
mod tests {
    use axum::body::{Body, to_bytes};
    use axum::routing::get;
    use tokio::time::timeout;
    use tower::ServiceExt;

    use super::*;
    use crate::admin::api::ErrorReport;

    #[tokio::test]
    async fn a_call_times_out_whether_it_runs_or_is_queued() {
        for concurrent_calls in [1, 0] {
            let limits = Limits {
                concurrent_calls,
                timeout: Duration::from_millis(10),
                ..Limits::new(BASE_TIMEOUT, BASE_TIMEOUT, None)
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
            assert!(
                Limits::new(peer_timeout, BASE_TIMEOUT, None).timeout
                    > catch_up + peer_timeout * 3 / 2
            );
        }
    }
}
