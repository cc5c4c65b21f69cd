//! Compressed forms of shared text.
//!
//! Each is made at the edge, once, and stored under a key of its own that names the body it was
//! made from. So it never goes stale, and the origin and the peers deal in one form only.

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use http::HeaderMap;
use prometheus::IntCounter;
use tokio::sync::Semaphore;

use super::Proxy;
use super::client::Client;
use crate::body::Body;
use crate::compress::compress;
use crate::config::Config;
use crate::message::Rank;
use crate::message::{CacheRequest, Shared};
use crate::metrics::Registry;
use crate::semantics::{self, Compression, Key};
use crate::store::{Head, Lookup};

/// Encoders alive at once, for each thread. Most are waiting for a slow body.
const ENCODERS_A_THREAD: usize = 8;

pub(super) struct Compressor {
    /// The shortest body worth it; `None` if compression is off.
    min_size: Option<u64>,
    threads: Arc<Semaphore>,
    encoders: Arc<Semaphore>,
    made: IntCounter,
}

impl Compressor {
    pub fn new(config: &Config, registry: &Registry) -> Self {
        let settings = &config.compression;
        Self {
            min_size: settings.enabled.then_some(settings.min_size),
            threads: Arc::new(Semaphore::new(config.workers)),
            encoders: Arc::new(Semaphore::new(config.workers * ENCODERS_A_THREAD)),
            made: registry.counter("compressions_total", "Bodies that this node compressed."),
        }
    }

    pub fn is_on(&self) -> bool {
        self.min_size.is_some()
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

impl Proxy {
    /// The form that `client` should get of a body of `length`, if that is known.
    pub(super) fn form_for(&self, client: &Client, head: &Head, length: Option<u64>) -> Form {
        let worth_it = |min_size| {
            length.is_none_or(|length| (min_size..=self.flights.largest_body()).contains(&length))
        };
        if !head.is_compressible
            || head.slices.is_some()
            || !self.compressor.min_size.is_some_and(worth_it)
        {
            return Form::Only;
        }
        client.compression().map_or(Form::Plain, Form::Compressed)
    }

    pub(super) fn compressed_copy(
        &self,
        url: &Key,
        head: &Head,
        compression: Compression,
        now: Instant,
    ) -> Option<Bytes> {
        match self.store.lookup(
            &compression.key(url, head.body_id.0),
            &HeaderMap::new(),
            now,
        ) {
            Lookup::Copy(copy) => {
                copy.count_hit();
                Some(copy.body.clone())
            }
            _ => None,
        }
    }

    /// Puts `body` into the form that `client` should get. A node that is busy compressing sends
    /// it plain rather than make the client wait.
    pub(super) fn reform(
        self: &Arc<Self>,
        client: &Client,
        url: &CacheRequest,
        head: &Head,
        body: Body,
    ) -> (Form, Body) {
        let form = self.form_for(client, head, body.length());
        let Form::Compressed(compression) = form else {
            return (form, body);
        };
        if let Some(copy) = self.compressed_copy(&url.key, head, compression, Instant::now()) {
            return (form, copy.into());
        }
        let Ok(permit) = Arc::clone(&self.compressor.encoders).try_acquire_owned() else {
            return (Form::Plain, body);
        };
        let key = compression.key(&url.key, head.body_id.0);
        let compressed = self.share(
            &Arc::new(CacheRequest::new(&url.site, key, HeaderMap::new())),
            Rank::EDGE,
            || {
                self.compressor.made.inc();
                let body = compress(
                    body,
                    compression,
                    Arc::clone(&self.compressor.threads),
                    permit,
                );
                let head = Head::of_part(
                    &head.fields.to_map(),
                    head.body_id,
                    self.marks.epoch(),
                    Instant::now(),
                );
                Shared::new(Arc::new(head), body)
            },
        );
        (form, compressed)
    }
}
