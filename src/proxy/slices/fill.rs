//! At a root: cutting a large response into slices, and fetching one.

use std::sync::Arc;
use std::time::{Instant, SystemTime};

use http::StatusCode;

use crate::body::Body;
use crate::message::ShownHost;
use crate::message::{CacheRequest, CacheResponse, Content, Shared};
use crate::message::{Failure, Report};
use crate::message::{Rank, Stop};
use crate::proxy::Proxy;
use crate::proxy::wire::{Purpose, Reply};
use crate::semantics::{Fit, Key, SLICE, Slice};
use crate::store::invalidation::{Epoch, Validity};
use crate::store::{BodyId, Head};

/// An open response is read on to a wanted slice past at most this many others.
const MOST_SKIPPED: u64 = 4;

impl Proxy {
    /// Stores the first slice of the `body` that came with `head`. As much of the rest as the client
    /// wants stays open for the slices that follow.
    pub(in crate::proxy) fn cut_into_slices(
        self: &Arc<Self>,
        ask: &CacheRequest,
        head: &Head,
        body: Body,
        born: Epoch,
    ) {
        if let Some(slices) = head.slices
            && let Some(seed) = ask.for_slice(head, slices.seed)
            && let Some(slice) = Slice::of(&seed.key)
        {
            let head = Head::of_part(
                &head.fields.to_map(),
                BodyId(rand::random()),
                born,
                Instant::now(),
            );
            let (head, idle) = (Arc::new(head), ask.site.origin.silence());
            let bytes = slices.bytes(slices.seed..ask.slices_wanted().end);
            let body = self
                .transfers
                .open(slice.file(), Arc::clone(&head), body, bytes, idle);
            self.share(&seed, Rank::ROOT, || Shared::new(head, body));
        }
    }

    /// The slice that `ask` is for, from a response that is still open at this node.
    pub(in crate::proxy) async fn slice_from_transfer(
        self: &Arc<Self>,
        ask: &CacheRequest,
    ) -> Option<CacheResponse> {
        let slice = Slice::of(&ask.key)?;
        let (left, wanted) = (self.transfers.left(&slice.file())?, slice.bytes().start);
        if !left.contains(&wanted) || wanted - left.start > MOST_SKIPPED * SLICE {
            return None;
        }
        // Another reader may be yet to reach these, and have no other way to get them.
        for offset in (left.start..wanted).step_by(SLICE as usize) {
            let key = slice.sibling(&ask.key, offset);
            if let Some(skipped) = self.take_from_transfer(&key).await {
                let ask = Arc::new(CacheRequest::new(&ask.site, key, ask.headers.clone()));
                self.share(&ask, Rank::EDGE, || skipped);
            }
        }
        let content = Content::Shared(self.take_from_transfer(&ask.key).await?);
        Some(CacheResponse::new(
            content,
            Report::fetched(Some(StatusCode::OK)),
        ))
    }

    async fn take_from_transfer(&self, key: &Key) -> Option<Shared> {
        let (slice, now) = (Slice::of(key)?, Instant::now());
        let is_valid = |head: &Head| head.validity(key, &self.marks, now) == Validity::Valid;
        let (head, body) = (self.transfers.take(&slice.file(), slice.bytes(), is_valid)).await?;
        Some(Shared::new(head, body))
    }

    /// From the response that brought the file's head, if that is still open; or else by range.
    pub(in crate::proxy) async fn fetch_slice(
        self: &Arc<Self>,
        ask: &CacheRequest,
        slice: Slice<'_>,
    ) -> CacheResponse {
        if let Some(answer) = self.slice_from_transfer(ask).await {
            return answer;
        }
        for root in self.other_roots_of_url(ask) {
            if let Some(Reply::Answer(answer)) =
                self.ask_peer(&root, ask, Purpose::Probe, None).await
                && answer.failure().is_none()
            {
                return *answer;
            }
        }

        let born = self.marks.epoch();
        // A slice's request has an address only if its head was fetched under one.
        let sent = ask.send(ShownHost::Client, |request| {
            slice.add_range(request.headers_mut())
        });
        let (parts, body) = match sent.await {
            Ok(response) => response.into_parts(),
            Err(failure) => {
                return CacheResponse::new(Content::Failed(failure), Report::fetched(None));
            }
        };
        let (policy, now) = (ask.policy(), SystemTime::now());
        let content = match slice.fit(parts.status, &parts.headers) {
            Fit::Exact if slice.may_be_shared(&policy, &ask.headers, &parts.headers, now) => {
                let head =
                    Head::of_part(&parts.headers, BodyId(rand::random()), born, Instant::now());
                let bytes = slice.bytes();
                Content::Shared(Shared::new(
                    Arc::new(head),
                    body.part(0..bytes.end - bytes.start),
                ))
            }
            // Each reader then asks the origin for its own bytes.
            Fit::Exact | Fit::RangeIgnored => Content::Failed(Failure::RangeIgnored),
            Fit::Changed => Content::Failed(Failure::Changed),
            Fit::Error => {
                Content::Failed(Failure::of_status(parts.status).unwrap_or(Failure::RangeRefused))
            }
        };
        CacheResponse::new(content, Report::fetched(Some(parts.status)))
    }

    /// The nodes that may fetch the head of the URL that `ask` is for, or is for a slice of.
    pub(super) fn other_roots_of_url(&self, ask: &CacheRequest) -> Vec<Stop> {
        let url = Key::from_peer(ask.key.url()).map(|key| CacheRequest { key, ..ask.clone() });
        let mut roots = url.map_or(Vec::new(), |url| self.path(&url, false, &[]));
        roots.retain(|root| root.name != self.name);
        roots
    }
}
