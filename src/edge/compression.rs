//! Compressed forms of shared text.
//!
//! Each is made at the edge, once, and stored under a key of its own that names the body it was
//! made from. So it never goes stale, and the origin and the peers deal in one form only.

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, TRAILER};
use http::{HeaderMap, Response};
use tokio::sync::Semaphore;

use super::client::Client;
use super::hot::HotCopies;
use crate::body::Body;
use crate::compress::compress;
use crate::config::Config;
use crate::message::{CacheRequest, Rank, Shared};
use crate::metrics::{IntCounter, Registry};
use crate::semantics::{self, Compression};
use crate::store::Head;
use crate::upstream::NodeCache;

/// Encoders alive at once, for each thread. Most are waiting for a slow body.
const ENCODERS_A_THREAD: usize = 8;

pub(super) struct Compressor {
    cache: Arc<NodeCache>,
    hot: Arc<HotCopies>,
    /// The shortest body worth it; `None` if compression is off.
    min_size: Option<u64>,
    threads: Arc<Semaphore>,
    encoders: Arc<Semaphore>,
    /// For responses that are not stored, under `compression.private`. Each lives as long as its
    /// client reads, so slow ones must not take the others.
    private_encoders: Option<Arc<Semaphore>>,
    made: IntCounter,
}

impl Compressor {
    pub fn new(
        config: &Config,
        cache: Arc<NodeCache>,
        hot: Arc<HotCopies>,
        registry: &Registry,
    ) -> Self {
        let settings = &config.compression;
        Self {
            cache,
            hot,
            min_size: settings.enabled.then_some(settings.min_size),
            threads: Arc::new(Semaphore::new(config.workers)),
            encoders: Arc::new(Semaphore::new(config.workers * ENCODERS_A_THREAD)),
            private_encoders: (settings.private)
                .then(|| Arc::new(Semaphore::new(config.workers * ENCODERS_A_THREAD))),
            made: registry.counter("compressions_total", "Bodies that this node compressed."),
        }
    }

    pub fn is_on(&self) -> bool {
        self.min_size.is_some()
    }

    pub fn takes_private(&self) -> bool {
        self.private_encoders.is_some()
    }

    /// Compresses a response that is not stored, as its client has `wanted`, unless the node is busy.
    pub fn apply_to_private(&self, wanted: Option<Compression>, response: &mut Response<Body>) {
        let (length, headers) = (response.body().length(), response.headers());
        if length.is_some_and(|length| Some(length) < self.min_size)
            || !semantics::is_compressible(response.status(), headers)
            || semantics::is_event_stream(headers)
            || headers.contains_key(TRAILER)
        {
            return;
        }
        let permit = || {
            Arc::clone(self.private_encoders.as_ref()?)
                .try_acquire_owned()
                .ok()
        };
        let Some((how, permit)) = wanted.and_then(|how| Some((how, permit()?))) else {
            return Form::Plain.describe(response.headers_mut());
        };
        self.made.inc();
        Form::Compressed(how).describe(response.headers_mut());
        response.headers_mut().remove(CONTENT_LENGTH);
        let body = std::mem::replace(response.body_mut(), Body::empty());
        *response.body_mut() = compress(body, how, Arc::clone(&self.threads), permit);
    }

    /// The form that `client` should get of a body of `length`, if that is known.
    pub fn form_for(&self, client: &Client, head: &Head, length: Option<u64>) -> Form {
        let is_worth_it = |min_size| {
            length.is_none_or(|length| (min_size..=self.cache.largest_body()).contains(&length))
        };
        if !head.is_compressible || head.slices.is_some() || !self.min_size.is_some_and(is_worth_it)
        {
            return Form::Only;
        }
        client.compression().map_or(Form::Plain, Form::Compressed)
    }

    /// The compressed form of the body of `head`, if it has been made.
    pub fn stored(
        &self,
        client: &Client,
        head: &Head,
        how: Compression,
        now: Instant,
    ) -> Option<Bytes> {
        let key = how.key(&client.key, head.body_id.0);
        let wanted = (&key, &HeaderMap::new(), client.stamp());
        self.cache.store().read(wanted, now, |copy| {
            copy.count_hit();
            Some(self.hot.body(copy))
        })
    }

    /// Puts `body` into the form that `client` should get. A node that is busy compressing sends
    /// it plain rather than make the client wait.
    pub fn apply(
        &self,
        client: &Client,
        request: &CacheRequest,
        head: &Head,
        body: Body,
        now: Instant,
    ) -> (Form, Body) {
        let form = self.form_for(client, head, body.length());
        let Form::Compressed(how) = form else {
            return (form, body);
        };
        if let Some(copy) = self.stored(client, head, how, now) {
            return (form, copy.into());
        }
        let Ok(permit) = Arc::clone(&self.encoders).try_acquire_owned() else {
            return (Form::Plain, body);
        };
        let make = || {
            self.made.inc();
            let head = Head::of_part(&head.fields.to_map(), head.body_id, self.cache.epoch(), now);
            Shared::new(
                Arc::new(head),
                compress(body, how, Arc::clone(&self.threads), permit),
            )
        };
        let request = request.for_part(how.key(&request.key, head.body_id.0), HeaderMap::new());
        (form, self.cache.share(&request, Rank::EDGE, make))
    }
}

/// How a shared response goes to one client.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Form {
    /// As it does to everyone.
    Only,
    /// Uncompressed, though others get it compressed.
    Plain,
    Compressed(Compression),
}

impl Form {
    pub fn describe(self, response: &mut HeaderMap) {
        if self != Self::Only {
            semantics::vary_by_encoding(response);
        }
        if let Self::Compressed(compression) = self {
            compression.describe(response);
        }
    }
}
