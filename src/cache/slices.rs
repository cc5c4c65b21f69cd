//! At a root: cutting a large response into slices, and fetching one.
//!
//! The URL's copy is then only a head: length, validator and freshness. To the flights, the store
//! and the peers, a slice is just another key, with a tree of its own. The edge joins them again.

use std::sync::Arc;
use std::time::{Instant, SystemTime};

use futures_util::future::BoxFuture;
use http::header::ACCEPT_RANGES;
use http::{HeaderValue, Request, StatusCode};
use http_body_util::BodyExt;

use super::flight::{FlightResult, FlightTask, Joined};
use super::transfers::Pace;
use super::{Admission, Cache, Upstream};
use crate::body::Body;
use crate::clock;
use crate::message::{
    CacheRequest, CacheResponse, Content, Failure, Rank, Report, Route, Shared, ShownHost, Way,
};
use crate::origin::Lane;
use crate::semantics::{Fit, Key, SLICE, Slice, Slices};
use crate::store::invalidation::{Epoch, Validity};
use crate::store::{BodyId, Head};

/// An open response is read on to a wanted slice past at most this many others.
const MOST_SKIPPED: u64 = 4;

impl<U: Upstream, A: Admission> Cache<U, A> {
    /// Stores the first slice of the `body` that came with `head`. As much of the rest as the client
    /// wants stays open for the slices that follow.
    pub(super) fn cut_into_slices(
        self: &Arc<Self>,
        request: &CacheRequest,
        head: &Arc<Head>,
        body: Body,
        born: Epoch,
        now: Instant,
    ) {
        if let Some(slices) = head.slices
            && let Some(seed) = request.for_slice(head, slices.seed)
            && let Some(slice) = Slice::of(&seed.key)
        {
            let mut fields = head.fields.to_map();
            let in_order = Slices::come_in_order(&fields);
            if in_order {
                fields.insert(ACCEPT_RANGES, HeaderValue::from_static("none"));
            }
            let part = Arc::new(Head::of_part(&fields, BodyId(rand::random()), born, now));
            let end = match in_order {
                true => slices.count(),
                false => request.slices_wanted().end,
            };
            let (bytes, idle) = (
                slices.bytes(slices.seed..end),
                request.site.origin.silence(),
            );
            let body =
                (self.transfers).open(slice.file(), Arc::clone(&part), body, bytes, idle, now);
            if let Some(pace) = in_order
                .then(|| self.transfers.pace(&slice.file()))
                .flatten()
            {
                tokio::spawn(Arc::clone(self).store_in_order(
                    request.clone(),
                    Arc::clone(head),
                    pace,
                ));
            }
            self.share(&seed, Rank::ROOT, || Shared::new(part, body));
        }
    }

    /// Asks for each slice in turn, so that its root stores it whether or not a client reads so far.
    async fn store_in_order(
        self: Arc<Self>,
        request: CacheRequest,
        head: Arc<Head>,
        pace: Pace,
    ) -> Option<()> {
        for index in 1..head.slices?.count() {
            pace.allow(index * SLICE);
            let slice = request.for_slice(&head, index)?;
            let Content::Shared(mut slice) = self.get_boxed(&slice, None).await.content else {
                return None;
            };
            while slice.body.frame().await.transpose().ok()?.is_some() {}
        }
        Some(())
    }

    /// The slice that `request` is for, from a response that is still open at this node.
    pub async fn slice_from_transfer(
        self: &Arc<Self>,
        request: &CacheRequest,
    ) -> Option<CacheResponse> {
        let slice = Slice::of(&request.key)?;
        let (file, wanted) = (slice.file(), slice.bytes().start);
        let is_paced = self.transfers.until_allowed(&file, wanted).await;
        let left = self.transfers.left(&file)?;
        if !left.contains(&wanted) || (!is_paced && wanted - left.start > MOST_SKIPPED * SLICE) {
            return None;
        }
        // Another reader may be yet to reach these, and have no other way to get them.
        for offset in (left.start..wanted).step_by(SLICE as usize) {
            let key = slice.sibling(&request.key, offset);
            if let Some(skipped) = self.take_from_transfer(&key).await {
                let request = request.for_part(key, request.headers.clone());
                self.share(&request, Rank::EDGE, || skipped);
            }
        }
        let content = Content::Shared(self.take_from_transfer(&request.key).await?);
        Some(CacheResponse::new(
            content,
            Report::fetched(Some(StatusCode::OK)),
        ))
    }

    /// As [`Self::slice_from_transfer`], for a slice that the roots of several zones will ask for. A
    /// transfer gives it only once, so this node keeps it for the others.
    pub async fn lend_slice(
        self: &Arc<Self>,
        request: &Arc<CacheRequest>,
    ) -> Option<CacheResponse> {
        let fresh = || self.fresh(request, u64::MAX, clock::now());
        match self.flights.join_loan(request, self.epoch()) {
            Joined::Waiter { handle, .. } => match handle.flight.wait().await {
                FlightResult::Shared { head, report, .. } => {
                    let slice = Shared::new(head, Body::stream(handle.reader));
                    Some(CacheResponse::new(Content::Shared(slice), report))
                }
                _ => fresh(),
            },
            Joined::Leader(handle) => {
                let (cache, request) = (Arc::clone(self), Arc::clone(request));
                // A task, so that the loan ends even if the peer leaves.
                let lent = tokio::spawn(async move {
                    let slice = match cache.fresh(&request, u64::MAX, clock::now()) {
                        None => cache.slice_from_transfer(&request).await,
                        stored => stored,
                    };
                    let slice = slice.unwrap_or(CacheResponse::failed(Failure::NotCached));
                    handle.flight.keep_if(true);
                    let route = Route::new(Rank::EDGE, Way::Origin);
                    FlightTask::start_with(&cache, handle, route, slice, None).await
                });
                lent.await.ok().filter(|slice| slice.failure().is_none())
            }
        }
    }

    pub(super) async fn borrow_slice_nearby(
        self: &Arc<Self>,
        request: &Arc<CacheRequest>,
        route: &Route,
    ) -> Option<CacheResponse> {
        Slice::of(&request.key)?;
        let own: BoxFuture<'_, _> = Box::pin(self.lend_slice(request));
        self.upstream.borrow_slice_nearby(request, route, own).await
    }

    async fn take_from_transfer(&self, key: &Key) -> Option<Shared> {
        let (slice, now) = (Slice::of(key)?, clock::now());
        let is_valid = |head: &Head| self.validity(key, head, now) == Validity::Valid;
        let (head, body) = (self
            .transfers
            .take(&slice.file(), slice.bytes(), is_valid, now))
        .await?;
        Some(Shared::new(head, body))
    }

    /// From the response that brought the file's head, if that is still open; or else by range.
    pub(super) async fn fetch_slice(
        self: &Arc<Self>,
        request: &CacheRequest,
        slice: Slice<'_>,
    ) -> CacheResponse {
        if let Some(response) = self.slice_from_transfer(request).await {
            return response;
        }
        if let Some(response) = self.upstream.borrow_slice(request).await {
            return response;
        }
        let born = self.epoch();
        let shape = |sent: &mut Request<Body>| slice.add_range(sent.headers_mut());
        // A slice's request has an address only if its head was fetched under one.
        let response = self
            .upstream
            .send(request, Lane::Fill, ShownHost::Client, shape);
        let (parts, body) = match response.await {
            Ok(response) => response.into_parts(),
            Err(failure) => {
                return CacheResponse::new(Content::Failed(failure), Report::fetched(None));
            }
        };
        let (policy, received) = (request.policy(), SystemTime::now());
        let is_shareable =
            || slice.may_be_shared(&policy, &request.headers, &parts.headers, received);
        let content = match slice.fit(parts.status, &parts.headers) {
            Fit::Exact if is_shareable() => {
                let head =
                    Head::of_part(&parts.headers, BodyId(rand::random()), born, clock::now());
                let length = slice.bytes().end - slice.bytes().start;
                Content::Shared(Shared::new(Arc::new(head), body.part(0..length)))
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
}
