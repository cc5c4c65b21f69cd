//! Each thread's own handles on the copies that it serves most.
//!
//! A hit on one of those writes no reference count that other cores write too, and clones a map of
//! fields in place of unpacking one.

use std::sync::Arc;

use bytes::Bytes;
use http::header::AGE;
use http::{HeaderMap, HeaderValue};

use crate::per_thread::Recent;
use crate::store::Stored;

/// A handle keeps its body in memory after eviction, so a copy gets none for a few hits.
const LEAST_HITS: u32 = 16;

#[derive(Default)]
pub(super) struct HotCopies(Recent<Prepared>);

struct Prepared {
    /// It keeps the copy alive.
    body: Bytes,
    fields: HeaderMap,
}

impl Prepared {
    fn of(copy: &Arc<Stored>) -> Self {
        let mut fields = copy.head.fields.for_client();
        // Every reply replaces it, which costs less than adding it.
        fields.insert(AGE, HeaderValue::from_static("0"));
        let body = copy.share_body();
        Self { body, fields }
    }
}

impl HotCopies {
    /// The fields for a client, and the body.
    pub fn response(&self, copy: &Arc<Stored>) -> (HeaderMap, Bytes) {
        let both = |it: &Prepared| (it.fields.clone(), it.body.clone());
        self.read(copy, both)
            .unwrap_or_else(|| (copy.head.fields.for_client(), copy.share_body()))
    }

    pub fn body(&self, copy: &Arc<Stored>) -> Bytes {
        let body = self.read(copy, |it| it.body.clone());
        body.unwrap_or_else(|| copy.share_body())
    }

    fn read<T>(&self, copy: &Arc<Stored>, read: impl FnOnce(&Prepared) -> T) -> Option<T> {
        (copy.hits() >= LEAST_HITS).then(|| self.0.read(copy, || Prepared::of(copy), read))?
    }

    /// Lets go of them all, since some may have left the store.
    pub fn clear(&self) {
        self.0.clear();
    }
}
