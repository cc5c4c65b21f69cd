//! Both ends of a connection to an origin that one node opens for another.

use std::future::pending;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use http::{HeaderMap, Response};
use rand::seq::SliceRandom;
use tokio::io::{self, AsyncWriteExt};
use tokio::time::timeout;
use tokio_util::task::AbortOnDropHandle;

use super::wire::{self, Connect, Kind, Query, QueryResult};
use super::{Peers, http_request};
use crate::body::{Body, BoxError, Reader};
use crate::budget::MemoryBudget;
use crate::cluster::{Member, State};
use crate::config::{Protocol, Role};
use crate::http2::send_body;
use crate::message::{Failure, Settings};
use crate::origin::{Detour, Origin, Transport};
use crate::semantics::Key;

/// How many members are asked, if they decline or are down. Only one of them tries the origin.
const MOST_ASKED: usize = 4;
const UNSENT: usize = 16 << 10;
/// What a connection takes at its lender: a buffer for each direction, and TLS.
const LENT: u64 = 32 << 10;

/// A detour to the `origin` of `key`.
pub(crate) struct ThroughPeer<'a> {
    pub peers: &'a Peers,
    pub key: &'a Key,
    pub origin: &'a Origin,
}

impl Detour for ThroughPeer<'_> {
    fn connect(&self, protocol: Protocol) -> BoxFuture<'_, Option<Transport>> {
        Box::pin(async move {
            let query = Query::Connect(Connect {
                key: self.key.clone(),
                origin: self.origin.config().to_string(),
                http2: (protocol != Protocol::Auto).then_some(protocol == Protocol::Http2),
            });
            for lender in self.lenders() {
                let asked = timeout(2 * self.origin.config().connect, self.ask(&lender, &query));
                if let Some(outcome) = asked.await.ok()? {
                    *self.peers.last_lender.lock() =
                        outcome.is_ok().then(|| Arc::clone(&lender.name));
                    return outcome.ok();
                }
            }
            None
        })
    }
}

impl ThroughPeer<'_> {
    /// The last that succeeded first. Then those in other zones, since a whole zone may be cut off.
    fn lenders(&self) -> Vec<Arc<Member>> {
        let (peers, mut lenders) = (self.peers, self.peers.cluster.view().members.to_vec());
        lenders.retain(|it| {
            it.state == State::Live && !peers.is_me(&it.name) && !peers.avoids(it, &[])
        });
        lenders.shuffle(&mut rand::rng());
        let last = peers.last_lender.lock().clone();
        lenders.sort_by_key(|it| {
            (
                last.as_ref() != Some(&it.name),
                it.role == Role::Edge,
                it.nearness(&peers.me),
            )
        });
        lenders.truncate(MOST_ASKED);
        lenders
    }

    /// `None` if `lender` did not try.
    async fn ask(&self, lender: &Member, query: &Query) -> Option<Result<Transport, Failure>> {
        let link = self.peers.cluster.link(lender.address);
        let request = http_request(&HeaderMap::new(), query).map(drop);
        let (mut response, mut stream) = link.open_stream(request).await.ok()?;
        let is_http2 = match wire::take::<QueryResult>(response.headers_mut())?.kind {
            Kind::Connected { http2 } => http2,
            Kind::Failed(failure) => return Some(Err(failure)),
            _ => return None,
        };
        self.peers.detours.inc();
        let (writer, written) = io::duplex(UNSENT);
        let upload =
            async move { send_body(&mut stream, Body::from_reader(written), pending).await };
        let download = until_dropped(Body::stream(response.into_body()), upload);
        let io = Box::new(io::join(Reader::new(download), writer));
        Some(Ok(Transport { io, is_http2 }))
    }
}

/// Answers a peer's query, whose body is `upload`.
pub(crate) async fn lend(
    settings: &Settings,
    budget: &MemoryBudget,
    query: Connect,
    upload: Body,
) -> Response<Body> {
    let protocol = match query.http2 {
        None => Protocol::Auto,
        Some(false) => Protocol::Http1,
        Some(true) => Protocol::Http2,
    };
    let origin = settings.site_of(&query.key).map(|site| &site.origin);
    let lent = match origin.filter(|origin| origin.config().to_string() == query.origin) {
        Some(origin) => origin.lend(protocol).await,
        None => None,
    };
    let (kind, body) = match lent {
        None => (Kind::Declined, Body::empty()),
        Some(Err(_)) => (Kind::Failed(Failure::OriginUnreachable), Body::empty()),
        Some(Ok(Transport { io, is_http2 })) => {
            let ((reader, mut writer), charge) = (io::split(io), budget.charge(LENT));
            let upload = async move {
                let _charge = charge;
                io::copy(&mut Reader::new(upload), &mut writer).await?;
                writer.shutdown().await
            };
            let download = until_dropped(Body::from_reader(reader), upload);
            (Kind::Connected { http2: is_http2 }, download)
        }
    };
    let mut response = Response::new(body);
    wire::write(response.headers_mut(), &QueryResult::from(kind));
    response
}

/// Whether a body from the origin broke off because the node that lent its connection died.
pub(crate) fn lender_died(error: &BoxError) -> bool {
    let cause = error.source().and_then(|cause| cause.downcast_ref());
    let cause: Option<&io::Error> = cause.or_else(|| error.downcast_ref());
    cause.is_some_and(|cause| cause.kind() == Reader::CARRIER_LOST)
}

/// Runs `task` for as long as the returned body is held.
fn until_dropped(body: Body, task: impl Future<Output: Send> + Send + 'static) -> Body {
    let task = AbortOnDropHandle::new(tokio::spawn(task));
    body.watched(move |_| {
        let _held = &task;
    })
}
