//! Joining slices into the bytes that a client asked for.

mod recover;

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::stream::try_unfold;
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use tokio_util::task::AbortOnDropHandle;

use self::recover::Progress;
use super::client::Client;
use crate::body::{Body, BoxError};
use crate::clock;
use crate::cluster::Cluster;
use crate::message::{CacheRequest, CacheResponse, Content, Failure};
use crate::semantics::{SLICE, Selection};
use crate::store::Head;
use crate::store::invalidation::Validity;
use crate::upstream::NodeCache;

/// One client's reading of a sliced file.
pub(super) struct Download {
    cache: Arc<NodeCache>,
    cluster: Arc<Cluster>,
    /// The request for the whole file, and the head that it got.
    request: Arc<CacheRequest>,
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

impl Download {
    /// Gives a sliced `response` a body of just the bytes that `client` wants. The first slice is
    /// awaited, so that its failure becomes a status rather than a broken transfer.
    pub async fn attach(
        cache: &Arc<NodeCache>,
        cluster: &Arc<Cluster>,
        client: &Client,
        request: &Arc<CacheRequest>,
        response: &mut CacheResponse,
    ) -> Result<(), Failure> {
        let Content::Shared(shared) = &mut response.content else {
            return Ok(());
        };
        let head = Arc::clone(&shared.head);
        let Some(slices) = head.slices.filter(|_| !client.is_head()) else {
            return Ok(());
        };
        let confirmed = response.report.is_revalidated();
        let ranges = match client.select_shared(&head, Some(slices.length), confirmed) {
            Selection::Whole => Vec::from_iter(Some(0..slices.length)),
            Selection::Part(range) => vec![range],
            Selection::Parts(ranges) => ranges,
            Selection::NotModified | Selection::Unsatisfiable => return Ok(()),
        };
        let length = ranges.iter().map(|range| range.end - range.start).sum();
        let mut later = ranges.into_iter();
        let wanted = later.next().unwrap_or_default();
        let mut download = Self {
            cache: Arc::clone(cache),
            cluster: Arc::clone(cluster),
            request: Arc::clone(request),
            head,
            progress: Progress::new((later.len() == 0).then(|| wanted.clone())),
            wanted,
            later,
            current: Body::empty(),
            ahead: None,
            failed_at: None,
        };
        let first = download.next_slice().await;
        // A stored head with a fetched slice is no hit.
        if response.report.forward.is_none() && first.report.forward.is_some() {
            (response.report, response.trail) = (first.report, first.trail);
        }
        download.open(first.content).await?;
        let frames = try_unfold(download, async |mut download| {
            let bytes = download.next_bytes().await?;
            Ok::<_, BoxError>(bytes.map(|bytes| (Frame::data(bytes), download)))
        });
        shared.body = Body::stream(StreamBody::new(frames)).part(0..length);
        Ok(())
    }

    async fn next_bytes(&mut self) -> Result<Option<Bytes>, BoxError> {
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
                    let slice = self.next_slice().await;
                    (self.open(slice.content).await).map_err(|failure| failure.explain().1)?;
                }
            }
        }
    }

    fn index(&self) -> u64 {
        self.wanted.start / SLICE
    }

    fn fetch(&self, index: u64) -> impl Future<Output = CacheResponse> + Send + use<> {
        let (cache, request) = (
            Arc::clone(&self.cache),
            self.request.for_slice(&self.head, index),
        );
        async move {
            match request {
                Some(request) => cache.get(&request, None).await,
                None => CacheResponse::failed(Failure::OriginError),
            }
        }
    }

    /// The slice that holds the next byte.
    async fn next_slice(&mut self) -> CacheResponse {
        let index = self.index();
        if let Some((_, ahead)) = self.ahead.take_if(|(ahead, _)| *ahead == index)
            && let Ok(response) = ahead.await
        {
            return response;
        }
        self.fetch(index).await
    }

    /// Reads on from `slice`, or from elsewhere if that is of no use.
    async fn open(&mut self, slice: Content) -> Result<(), Failure> {
        let index = self.index();
        let (start, next) = (index * SLICE, (index + 1).saturating_mul(SLICE));
        let part = self.wanted.start - start..self.wanted.end.min(next) - start;
        let is_purged = self.progress.has_begun() && self.validity() == Validity::Hard;
        let failure = match slice {
            _ if is_purged => Failure::Changed,
            // An empty part would be asked for again and again.
            Content::Shared(slice) if slice.body.length().is_none_or(|it| it >= part.end) => {
                let budget = self.cache.store().budget();
                if self.wanted.end > next && self.ahead.is_none() && budget.has_room_to_read_ahead()
                {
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
        let rest = match is_purged {
            true => Box::pin(self.recover_from_purge()).await,
            false => Box::pin(self.recover(failure)).await,
        };
        self.current = (rest.ok_or(failure)?).part(0..self.wanted.end - self.wanted.start);
        Ok(())
    }

    fn validity(&self) -> Validity {
        (self.cache).validity(&self.request.key, &self.head, clock::now())
    }
}
