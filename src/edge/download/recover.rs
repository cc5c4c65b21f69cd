//! Going on with a download after one of its slices has failed.

use std::ops::Range;
use std::sync::Arc;

use http::StatusCode;

use super::Download;
use crate::body::{Body, Prefix};
use crate::cache::Upstream;
use crate::clock;
use crate::message::{CacheRequest, Content, Failure, ShownHost};
use crate::origin::Lane;
use crate::semantics::{Slices, Validators};
use crate::store::invalidation::{Invalidation, Validity};

/// What a client has been sent of a file.
pub(super) struct Progress {
    /// The one range that it reads; `None` if it reads several.
    range: Option<Range<u64>>,
    sent: Prefix,
    has_left_its_version: bool,
}

impl Progress {
    pub fn new(range: Option<Range<u64>>) -> Self {
        Self {
            range,
            sent: Prefix::default(),
            has_left_its_version: false,
        }
    }

    pub fn record(&mut self, sent: &[u8]) {
        self.sent.extend(sent);
    }

    pub fn has_begun(&self) -> bool {
        !self.sent.is_empty()
    }

    /// Whether it goes on from a response that may be of another version, so that no slice may
    /// follow.
    pub fn has_left_its_version(&self) -> bool {
        self.has_left_its_version
    }

    async fn go_on_from(&mut self, body: Body) -> Option<Body> {
        self.has_left_its_version = true;
        self.sent.rest_of(body).await
    }
}

impl Download {
    /// The rest of the file, by some other way than the slice that met `failure`. Before the first
    /// byte there is an easier way: the request can go to the origin as it came.
    pub(super) async fn recover(&mut self, failure: Failure) -> Option<Body> {
        let hard = Invalidation::url(self.request.key.schemeless());
        match failure {
            Failure::Changed => self.stop_slicing(hard.clone()).await,
            // Revalidation would keep a head whose missing slice can never be had.
            Failure::RangeIgnored if Slices::come_in_order(&self.head.fields.to_map()) => {
                self.stop_slicing(hard.clone()).await;
            }
            Failure::RangeIgnored => self.stop_slicing(hard.clone().soft()).await,
            _ => {}
        }
        if !self.progress.has_begun() && failure != Failure::RangeIgnored {
            return None;
        }
        let rest = (self.cache).rest_from_origin(&self.request, &self.head, self.wanted.start);
        if let Some(rest) = rest.await {
            return Some(rest);
        }
        if failure == Failure::RangeRefused {
            // The link may have expired. Softly, since it may be only this client that is refused.
            self.stop_slicing(hard.soft()).await;
        } else if !failure.is_about_slices() {
            return None;
        }
        self.start_over().await
    }

    /// The rest of a file that has been purged. It may have changed although its validator has not,
    /// so the bytes that were sent are compared.
    pub(super) async fn recover_from_purge(&mut self) -> Option<Body> {
        let start = self.progress.range.as_ref()?.start;
        match (self
            .cache
            .rest_from_origin(&self.request, &self.head, start))
        .await
        {
            Some(again) => self.progress.go_on_from(again).await,
            None => self.start_over().await,
        }
    }

    /// The rest from a response with any validator, for a client that reads the whole file.
    async fn start_over(&mut self) -> Option<Body> {
        let (cache, length) = (&self.cache, self.head.slices?.length);
        if !self.progress.has_begun() || self.progress.range != Some(0..length) {
            return None;
        }
        let request = Arc::new(CacheRequest {
            original: None,
            offset: 0,
            ..CacheRequest::clone(&self.request)
        });
        let response = cache.get(&request, None).await;
        let (status, validators, body) = match response.content {
            // Under `authorize`, the origin has not said that this client may have another version.
            Content::Shared(whole) if whole.head.slices.is_none() && !request.is_gated() => {
                (whole.head.status, whole.head.validators.clone(), whole.body)
            }
            _ if response.failure().is_some() => return None,
            _ => {
                let whole = (cache.upstream()).send(
                    &request,
                    Lane::Fill,
                    ShownHost::of(&self.head),
                    |_| (),
                );
                let (parts, body) = whole.await.ok()?.into_parts();
                (parts.status, Validators::of(&parts.headers), body)
            }
        };
        let is_alike = status == StatusCode::OK
            && body.length() == Some(length)
            && validators.same_coding(&self.head.validators);
        self.progress.go_on_from(is_alike.then_some(body)?).await
    }

    /// Causes the URL to be fetched whole for a while, and applies `invalidation` to its sliced head.
    async fn stop_slicing(&mut self, invalidation: Invalidation) {
        let url = &self.request.key;
        self.cache.keep_whole(url, clock::now());
        self.cache.upstream().tell_roots_to_keep_whole(url).await;
        // Other readers fail too, and each purge would start the next fetch all over again.
        if self.validity() == Validity::Valid {
            self.cluster.invalidate(invalidation);
        }
    }
}
