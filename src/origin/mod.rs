//! Requests to the origin: connections, timeouts, safe resends, and the cap that protects it.

mod addresses;
mod affinity;
mod capped_reader;
mod connection;
mod dial;
mod exchange;
mod health;
mod http1;
mod http2;
mod limiter;
mod metrics;
mod pool;
mod repair;
mod response_body;
mod streaming;
mod upload;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use http::{Request, Response};
use http_body::Body as _;
use parking_lot::Mutex;
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;

pub(crate) use self::affinity::{Affinity, signs_in};
pub(crate) use self::connection::Buffers;
use self::connection::Connection;
use self::dial::Dialer;
use self::exchange::Exchange;
use self::limiter::Limiter;
pub(crate) use self::metrics::Metrics;
use self::pool::{Needs, Pool};
pub(crate) use self::streaming::{Exemption, allow_silence, is_grpc};
use crate::body::Body;
use crate::config;

/// How many samples of the time to a response's head are kept, and needed before they are used.
const HEAD_TIMES: usize = 16;
const ENOUGH_HEAD_TIMES: usize = 4;

/// Why the origin gave no answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr, strum::VariantArray)]
#[strum(serialize_all = "kebab-case")]
pub(crate) enum Fault {
    Unreachable,
    Timeout,
    /// It closed the connection, or did not speak HTTP.
    Broken,
    /// Too many fetches were waiting for it already.
    Busy,
    /// The client's own body broke off.
    Upload,
    SlowUpload,
}

pub(crate) struct Origin {
    pool: Arc<Pool>,
    /// Uploads have a limiter of their own, since the client sets their pace: slow senders must not
    /// keep everyone else from the origin.
    fetches: Limiter,
    uploads: Limiter,
    metrics: Arc<Metrics>,
    _health_checks: Option<AbortOnDropHandle<()>>,
    last_warning: Mutex<Option<Instant>>,
    head_times: Mutex<VecDeque<Duration>>,
}

impl Origin {
    pub fn new(config: &config::Origin, buffers: Buffers, metrics: Arc<Metrics>) -> Self {
        let (awaiting, queued) = (&metrics.awaiting, &metrics.queued);
        let limiter = || Limiter::new(config, awaiting.clone(), queued.clone());
        let pool = Pool::new(Dialer::new(config, buffers));
        let watch = |path| {
            let checks = health::watch(Arc::clone(&pool), path, metrics.unhealthy.clone());
            AbortOnDropHandle::new(tokio::spawn(checks))
        };
        Self {
            _health_checks: config.health_path.clone().map(watch),
            pool,
            fetches: limiter(),
            uploads: limiter(),
            metrics,
            last_warning: Mutex::new(None),
            head_times: Mutex::default(),
        }
    }

    pub fn config(&self) -> &config::Origin {
        &self.pool.dialer.config
    }

    /// The longest wait between the bytes of a body.
    pub fn silence(&self) -> Duration {
        self.config().silence
    }

    /// The smoothed time that a TCP connection takes to open, once one has; or that of the quickest
    /// recent response if it is longer, since a balancer nearby may accept for a server far away.
    pub fn round_trip(&self) -> Option<Duration> {
        let heads = self.head_times.lock();
        let quickest = heads
            .iter()
            .min()
            .filter(|_| heads.len() >= ENOUGH_HEAD_TIMES);
        self.pool.dialer.round_trip().max(quickest.copied())
    }

    /// Opens one connection and sends nothing, for the sake of [`Self::round_trip`].
    pub async fn measure(&self) {
        self.pool.dialer.measure().await;
    }

    pub fn close_idle_connections(&self) {
        self.pool.prune();
    }

    /// Sends what `make` gives, as it is: its URI is the target alone, and it has its `Host`. `make`
    /// is called again for each further attempt, and the body that it gives then is not used.
    pub async fn send(&self, make: impl FnMut() -> Request<Body>) -> Result<Response<Body>, Fault> {
        let result = self.send_in_turn(make).await;
        match &result {
            Ok(response) if response.status().is_server_error() => self.metrics.server_errors.inc(),
            Ok(_) => {}
            Err(fault) => self.metrics.faults[*fault].inc(),
        }
        result
    }

    async fn send_in_turn(
        &self,
        mut make: impl FnMut() -> Request<Body>,
    ) -> Result<Response<Body>, Fault> {
        let mut request = make();
        let limiter = match request.body().is_end_stream() {
            true => &self.fetches,
            false => &self.uploads,
        };
        let Some(permit) = limiter.enter(self.config().first_byte).await else {
            return Err(self.warn(Fault::Busy, &"its queue is full (limits.origin_queue)"));
        };
        let exchange = Exchange::new(self, permit, &mut request);
        exchange.run(request, make).await
    }

    async fn connect(&self, needs: &Needs) -> Result<Connection, Fault> {
        let connection = self.pool.connect(needs).await;
        connection.map_err(|error| match error.kind() {
            std::io::ErrorKind::TimedOut => self.warn(Fault::Timeout, &error),
            _ => self.warn(Fault::Unreachable, &error),
        })
    }

    fn note_head(&self, took: Duration) {
        self.metrics.latency.observe(took.as_secs_f64());
        let mut heads = self.head_times.lock();
        heads.truncate(HEAD_TIMES - 1);
        heads.push_front(took);
    }

    /// Logs a fault, at most once a second: an outage would otherwise write a line a request.
    fn warn(&self, fault: Fault, cause: &dyn std::fmt::Display) -> Fault {
        let mut last = self.last_warning.lock();
        if last.is_none_or(|last| last.elapsed() >= Duration::from_secs(1)) {
            *last = Some(Instant::now());
            tracing::warn!("origin {} failed: {cause}", self.config());
        }
        fault
    }
}
