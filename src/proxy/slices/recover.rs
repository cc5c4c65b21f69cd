//! At the edge: going on with a download after one of its slices has failed.

use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use http::StatusCode;
use http_body_util::BodyExt;
use xxhash_rust::xxh3::Xxh3Default;

use crate::body::{Body, Step};
use crate::message::Scope;
use crate::message::ShownHost;
use crate::message::{CacheRequest, Content};
use crate::message::{Failure, Uncached};
use crate::proxy::Proxy;
use crate::proxy::wire::Query;
use crate::semantics::{Key, Validators};
use crate::store::Head;
use crate::store::invalidation::{Invalidation, Validity};

/// What a client has been sent of a file.
pub(super) struct Progress {
    /// The one range that it reads; `None` if it reads several.
    range: Option<Range<u64>>,
    sent: u64,
    hash: Box<Xxh3Default>,
    has_left_its_version: bool,
}

impl Progress {
    pub fn new(range: Option<Range<u64>>) -> Self {
        Self {
            range,
            sent: 0,
            hash: Box::default(),
            has_left_its_version: false,
        }
    }

    pub fn record(&mut self, sent: &[u8]) {
        self.sent += sent.len() as u64;
        self.hash.update(sent);
    }

    pub fn has_begun(&self) -> bool {
        self.sent > 0
    }

    /// Whether it goes on from a response that may be of another version, so that no slice may
    /// follow.
    pub fn has_left_its_version(&self) -> bool {
        self.has_left_its_version
    }

    /// The rest of `body`, if it starts with the very bytes that were sent. The client then has
    /// exactly this one response, so no two versions are joined.
    async fn go_on_from(&mut self, mut body: Body) -> Option<Body> {
        self.has_left_its_version = true;
        let (mut start, mut count) = (Xxh3Default::new(), self.sent);
        loop {
            let mut chunk = body.frame().await?.ok()?.into_data().ok()?;
            let compared = chunk.split_to(count.min(chunk.len() as u64) as usize);
            start.update(&compared);
            count -= compared.len() as u64;
            if !chunk.is_empty() {
                let rest = || body.splice([Step::Insert(chunk), Step::Rest]);
                return (start.digest128() == self.hash.digest128()).then(rest);
            }
        }
    }
}

impl Proxy {
    /// The file of `head` from `offset` on, by some other way than the slice that met `failure`.
    /// Before the first byte there is an easier way: the request can go to the origin as it came.
    pub(super) async fn recover(
        self: &Arc<Self>,
        url: &CacheRequest,
        head: &Head,
        offset: u64,
        progress: &mut Progress,
        failure: Failure,
    ) -> Option<Body> {
        let mark = Invalidation::url(url.key.schemeless());
        match failure {
            Failure::Changed => self.stop_slicing(url, head, mark).await,
            Failure::RangeIgnored => self.stop_slicing(url, head, mark.soft()).await,
            _ => {}
        }
        if !progress.has_begun() && failure != Failure::RangeIgnored {
            return None;
        }
        if let Some(rest) = self.rest_from_origin(url, head, offset).await {
            return Some(rest);
        }
        if failure == Failure::RangeRefused {
            // The link may have expired. Softly, since it may be only this client that is refused.
            self.stop_slicing(url, head, mark.soft()).await;
        } else if !failure.is_about_slices() {
            return None;
        }
        self.start_over(url, head, progress).await
    }

    /// The rest of a download whose `head` has been purged. The file may have changed although its
    /// validator has not, so the bytes that were sent are compared.
    pub(super) async fn recover_from_purge(
        self: &Arc<Self>,
        url: &CacheRequest,
        head: &Head,
        progress: &mut Progress,
    ) -> Option<Body> {
        match (self.rest_from_origin(url, head, progress.range.as_ref()?.start)).await {
            Some(again) => progress.go_on_from(again).await,
            None => self.start_over(url, head, progress).await,
        }
    }

    /// The rest from a response with any validator, for a client that reads the whole file.
    async fn start_over(
        self: &Arc<Self>,
        url: &CacheRequest,
        head: &Head,
        progress: &mut Progress,
    ) -> Option<Body> {
        if !progress.has_begun() || progress.range != Some(0..head.slices?.length) {
            return None;
        }
        (progress.go_on_from(self.whole_again(url, head).await?)).await
    }

    /// Has the URL fetched whole for a while, and purges its sliced `head` by `mark`.
    async fn stop_slicing(&self, url: &CacheRequest, head: &Head, mark: Invalidation) {
        self.keep_whole(&url.key);
        let (view, query) = (self.cluster.view(), Query::KeepWhole(url.key.to_string()));
        for root in self.other_roots_of_url(url) {
            if let Some(member) = view.members.iter().find(|member| member.name == root.name) {
                self.inquire::<()>(member, &query).await;
            }
        }
        // Other readers fail too, and each purge would start the next fetch all over again.
        if head.validity(&url.key, &self.marks, Instant::now()) == Validity::Valid {
            self.cluster.invalidate(mark);
        }
    }

    pub(in crate::proxy) fn keep_whole(&self, url: &Key) {
        (self.markers).set(url, Scope::Slices, Uncached::TooLarge, Instant::now());
    }

    /// The URL's present response, if it has the length and the coding of `head`.
    async fn whole_again(self: &Arc<Self>, url: &CacheRequest, head: &Head) -> Option<Body> {
        let ask = Arc::new(CacheRequest {
            original: None,
            offset: 0,
            ..url.clone()
        });
        let answer = self.obtain(&ask, self.plan(&ask, Instant::now())).await;
        let (status, validators, body) = match answer.content {
            Content::Shared(whole) if whole.head.slices.is_none() => {
                (whole.head.status, whole.head.validators.clone(), whole.body)
            }
            _ if answer.failure().is_some() => return None,
            _ => {
                let (parts, body) = ask
                    .send(ShownHost::of(head), |_| ())
                    .await
                    .ok()?
                    .into_parts();
                (parts.status, Validators::of(&parts.headers), body)
            }
        };
        let is_alike = status == StatusCode::OK
            && body.length() == Some(head.slices?.length)
            && validators.same_coding(&head.validators);
        is_alike.then_some(body)
    }
}
