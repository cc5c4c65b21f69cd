//! At the edge: joining slices into the bytes that a client asked for.

use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use futures_util::stream::try_unfold;
use http::header::{CACHE_CONTROL, PRAGMA};
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use tokio_util::task::AbortOnDropHandle;

use crate::body::{Body, BoxError};
use crate::proxy::Proxy;
use crate::proxy::ask::{Answer, Ask, Content};
use crate::proxy::client::Client;
use crate::proxy::report::Failure;
use crate::semantics::{self, SLICE, Selection};
use crate::store::Head;
use crate::store::marks::Mark;

impl Proxy {
    pub(super) fn ask_slice(&self, url: &Ask, head: &Head, index: u64) -> Option<Ask> {
        let (request, response) = (head.variant.request_fields(), head.fields.to_map());
        let key = head.slices?.key(&url.key, &request, &response, index)?;
        let mut headers = url.headers.clone();
        // The client's wishes about freshness were for the head.
        headers.remove(CACHE_CONTROL);
        headers.remove(PRAGMA);
        Some(self.ask_at(&url.site, key, headers))
    }

    /// Gives a sliced head the body that `client` wants of it. The first slice is awaited, so that
    /// its failure becomes a status rather than a broken transfer.
    pub(in crate::proxy) async fn join_slices(
        self: &Arc<Self>,
        client: &Client,
        ask: &Arc<Ask>,
        answer: &mut Answer,
    ) -> Result<(), Failure> {
        let Content::Shared(shared) = &mut answer.content else {
            return Ok(());
        };
        let (head, Some(slices)) = (Arc::clone(&shared.head), shared.head.slices) else {
            return Ok(());
        };
        let headers = &client.parts.headers;
        let wanted = match semantics::select(
            headers,
            head.status,
            &head.validators,
            Some(slices.length),
            false,
        ) {
            Selection::Whole if !client.is_head() => 0..slices.length,
            Selection::Part(range) if !client.is_head() => range,
            _ => return Ok(()),
        };
        let length = wanted.end - wanted.start;
        let mut reading = Reading {
            proxy: Arc::clone(self),
            url: Arc::clone(ask),
            head,
            wanted,
            current: Body::empty(),
            ahead: None,
            failed_at: None,
        };
        let first = reading.obtain().await;
        // A stored head with a fetched slice is no hit.
        if answer.report.forward.is_none() && first.report.forward.is_some() {
            (answer.report, answer.above) = (first.report, first.above);
        }
        reading.open(first.content).await?;
        let frames = try_unfold(reading, async |mut reading| {
            Ok::<_, BoxError>(
                reading
                    .next()
                    .await?
                    .map(|bytes| (Frame::data(bytes), reading)),
            )
        });
        shared.body = Body::stream(StreamBody::new(frames)).part(0..length);
        Ok(())
    }

    async fn obtain_slice(self: Arc<Self>, ask: Option<Ask>) -> Answer {
        let Some(ask) = ask.map(Arc::new) else {
            return Answer::failed(Failure::OriginError);
        };
        self.obtain(&ask, self.plan(&ask, Instant::now())).await
    }
}

struct Reading {
    proxy: Arc<Proxy>,
    url: Arc<Ask>,
    head: Arc<Head>,
    /// What is still to be sent.
    wanted: Range<u64>,
    current: Body,
    /// A slice that was asked for ahead of its turn, with its index.
    ahead: Option<(u64, AbortOnDropHandle<Answer>)>,
    failed_at: Option<u64>,
}

impl Reading {
    async fn next(&mut self) -> Result<Option<Bytes>, BoxError> {
        while !self.wanted.is_empty() {
            match self.current.frame().await {
                Some(Ok(frame)) => {
                    let bytes = frame.into_data().unwrap_or_default();
                    self.wanted.start += bytes.len() as u64;
                    return Ok(Some(bytes));
                }
                // Each slice gets one more try, from the byte at which it broke off.
                Some(Err(error)) if self.failed_at.replace(self.index()) == Some(self.index()) => {
                    return Err(error);
                }
                Some(Err(_)) | None => {
                    let answer = self.obtain().await;
                    self.open(answer.content)
                        .await
                        .map_err(|failure| failure.explain().1)?;
                }
            }
        }
        Ok(None)
    }

    fn index(&self) -> u64 {
        self.wanted.start / SLICE
    }

    fn fetch(&self, index: u64) -> impl Future<Output = Answer> + Send + use<> {
        Arc::clone(&self.proxy).obtain_slice(self.proxy.ask_slice(&self.url, &self.head, index))
    }

    /// The slice that holds the next byte.
    async fn obtain(&mut self) -> Answer {
        let index = self.index();
        if let Some((_, ahead)) = self.ahead.take_if(|(ahead, _)| *ahead == index)
            && let Ok(answer) = ahead.await
        {
            return answer;
        }
        self.fetch(index).await
    }

    async fn open(&mut self, slice: Content) -> Result<(), Failure> {
        let (proxy, index) = (&self.proxy, self.index());
        let (start, next) = (index * SLICE, (index + 1).saturating_mul(SLICE));
        self.current = match slice {
            Content::Shared(slice) => {
                if self.wanted.end > next && self.ahead.is_none() && proxy.flights.has_room() {
                    let ahead = AbortOnDropHandle::new(tokio::spawn(self.fetch(index + 1)));
                    self.ahead = Some((index + 1, ahead));
                }
                let part = self.wanted.start - start..self.wanted.end.min(next) - start;
                // An empty part would be asked for again and again.
                if slice.body.length().is_some_and(|length| length < part.end) {
                    return Err(Failure::OriginError);
                }
                slice.body.part(part)
            }
            Content::Failed(Failure::RangeIgnored) => {
                let rest = proxy
                    .rest_from_origin(&self.url, &self.head, self.wanted.start)
                    .await;
                rest.ok_or(Failure::OriginError)?
                    .part(0..self.wanted.end - self.wanted.start)
            }
            Content::Failed(Failure::Changed) => {
                // The head is of a version that is gone. Dropping it lets a retry succeed.
                proxy
                    .cluster
                    .invalidate(Mark::url(self.url.key.schemeless()));
                return Err(Failure::Changed);
            }
            Content::Failed(failure) => return Err(failure),
            Content::Private(..) | Content::Withheld(_) => return Err(Failure::OriginError),
        };
        Ok(())
    }
}
