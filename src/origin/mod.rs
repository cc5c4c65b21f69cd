//! Requests to the origin: connections, timeouts, the one safe retry, and the cap that protects it.

mod addresses;
mod affinity;
mod connection;
mod dial;
mod gate;
mod health;
mod instruments;
mod pool;
mod reply;
mod sips;

use std::collections::VecDeque;
use std::error::Error as _;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::time::Duration;

use http::header::UPGRADE;
use http::{Request, Response};
use http_body::Body as _;
use hyper::body::Incoming;
use parking_lot::Mutex;
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;

pub(crate) use self::affinity::{Affinity, signs_in};
pub(crate) use self::connection::Buffers;
use self::connection::Connection;
use self::dial::{Dialer, REST};
use self::gate::Gate;
pub(crate) use self::instruments::Instruments;
use self::pool::{Owner, Pool};
use crate::body::{Body, Stalled};
use crate::config::{self, Protocol};
use crate::metrics::label;

/// A request that cannot be sent twice takes no connection that has been idle for longer: the
/// origin's keep-alive timeout could close it under the request.
const SURELY_OPEN: Duration = Duration::from_secs(1);

/// Times to a response head that are remembered, and that it takes to tell anything from them.
const HEAD_TIMES: usize = 16;
const ENOUGH_HEAD_TIMES: usize = 4;

label! {
    /// Why the origin gave no answer.
    pub(crate) enum Fault {
        Unreachable = "unreachable",
        Timeout = "timeout",
        /// It closed the connection, or did not speak HTTP.
        Broken = "broken",
        /// Too many fetches were waiting for it already.
        Busy = "busy",
        /// The client's own body broke off.
        Upload = "upload",
        SlowUpload = "slow-upload",
    }
}

pub(crate) struct Origin {
    pool: Arc<Pool>,
    /// Uploads have a gate of their own, since their pace is the client's: slow senders must not
    /// keep everyone else from the origin.
    fetches: Gate,
    uploads: Gate,
    first_byte: Duration,
    silence: Duration,
    instruments: Arc<Instruments>,
    _health_checks: Option<AbortOnDropHandle<()>>,
    last_warning: Mutex<Option<Instant>>,
    head_times: Mutex<VecDeque<Duration>>,
}

impl Origin {
    pub fn new(config: &config::Origin, buffers: Buffers, instruments: Arc<Instruments>) -> Self {
        let (awaiting, queued) = (&instruments.awaiting, &instruments.queued);
        let gate = || Gate::new(config, awaiting.clone(), queued.clone());
        let pool = Pool::new(Dialer::new(config, buffers));
        let watch = |path| {
            let checks = health::watch(Arc::clone(&pool), path, instruments.unhealthy.clone());
            AbortOnDropHandle::new(tokio::spawn(checks))
        };
        Self {
            _health_checks: config.health_path.clone().map(watch),
            pool,
            fetches: gate(),
            uploads: gate(),
            first_byte: config.first_byte,
            silence: config.silence,
            instruments,
            last_warning: Mutex::new(None),
            head_times: Mutex::default(),
        }
    }

    pub fn config(&self) -> &config::Origin {
        &self.pool.dialer.config
    }

    /// The longest wait between the bytes of a body.
    pub fn silence(&self) -> Duration {
        self.silence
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

    /// Sends what `make` gives, as it is: its URI is the target alone, and it has its `Host`. A
    /// request without a body may be asked for a second time, to be sent again.
    pub async fn send(&self, make: impl FnMut() -> Request<Body>) -> Result<Response<Body>, Fault> {
        let result = self.send_in_turn(make).await;
        match &result {
            Ok(response) if response.status().is_server_error() => {
                self.instruments.server_errors.inc()
            }
            Ok(_) => {}
            Err(fault) => self.instruments.faults[*fault].inc(),
        }
        result
    }

    async fn send_in_turn(
        &self,
        mut make: impl FnMut() -> Request<Body>,
    ) -> Result<Response<Body>, Fault> {
        let mut request = make();
        let has_body = !request.body().is_end_stream();
        let gate = if has_body {
            &self.uploads
        } else {
            &self.fetches
        };
        let Some(_turn) = gate.enter(self.first_byte).await else {
            return Err(self.warn(Fault::Busy, &"its queue is full (limits.origin_queue)"));
        };
        let began = Instant::now();
        let progress = has_body.then(|| watch_upload(&mut request));
        let repeatable = !has_body && request.method().is_idempotent();

        let owner = Owner::of(&mut request);
        let protocol = match self.config().protocol {
            // HTTP/2 has no `Upgrade`.
            _ if request.headers().contains_key(UPGRADE) => Protocol::Http1,
            // IIS, for one, refuses to sign in an HTTP/2 connection.
            Protocol::Auto if !matches!(owner, Owner::Pool) => Protocol::Http1,
            protocol => protocol,
        };
        let max_idle = (!repeatable).then_some(SURELY_OPEN);
        let mut reused = self.pool.take(&owner, protocol, max_idle).await;
        let mut may_repeat = repeatable;
        loop {
            let (mut connection, was_idle) = match reused.take() {
                Some(connection) => (connection, true),
                None => (Box::pin(self.connect(&owner, protocol)).await?, false),
            };
            self.instruments.requests.inc();
            let (address, addresses) = (connection.address, &self.pool.dialer.addresses);
            let blame = || addresses.mark_down(address, REST);
            let head = {
                let exchange = pin!(connection.send(request));
                self.await_head(exchange, progress.as_deref()).await
            };
            let (error, unsent) = match head.inspect_err(|_| blame())? {
                Ok(response) => return Ok(self.accept(response, connection, owner, began)),
                Err(failed) => failed,
            };
            // The origin may close an idle connection just as a request is written, and a server
            // that dies takes its requests with it. What was never written, or is safe to repeat,
            // goes once more: on a new connection, or to another address.
            let repeats = std::mem::take(&mut may_repeat) && !error.is_parse();
            request = match unsent {
                Some(request) if was_idle => *request,
                _ if was_idle && repeats => make(),
                _ if has_body && error.is_user() => return Err(upload_fault(&error)),
                _ => {
                    blame();
                    let fault = self.warn(Fault::Broken, &error);
                    if !(repeats && addresses.avoids(address)) {
                        return Err(fault);
                    }
                    make()
                }
            };
        }
    }

    async fn connect(&self, owner: &Owner, protocol: Protocol) -> Result<Connection, Fault> {
        self.pool
            .connect(owner, protocol)
            .await
            .map_err(|error| match error.kind() {
                std::io::ErrorKind::TimedOut => self.warn(Fault::Timeout, &error),
                _ => self.warn(Fault::Unreachable, &error),
            })
    }

    /// Waits for the response head. The clock starts again whenever the upload moves.
    async fn await_head<T>(
        &self,
        mut exchange: Pin<&mut impl Future<Output = T>>,
        progress: Option<&Mutex<Instant>>,
    ) -> Result<T, Fault> {
        let mut since = Instant::now();
        loop {
            if let Ok(head) = tokio::time::timeout_at(since + self.first_byte, &mut exchange).await
            {
                return Ok(head);
            }
            match progress.map(|progress| *progress.lock()) {
                Some(moved) if moved > since => since = moved,
                _ => return Err(self.warn(Fault::Timeout, &"no answer within timeouts.first_byte")),
            }
        }
    }

    fn accept(
        &self,
        response: Response<Incoming>,
        connection: Connection,
        mut owner: Owner,
        began: Instant,
    ) -> Response<Body> {
        let took = began.elapsed();
        self.instruments.latency.observe(took.as_secs_f64());
        let mut heads = self.head_times.lock();
        heads.truncate(HEAD_TIMES - 1);
        heads.push_front(took);
        drop(heads);
        if matches!(owner, Owner::Pool) && affinity::claims_connection(response.headers()) {
            connection.retire();
            owner = Owner::Nobody;
        }
        let lease = self.pool.lease(connection, owner);
        reply::wrap(
            response,
            lease,
            self.silence,
            self.instruments.received_bytes.clone(),
        )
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

fn upload_fault(error: &hyper::Error) -> Fault {
    match error.source() {
        Some(cause) if cause.is::<Stalled>() => Fault::SlowUpload,
        _ => Fault::Upload,
    }
}

/// Returns the moment at which the request's body last moved.
fn watch_upload(request: &mut Request<Body>) -> Arc<Mutex<Instant>> {
    let progress = Arc::new(Mutex::new(Instant::now()));
    let moved = Arc::clone(&progress);
    let body = std::mem::replace(request.body_mut(), Body::empty());
    *request.body_mut() = body.watched(move |_| *moved.lock() = Instant::now());
    progress
}
