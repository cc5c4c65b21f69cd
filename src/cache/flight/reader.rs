//! A flight's body for one reader, who goes on at the origin if the flight leaves it behind.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::SystemTime;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::header::{CONTENT_ENCODING, CONTENT_TYPE, ETAG, LAST_MODIFIED, RANGE, VARY};
use http::{HeaderValue, Request, StatusCode};
use http_body::{Frame, SizeHint};

use super::spool::{Cut, Reader};
use crate::body::{Body, BoxError, Prefix};
use crate::budget::ALWAYS_WHOLE;
use crate::cache::{Admission, Cache, Upstream};
use crate::message::{CacheRequest, ShownHost};
use crate::origin::Lane;
use crate::semantics::{self, Validators};
use crate::store::Head;

impl<U: Upstream, A: Admission> Cache<U, A> {
    /// The body of `head`, which the flight of `request` is fetching.
    pub(in crate::cache) fn read(
        self: &Arc<Self>,
        request: &Arc<CacheRequest>,
        head: &Arc<Head>,
        reader: Reader,
    ) -> Body {
        Body::stream(Resumable {
            cache: Arc::clone(self),
            request: Arc::clone(request),
            head: Arc::clone(head),
            read: 0,
            prefix: None,
            source: Source::Flight(reader),
        })
    }

    /// The body of `head` from `offset` on, if a strong validator shows that it has not changed.
    pub async fn rest_from_origin(
        &self,
        request: &CacheRequest,
        head: &Head,
        offset: u64,
    ) -> Option<Body> {
        if head.status != StatusCode::OK || !head.validators.same_strong(&head.validators) {
            return None;
        }
        let range = HeaderValue::try_from(format!("bytes={offset}-")).ok()?;
        let shape =
            |sent: &mut Request<Body>| drop(sent.headers_mut().insert(RANGE, range.clone()));
        let response = self
            .upstream
            .send(request, Lane::Fill, ShownHost::of(head), shape);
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

    /// For a body with no strong validator: the rest of a new one that begins with the same bytes.
    async fn rest_of_another(
        &self,
        (request, head): (&CacheRequest, &Head),
        prefix: Prefix,
        length: Option<u64>,
    ) -> Option<Body> {
        let sent = SystemTime::now();
        let response = (self.upstream).send(request, Lane::Fill, ShownHost::of(head), |_| ());
        let (parts, body) = response.await.ok()?.into_parts();
        let (policy, fields) = (request.policy(), &parts.headers);
        // The request is the leader's, so the response must be one that others may have.
        let assessed =
            semantics::assess(&policy, &request.headers, parts.status, fields, sent, sent).ok()?;
        let first = head.fields.to_map();
        let is_alike = parts.status == head.status
            && !assessed.terms.lifetime.is_zero()
            && !request.is_gated()
            && length.is_none_or(|length| body.length() == Some(length))
            && [CONTENT_ENCODING, CONTENT_TYPE, ETAG, LAST_MODIFIED, VARY]
                .iter()
                .all(|name| fields.get_all(name) == first.get_all(name));
        prefix.rest_of(is_alike.then_some(body)?).await
    }
}

struct Resumable<U, A> {
    cache: Arc<Cache<U, A>>,
    request: Arc<CacheRequest>,
    head: Arc<Head>,
    read: u64,
    /// Kept only if no validator could show that another response has the same body.
    prefix: Option<Prefix>,
    source: Source,
}

enum Source {
    Flight(Reader),
    Asking(BoxFuture<'static, Option<Body>>),
    Origin(Body),
    Lost,
}

impl<U: Upstream, A: Admission> Resumable<U, A> {
    fn record(&mut self, data: &[u8], length: Option<u64>) {
        let may_fall_behind = length.is_none_or(|length| length > ALWAYS_WHOLE);
        if may_fall_behind && self.head.validators.strong().is_none() {
            self.prefix.get_or_insert_default().extend(data);
        }
        self.read += data.len() as u64;
    }

    fn ask_for_the_rest(&mut self, length: Option<u64>) -> BoxFuture<'static, Option<Body>> {
        let (cache, request) = (Arc::clone(&self.cache), Arc::clone(&self.request));
        let (head, offset, prefix) = (Arc::clone(&self.head), self.read, self.prefix.take());
        Box::pin(async move {
            match prefix.or_else(|| (offset == 0).then(Prefix::default)) {
                Some(prefix) if head.validators.strong().is_none() => {
                    (cache.rest_of_another((&request, &head), prefix, length)).await
                }
                _ => cache.rest_from_origin(&request, &head, offset).await,
            }
        })
    }
}

impl<U: Upstream, A: Admission> http_body::Body for Resumable<U, A> {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let this = self.get_mut();
        loop {
            this.source = match &mut this.source {
                Source::Flight(reader) => {
                    let length = reader.size_hint().exact().map(|left| this.read + left);
                    match ready!(Pin::new(reader).poll_frame(cx)) {
                        Some(Err(Cut::Behind)) => Source::Asking(this.ask_for_the_rest(length)),
                        frame => {
                            let frame = frame.transpose()?;
                            if let Some(data) = frame.as_ref().and_then(Frame::data_ref) {
                                this.record(data, length);
                            }
                            return Poll::Ready(frame.map(Ok));
                        }
                    }
                }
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
