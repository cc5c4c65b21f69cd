//! Going on with a body from another source, where a strong validator shows that it is the same.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::header::RANGE;
use http::{HeaderValue, StatusCode};
use http_body::{Frame, SizeHint};

use super::spool::{Cut, Reader};
use crate::body::{Body, BoxError};
use crate::cluster::link_failed;
use crate::config::Links;
use crate::message::ShownHost;
use crate::message::{CacheRequest, Content};
use crate::message::{Route, Way};
use crate::proxy::Proxy;
use crate::semantics::{self, Validators};
use crate::store::Head;

impl Proxy {
    /// The rest of a body that a dying peer cut at `offset`. A cut that a peer only relays stays
    /// an error: were every hop to retry it, the origin would pay for each.
    pub(super) async fn resume(
        self: &Arc<Self>,
        ask: &Arc<CacheRequest>,
        route: &mut Route,
        head: &Head,
        offset: u64,
        error: &BoxError,
    ) -> Option<Body> {
        if !error.downcast_ref().is_some_and(link_failed) || route.next().is_none() {
            return None;
        }
        // Over the overlay, the node that died may have been a mere relay. Asking again tells.
        if self.routing.links == Links::Direct || matches!(route.way, Way::Donor(_)) {
            route.give_up();
        }
        self.instruments.failovers.inc();
        if offset > self.flights.largest_body() {
            return self.rest_from_origin(ask, head, offset).await;
        }
        // The whole body is asked for, so that all who lost this peer share one fetch.
        let Content::Shared(again) = self.fetch(ask, route, None).await.content else {
            return None;
        };
        let same = again.head.body_id == head.body_id
            || (again.head.status == head.status
                && again.head.validators.same_strong(&head.validators));
        same.then(|| again.body.part(offset..u64::MAX))
    }

    pub(in crate::proxy) async fn rest_from_origin(
        &self,
        ask: &CacheRequest,
        head: &Head,
        offset: u64,
    ) -> Option<Body> {
        if head.status != StatusCode::OK || !head.validators.same_strong(&head.validators) {
            return None;
        }
        let range = HeaderValue::try_from(format!("bytes={offset}-")).ok()?;
        let response = ask.send(ShownHost::of(head), |request| {
            request.headers_mut().insert(RANGE, range.clone());
        });
        let (parts, body) = response.await.ok()?.into_parts();
        if !Validators::of(&parts.headers).same_strong(&head.validators) {
            return None;
        }
        match parts.status {
            StatusCode::OK => Some(body.part(offset..u64::MAX)),
            StatusCode::PARTIAL_CONTENT => {
                let (range, length) = semantics::content_range(&parts.headers)?;
                (range == (offset..length)).then(|| body.part(0..length - offset))
            }
            _ => None,
        }
    }

    /// A flight's body for one reader, who goes on by range if the flight leaves it behind.
    pub(in crate::proxy) fn read(
        self: &Arc<Self>,
        ask: &Arc<CacheRequest>,
        head: &Arc<Head>,
        reader: Reader,
    ) -> Body {
        Body::stream(Catching {
            proxy: Arc::clone(self),
            ask: Arc::clone(ask),
            head: Arc::clone(head),
            read: 0,
            source: Source::Flight(reader),
        })
    }
}

struct Catching {
    proxy: Arc<Proxy>,
    ask: Arc<CacheRequest>,
    head: Arc<Head>,
    read: u64,
    source: Source,
}

enum Source {
    Flight(Reader),
    Asking(BoxFuture<'static, Option<Body>>),
    Origin(Body),
    Lost,
}

impl http_body::Body for Catching {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let this = self.get_mut();
        loop {
            this.source = match &mut this.source {
                Source::Flight(reader) => match ready!(Pin::new(reader).poll_frame(cx)) {
                    Some(Err(Cut::Behind)) => Source::Asking(this.ask_origin()),
                    frame => {
                        let frame = frame.transpose()?;
                        let data = frame.as_ref().and_then(Frame::data_ref);
                        this.read += data.map_or(0, |data| data.len() as u64);
                        return Poll::Ready(frame.map(Ok));
                    }
                },
                Source::Asking(rest) => {
                    ready!(rest.as_mut().poll(cx)).map_or(Source::Lost, Source::Origin)
                }
                Source::Origin(body) => return Pin::new(body).poll_frame(cx),
                Source::Lost => return Poll::Ready(Some(Err(Cut::Behind.into()))),
            };
        }
    }

    fn is_end_stream(&self) -> bool {
        matches!(&self.source, Source::Flight(reader) if reader.is_end_stream())
    }

    fn size_hint(&self) -> SizeHint {
        match &self.source {
            Source::Flight(reader) => reader.size_hint(),
            _ => SizeHint::default(),
        }
    }
}

impl Catching {
    fn ask_origin(&self) -> BoxFuture<'static, Option<Body>> {
        let (proxy, ask, head) = (self.proxy.clone(), self.ask.clone(), self.head.clone());
        let offset = self.read;
        Box::pin(async move { proxy.rest_from_origin(&ask, &head, offset).await })
    }
}
