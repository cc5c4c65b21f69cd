//! A flight's body for one reader, who goes on by range if the flight leaves it behind.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::header::RANGE;
use http::{HeaderValue, Request, StatusCode};
use http_body::{Frame, SizeHint};

use super::spool::{Cut, Reader};
use crate::body::{Body, BoxError};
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
}

struct Resumable<U, A> {
    cache: Arc<Cache<U, A>>,
    request: Arc<CacheRequest>,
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
                Source::Flight(reader) => match ready!(Pin::new(reader).poll_frame(cx)) {
                    Some(Err(Cut::Behind)) => {
                        let (cache, request) = (this.cache.clone(), this.request.clone());
                        let (head, offset) = (this.head.clone(), this.read);
                        let rest =
                            async move { cache.rest_from_origin(&request, &head, offset).await };
                        Source::Asking(Box::pin(rest))
                    }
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
