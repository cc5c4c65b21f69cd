//! At the edge: going on with a download after one of its slices has failed.

use std::sync::Arc;
use std::time::Instant;

use http::StatusCode;
use http_body_util::BodyExt;
use xxhash_rust::xxh3::Xxh3Default;

use crate::body::{Body, Step};
use crate::proxy::Proxy;
use crate::proxy::ask::{Ask, Content};
use crate::proxy::by_address::ShownHost;
use crate::proxy::markers::Scope;
use crate::proxy::report::{Failure, Uncached};
use crate::proxy::wire::Query;
use crate::semantics::{Key, Validators};
use crate::store::Head;
use crate::store::marks::{Mark, Verdict};

/// What a client has been sent of a file.
pub(super) struct Progress {
    has_begun: bool,
    /// Of every byte so far, if the client reads the whole file.
    hash: Option<Box<Xxh3Default>>,
    has_left_its_version: bool,
}

impl Progress {
    pub fn new(reads_the_whole: bool) -> Self {
        Self {
            has_begun: false,
            hash: reads_the_whole.then(Box::default),
            has_left_its_version: false,
        }
    }

    pub fn record(&mut self, sent: &[u8]) {
        self.has_begun = true;
        if let Some(hash) = &mut self.hash {
            hash.update(sent);
        }
    }

    /// Whether it goes on from a response with another validator, so that no slice may follow.
    pub fn has_left_its_version(&self) -> bool {
        self.has_left_its_version
    }
}

impl Proxy {
    /// The file of `head` from `offset` on, by some other way than the slice that met `failure`.
    /// Before the first byte there is an easier way: the request can go to the origin as it came.
    pub(super) async fn recover(
        self: &Arc<Self>,
        url: &Ask,
        head: &Head,
        offset: u64,
        progress: &mut Progress,
        failure: Failure,
    ) -> Option<Body> {
        let mark = Mark::url(url.key.schemeless());
        match failure {
            Failure::Changed => self.stop_slicing(url, head, mark).await,
            Failure::RangeIgnored => self.stop_slicing(url, head, mark.soft()).await,
            _ => {}
        }
        if !progress.has_begun && failure != Failure::RangeIgnored {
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
        let sent = progress.hash.take().filter(|_| progress.has_begun)?;
        progress.has_left_its_version = true;
        after_same_start(self.whole_again(url, head).await?, offset, sent.digest128()).await
    }

    /// Has the URL fetched whole for a while, and purges its sliced `head` by `mark`.
    async fn stop_slicing(&self, url: &Ask, head: &Head, mark: Mark) {
        self.keep_whole(&url.key);
        let (view, query) = (self.cluster.view(), Query::KeepWhole(url.key.to_string()));
        for root in self.other_roots_of_url(url) {
            if let Some(member) = view.members.iter().find(|member| member.name == root.name) {
                self.inquire::<()>(member, &query).await;
            }
        }
        // Other readers fail too, and each purge would start the next fetch all over again.
        if head.verdict(&url.key, &self.marks, Instant::now()) == Verdict::Valid {
            self.cluster.invalidate(mark);
        }
    }

    pub(in crate::proxy) fn keep_whole(&self, url: &Key) {
        (self.markers).set(url, Scope::Slices, Uncached::TooLarge, Instant::now());
    }

    /// The URL's present response, if it has the length and the coding of `head`.
    async fn whole_again(self: &Arc<Self>, url: &Ask, head: &Head) -> Option<Body> {
        let ask = Arc::new(Ask {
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

/// The rest of `body`, if its first `count` bytes have this `hash`. A client that has those and
/// gets the rest has exactly this one response, so no two versions are joined.
async fn after_same_start(mut body: Body, mut count: u64, hash: u128) -> Option<Body> {
    let mut start = Xxh3Default::new();
    loop {
        let mut chunk = body.frame().await?.ok()?.into_data().ok()?;
        let compared = chunk.split_to(count.min(chunk.len() as u64) as usize);
        start.update(&compared);
        count -= compared.len() as u64;
        if !chunk.is_empty() {
            let rest = || body.splice([Step::Insert(chunk), Step::Rest]);
            return (start.digest128() == hash).then(rest);
        }
    }
}
