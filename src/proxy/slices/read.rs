//! At the edge: joining slices into the bytes that a client asked for.

use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use futures_util::stream::try_unfold;
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use tokio_util::task::AbortOnDropHandle;

use super::recover::Progress;
use crate::body::{Body, BoxError};
use crate::message::Failure;
use crate::message::{CacheRequest, CacheResponse, Content};
use crate::proxy::Proxy;
use crate::proxy::client::Client;
use crate::semantics::{SLICE, Selection};
use crate::store::Head;
use crate::store::invalidation::Validity;

impl Proxy {
    /// Gives a sliced head a body of just the bytes that `client` wants. The first slice is awaited,
    /// so that its failure becomes a status rather than a broken transfer.
    pub(in crate::proxy) async fn join_slices(
        self: &Arc<Self>,
        client: &Client,
        ask: &Arc<CacheRequest>,
        answer: &mut CacheResponse,
    ) -> Result<(), Failure> {
        let Content::Shared(shared) = &mut answer.content else {
            return Ok(());
        };
        let head = Arc::clone(&shared.head);
        let Some(slices) = head.slices.filter(|_| !client.is_head()) else {
            return Ok(());
        };
        let confirmed = answer.report.is_revalidated();
        let selection = client.select_shared(&head, Some(slices.length), confirmed);
        let ranges = match selection {
            Selection::Whole => Vec::from_iter(Some(0..slices.length)),
            Selection::Part(range) => vec![range],
            Selection::Parts(ranges) => ranges,
            Selection::NotModified | Selection::Unsatisfiable => return Ok(()),
        };
        let length = ranges.iter().map(|range| range.end - range.start).sum();
        let mut later = ranges.into_iter();
        let wanted = later.next().unwrap_or_default();
        let mut reading = Reading {
            proxy: Arc::clone(self),
            url: Arc::clone(ask),
            head,
            progress: Progress::new((later.len() == 0).then(|| wanted.clone())),
            wanted,
            later,
            current: Body::empty(),
            ahead: None,
            failed_at: None,
        };
        let first = reading.obtain().await;
        // A stored head with a fetched slice is no hit.
        if answer.report.forward.is_none() && first.report.forward.is_some() {
            (answer.report, answer.trail) = (first.report, first.trail);
        }
        reading.open(first.content).await?;
        let frames = try_unfold(reading, async |mut reading| {
            let bytes = reading.next().await?;
            Ok::<_, BoxError>(bytes.map(|bytes| (Frame::data(bytes), reading)))
        });
        shared.body = Body::stream(StreamBody::new(frames)).part(0..length);
        Ok(())
    }

    async fn obtain_slice(self: Arc<Self>, ask: Option<Arc<CacheRequest>>) -> CacheResponse {
        let Some(ask) = ask else {
            return CacheResponse::failed(Failure::OriginError);
        };
        self.obtain(&ask, self.plan(&ask, Instant::now())).await
    }
}

struct Reading {
    proxy: Arc<Proxy>,
    url: Arc<CacheRequest>,
    head: Arc<Head>,
    progress: Progress,
    /// What is still to be sent of the present range, and the ranges after it.
    wanted: Range<u64>,
    later: std::vec::IntoIter<Range<u64>>,
    current: Body,
    /// A slice that was asked for ahead of its turn, with its index.
    ahead: Option<(u64, AbortOnDropHandle<CacheResponse>)>,
    failed_at: Option<u64>,
}

impl Reading {
    async fn next(&mut self) -> Result<Option<Bytes>, BoxError> {
        loop {
            if self.wanted.is_empty() {
                let Some(range) = self.later.next() else {
                    return Ok(None);
                };
                (self.wanted, self.current) = (range, Body::empty());
            }
            match self.current.frame().await {
                Some(Ok(frame)) => {
                    let bytes = frame.into_data().unwrap_or_default();
                    self.wanted.start += bytes.len() as u64;
                    self.progress.record(&bytes);
                    return Ok(Some(bytes));
                }
                // Each slice gets one more try, from the byte at which it broke off.
                Some(Err(error)) if self.failed_at.replace(self.index()) == Some(self.index()) => {
                    return Err(error);
                }
                Some(Err(error)) if self.progress.has_left_its_version() => return Err(error),
                Some(Err(_)) | None => {
                    let answer = self.obtain().await;
                    let opened = self.open(answer.content).await;
                    opened.map_err(|failure| failure.explain().1)?;
                }
            }
        }
    }

    fn index(&self) -> u64 {
        self.wanted.start / SLICE
    }

    fn fetch(&self, index: u64) -> impl Future<Output = CacheResponse> + Send + use<> {
        Arc::clone(&self.proxy).obtain_slice(self.url.for_slice(&self.head, index))
    }

    /// The slice that holds the next byte.
    async fn obtain(&mut self) -> CacheResponse {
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
        let part = self.wanted.start - start..self.wanted.end.min(next) - start;
        let validity = (self.head).validity(&self.url.key, &proxy.marks, Instant::now());
        if validity == Validity::Hard && self.progress.has_begun() {
            self.ahead = None;
            let rest = proxy.recover_from_purge(&self.url, &self.head, &mut self.progress);
            let rest = Box::pin(rest).await.ok_or(Failure::Changed)?;
            self.current = rest.part(0..self.wanted.end - self.wanted.start);
            return Ok(());
        }
        let failure = match slice {
            // An empty part would be asked for again and again.
            Content::Shared(slice)
                if slice.body.length().is_none_or(|length| length >= part.end) =>
            {
                if self.wanted.end > next && self.ahead.is_none() && proxy.flights.has_room() {
                    let ahead = AbortOnDropHandle::new(tokio::spawn(self.fetch(index + 1)));
                    self.ahead = Some((index + 1, ahead));
                }
                self.current = slice.body.part(part);
                return Ok(());
            }
            Content::Failed(failure) => failure,
            _ => Failure::OriginError,
        };
        self.ahead = None;
        let rest = proxy.recover(
            &self.url,
            &self.head,
            self.wanted.start,
            &mut self.progress,
            failure,
        );
        let rest = Box::pin(rest).await.ok_or(failure)?;
        self.current = rest.part(0..self.wanted.end - self.wanted.start);
        Ok(())
    }
}
