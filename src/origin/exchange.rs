//! One request, from getting its permit to its response's head: connections, timeouts and retries.

use std::pin::{Pin, pin};
use std::time::Duration;

use http::header::UPGRADE;
use http::{Method, Request, Response};
use http_body::Body as _;
use tokio::time::{Instant, timeout, timeout_at};

use super::connection::{Connection, Failed};
use super::limiter::Permit;
use super::pool::{Needs, Owner};
use super::response_body::{self, Sending};
use super::streaming::{Exemption, is_grpc};
use super::upload::Upload;
use super::{Detour, Fault, Origin, affinity, http2};
use crate::body::Body;
use crate::config::Protocol;

/// The longest idle time of a connection for a request that cannot be retried. After longer, the
/// origin's keep-alive timeout could close it under the request.
const SURELY_OPEN: Duration = Duration::from_secs(1);
/// How often a request that the origin did not process is sent again. The later ones take new
/// connections, in case all of the pool's are closing.
const MOST_RESENDS: u32 = 4;
const POOLED_RESENDS: u32 = 2;
/// After this long, an unanswered gRPC call may be a watch, and releases its permit.
const GRPC_PERMIT_TIME: Duration = Duration::from_secs(1);
/// How often a request that waits checks whether its connection can still be trusted.
const BETWEEN_LOOKS: Duration = Duration::from_secs(2);

pub(super) struct Exchange<'a> {
    origin: &'a Origin,
    permit: Option<Permit<'a>>,
    needs: Needs,
    upload: Option<Upload>,
    /// Lifts the minimum rate of the client's upload.
    pace: Option<Exemption>,
    is_grpc: bool,
    /// It is idempotent, and has not been repeated yet.
    may_repeat: bool,
    resends: u32,
}

/// Where the next attempt goes.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Via {
    Pool,
    NewConnection,
}

impl<'a> Exchange<'a> {
    /// Takes the body out of `request`.
    pub fn new(origin: &'a Origin, permit: Permit<'a>, request: &mut Request<Body>) -> Self {
        let has_body = !request.body().is_end_stream();
        let is_idempotent = request.method().is_idempotent();
        let owner = Owner::of(request);
        let protocol = match origin.config().protocol {
            // HTTP/2 has no `Upgrade`.
            _ if request.headers().contains_key(UPGRADE) => Protocol::Http1,
            // IIS, for one, refuses to sign in an HTTP/2 connection.
            Protocol::Auto if !matches!(owner, Owner::Pool) => Protocol::Http1,
            protocol => protocol,
        };
        let needs = Needs {
            owner,
            protocol,
            max_idle: (has_body || !is_idempotent).then_some(SURELY_OPEN),
            weight: http2::weight(request),
        };
        let body = std::mem::replace(request.body_mut(), Body::empty());
        Self {
            origin,
            permit: Some(permit),
            needs,
            upload: has_body.then(|| Upload::new(body)),
            pace: request.extensions_mut().remove(),
            is_grpc: request.method() == Method::POST && is_grpc(request.headers()),
            may_repeat: is_idempotent,
            resends: 0,
        }
    }

    /// `again` rebuilds the request's head for each retry.
    pub async fn run(
        mut self,
        mut request: Request<Body>,
        mut again: impl FnMut() -> Request<Body>,
        detour: &dyn Detour,
    ) -> Result<Response<Body>, Fault> {
        let (origin, mut via) = (self.origin, Via::Pool);
        *request.body_mut() = self.body().ok_or(Fault::Upload)?;
        loop {
            let pooled = match via {
                Via::Pool => origin.pool.take(&self.needs).await,
                Via::NewConnection => None,
            };
            let was_idle = pooled.is_some();
            let mut connection = match pooled {
                Some(connection) => connection,
                None => Box::pin(origin.connect(&self.needs, detour)).await?,
            };
            origin.metrics.requests.inc();
            let is_call = self.is_grpc && connection.is_http2();
            self.lift_pace(is_call);
            let may_leave = was_idle && self.may_repeat && connection.address.is_some();
            let head = {
                let response = pin!(connection.send(request));
                self.await_head(response, is_call, may_leave).await
            };
            let failed = match head {
                Some(Ok(response)) => return Ok(self.accept(response, connection)),
                Some(Err(failed)) => failed,
                None => {
                    self.blame(&connection);
                    let cause = "no answer within timeouts.first_byte";
                    return Err(origin.warn(Fault::Timeout, &cause));
                }
            };
            let body;
            (via, body) = self.recover(&failed, &connection, was_idle)?;
            request = again().map(|_| body);
        }
    }

    /// The body for an attempt. `None` once too much of it has been sent to replay it.
    fn body(&self) -> Option<Body> {
        match &self.upload {
            Some(upload) => upload.attempt(),
            None => Some(Body::empty()),
        }
    }

    fn lift_pace(&self, lifted: bool) {
        if let Some(pace) = &self.pace {
            pace.set(lifted);
        }
    }

    /// `None` after `timeouts.first_byte`, which counts from when the origin last took some of the
    /// upload. A gRPC call has no such limit: its head may come only with its first message, and
    /// its client sets the deadline.
    ///
    /// When packets begin to be dropped, an old connection merely falls silent. A request that
    /// `may_leave` it does so once this node is known to be cut off.
    async fn await_head<T>(
        &mut self,
        mut head: Pin<&mut impl Future<Output = Result<T, Failed>>>,
        is_call: bool,
        may_leave: bool,
    ) -> Option<Result<T, Failed>> {
        if is_call {
            if let Ok(head) = timeout(GRPC_PERMIT_TIME, &mut head).await {
                return Some(head);
            }
            self.permit = None;
            return Some(head.await);
        }
        let (began, first_byte) = (Instant::now(), self.origin.config().first_byte);
        let (mut due, mut look) = (began + first_byte, began);
        loop {
            look = due.min(look + BETWEEN_LOOKS);
            if let Ok(head) = timeout_at(look, &mut head).await {
                return Some(head);
            }
            if may_leave && self.upload.is_none() && self.origin.pool.reach.is_cut_off() {
                return Some(Err(Failed::Lost("its connection fell silent".into())));
            }
            if look == due {
                let later = self.upload.as_ref()?.last_taken() + first_byte;
                due = (later > due).then_some(later)?;
            }
        }
    }

    /// The connection and the body for a retry, if one is safe.
    fn recover(
        &mut self,
        failed: &Failed,
        connection: &Connection,
        was_idle: bool,
    ) -> Result<(Via, Body), Fault> {
        if let Some(fault) = self.upload.as_ref().and_then(Upload::fault) {
            return Err(fault);
        }
        let repeats = matches!(failed, Failed::Lost(_)) && std::mem::take(&mut self.may_repeat);
        let via = match failed {
            Failed::Unprocessed(_) if self.resends < MOST_RESENDS => {
                self.resends += 1;
                Some(match self.resends <= POOLED_RESENDS {
                    true => Via::Pool,
                    false => Via::NewConnection,
                })
            }
            // The origin may close an idle connection just as a request is written.
            _ if repeats && was_idle => Some(Via::NewConnection),
            // A server that dies loses its requests, but another address may still work.
            _ => {
                self.blame(connection);
                let addresses = &self.origin.pool.dialer.addresses;
                let has_another = connection
                    .address
                    .as_ref()
                    .is_none_or(|it| addresses.avoids(it));
                (repeats && has_another).then_some(Via::NewConnection)
            }
        };
        let next = via.and_then(|via| Some((via, self.body()?)));
        next.ok_or_else(|| self.origin.warn(Fault::Broken, failed))
    }

    fn blame(&self, connection: &Connection) {
        if let Some(address) = &connection.address {
            self.origin.pool.dialer.addresses.note_failure(address);
        }
    }

    fn accept(self, response: Response<Body>, connection: Connection) -> Response<Body> {
        let (origin, mut owner) = (self.origin, self.needs.owner);
        if matches!(owner, Owner::Pool) && affinity::claims_connection(response.headers()) {
            connection.retire();
            owner = Owner::Nobody;
        }
        if connection.address.is_some() {
            origin.pool.reach.note_direct_response();
        }
        let sending = self.upload.map(|upload| Sending::new(upload, self.pace));
        response_body::wrap(
            response,
            origin.pool.lease(connection, owner),
            sending,
            origin.config().silence,
            origin.metrics.received_bytes.clone(),
            &origin.pool.dialer.budget,
        )
    }
}
