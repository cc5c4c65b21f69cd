//! Requests to the origin: connections, timeouts, safe resends, and the cap that protects it.

mod addresses;
mod affinity;
mod bucket;
mod capped_reader;
mod connection;
mod detour;
mod dial;
mod exchange;
mod health;
mod history;
mod http1;
mod http2;
mod lanes;
mod limiter;
mod metrics;
mod names;
mod pool;
mod repair;
mod response_body;
mod sigv4;
mod socket;
mod streaming;
mod upload;

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use http::{Method, Request, Response};
use parking_lot::Mutex;
use tokio_util::task::AbortOnDropHandle;

pub(crate) use self::affinity::{Affinity, signs_in};
use self::connection::Connection;
pub(crate) use self::detour::Detour;
use self::dial::Dialer;
pub(crate) use self::dial::Transport;
use self::exchange::Exchange;
use self::history::History;
use self::lanes::Lanes;
pub(crate) use self::lanes::{Endpoint, Lane};
pub(crate) use self::metrics::Metrics;
use self::pool::{Needs, Pool};
pub(crate) use self::streaming::{Exemption, allow_silence, is_grpc};
use crate::body::Body;
use crate::budget::MemoryBudget;
use crate::clock;
use crate::config::{self, Protocol};

/// Why the origin gave no answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr, strum::VariantArray)]
#[strum(serialize_all = "kebab-case")]
pub(crate) enum Fault {
    Unreachable,
    #[strum(serialize = "timeout")]
    ConnectTimeout,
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
    lanes: Lanes,
    metrics: Arc<Metrics>,
    _health_checks: Option<AbortOnDropHandle<()>>,
    last_warning: Mutex<Option<Instant>>,
    history: Mutex<History>,
}

impl Origin {
    pub fn new(config: &config::Origin, budget: MemoryBudget, metrics: Arc<Metrics>) -> Self {
        let pool = Pool::new(Dialer::new(config, budget));
        let watch = |path| {
            let checks = health::watch(Arc::clone(&pool.dialer), path, metrics.unhealthy.clone());
            AbortOnDropHandle::new(tokio::spawn(checks))
        };
        Self {
            _health_checks: config.health_path.clone().map(watch),
            pool,
            lanes: Lanes::new(config, &metrics),
            metrics,
            last_warning: Mutex::new(None),
            history: Mutex::default(),
        }
    }

    pub fn config(&self) -> &config::Origin {
        &self.pool.dialer.config
    }

    /// The longest wait between the bytes of a body.
    pub fn silence(&self) -> Duration {
        self.config().silence
    }

    /// The smoothed time that a connection takes to open, once one has; or that of the quickest
    /// recent response if it is longer, since a balancer nearby may accept for a server far away.
    pub fn round_trip(&self) -> Option<Duration> {
        let quickest = self.history.lock().quickest_response();
        self.pool.dialer.round_trip().max(quickest)
    }

    /// Whether a request has lately got no response, and none has come since that one began.
    pub fn is_failing(&self, now: Instant) -> bool {
        self.history.lock().is_failing(now)
    }

    /// Whether this node cannot connect to it, though another can.
    pub fn is_cut_off(&self) -> bool {
        self.pool.reach.is_cut_off()
    }

    /// Connects for another node's [`Detour`]. `None` if this node is known to do no better.
    pub async fn lend(&self, protocol: Protocol) -> Option<std::io::Result<Transport>> {
        match self.pool.reach.is_direct() {
            true => Some(self.pool.dialer.open_transport(protocol).await),
            false => None,
        }
    }

    /// Learns whether the response to a fill could be stored.
    pub fn note_fill(&self, endpoint: Endpoint, is_storable: bool) {
        self.lanes.note(endpoint, is_storable);
    }

    /// Opens one connection and sends nothing, for the sake of [`Self::round_trip`].
    pub async fn measure(&self) {
        self.pool.dialer.measure().await;
    }

    pub fn close_idle_connections(&self) {
        self.pool.prune();
    }

    /// Sends what `make` gives, as it is unless to a bucket: its URI is the target alone, and it has its `Host`. `make`
    /// is first called when the request leaves the queue. It is called again for each further
    /// attempt, and the body that it gives then is not used.
    pub async fn send(
        &self,
        lane: Lane,
        endpoint: Endpoint,
        detour: &dyn Detour,
        mut make: impl FnMut() -> Request<Body>,
    ) -> Result<Response<Body>, Fault> {
        let mut is_head = false;
        let noting = || {
            let request = make();
            is_head = request.method() == Method::HEAD;
            request
        };
        let mut result = self.send_in_turn(lane, endpoint, detour, noting).await;
        // Only the error page of a GET tells whether the bucket has refused our own keys.
        if is_head && self.config().bucket.is_some() && result.as_ref().is_ok_and(bucket::is_denial)
        {
            let get = || bucket::for_first_byte(make());
            let probed = Box::pin(self.send_in_turn(lane, endpoint, detour, get)).await;
            result = probed.and(result);
        }
        match &result {
            Ok(response) if response.status().is_server_error() => self.metrics.server_errors.inc(),
            Ok(_) => {}
            Err(fault) => self.metrics.faults[*fault].inc(),
        }
        result
    }

    async fn send_in_turn(
        &self,
        lane: Lane,
        endpoint: Endpoint,
        detour: &dyn Detour,
        mut make: impl FnMut() -> Request<Body>,
    ) -> Result<Response<Body>, Fault> {
        let Some(permit) = self.lanes.enter(lane, endpoint).await else {
            return Err(self.warn(Fault::Busy, &"its queue is full (limits.origin_queue)"));
        };
        if lane == Lane::Fill {
            self.pool.dialer.budget.until_shed().await;
        }
        let (request, is_bucket) = (make(), self.config().bucket.is_some());
        if is_bucket && let Some(response) = bucket::refusal(&request) {
            return Ok(response);
        }
        let sign = |request| bucket::sign(self.config(), request, SystemTime::now);
        let (mut request, began) = (sign(request), clock::now());
        let exchange = Exchange::new(self, permit, &mut request);
        let result = exchange.run(request, || sign(make()), detour).await;
        let now = clock::now();
        match result {
            Ok(_) => {
                self.metrics.latency.observe((now - began).as_secs_f64());
                self.history.lock().note_response(began, now);
            }
            Err(Fault::Unreachable | Fault::ConnectTimeout | Fault::Timeout) => {
                self.history.lock().note_silence(began, now);
            }
            Err(_) => {}
        }
        if !is_bucket {
            return result;
        }
        let screened = Box::pin(bucket::screen(result?)).await;
        screened.map_err(|cause| self.warn(Fault::Broken, &cause))
    }

    async fn connect(&self, needs: &Needs, detour: &dyn Detour) -> Result<Connection, Fault> {
        let connection = self.pool.connect(needs, detour).await;
        connection.map_err(|error| match error.kind() {
            std::io::ErrorKind::TimedOut => self.warn(Fault::ConnectTimeout, &error),
            _ => self.warn(Fault::Unreachable, &error),
        })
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
