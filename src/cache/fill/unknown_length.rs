//! Storing a body that states no length, and turns out too large for memory.
//!
//! It streams to its readers as any other does, and goes into a file on the way. Once it has ended,
//! it is sliced from that file as if its origin had stated the length.

use std::sync::Arc;

use bytes::Bytes;
use http_body_util::{BodyExt, StreamBody};

use super::Fill;
use crate::body::{Body, BoxError};
use crate::cache::{Admission, Cache, Upstream};
use crate::clock;
use crate::message::CacheRequest;
use crate::semantics::{SLICE, Slices};
use crate::store::invalidation::Epoch;
use crate::store::{Head, Provenance, Spill, Stored};

struct Spilling<U, A> {
    cache: Arc<Cache<U, A>>,
    request: CacheRequest,
    head: Arc<Head>,
    born: Epoch,
    body: Body,
    /// `None` once the disk has failed it.
    spill: Option<Spill>,
}

impl<U: Upstream, A: Admission> Fill<'_, U, A> {
    /// The same `body`, which is stored with `head` if it is read to its end and needs the disk.
    pub(super) fn spilling(&self, head: &Arc<Head>, body: Body) -> Body {
        let Some(spill) = self.cache.store.disk().and_then(|disk| disk.spill()) else {
            return body;
        };
        let spilling = Spilling {
            cache: Arc::clone(self.cache),
            request: self.request.clone(),
            head: Arc::clone(head),
            born: self.born,
            body,
            spill: Some(spill),
        };
        let pass_on = async |mut it: Spilling<U, A>| {
            let Some(frame) = it.body.frame().await.transpose()? else {
                Box::pin(it.store()).await;
                return Ok::<_, BoxError>(None);
            };
            if let Some(data) = frame.data_ref()
                && let Some(spill) = it.spill.take()
            {
                it.spill = spill.append(data).await;
            }
            Ok(Some((frame, it)))
        };
        let frames = futures_util::stream::try_unfold(spilling, pass_on);
        Body::stream(StreamBody::new(frames))
    }
}

impl<U: Upstream, A: Admission> Spilling<U, A> {
    async fn store(self) -> Option<()> {
        let (cache, request, streamed) = (&self.cache, &self.request, &self.head);
        // Another reader's fetch may have ended first.
        if cache.fresh_copy(request, clock::now()).is_some() {
            return None;
        }
        let spill = (self.spill).filter(|it| it.length() > cache.largest_body().max(SLICE))?;
        let (mut fields, terms) = (streamed.fields.to_map(), streamed.terms());
        let slices = Slices::in_order(&mut fields, terms, spill.length(), streamed.body_id.0)?;
        let (body, now) = (spill.into_body().await?, clock::now());
        let provenance = Provenance {
            terms,
            body_id: streamed.body_id,
            age: streamed.age(now),
            received: now,
            born: self.born,
        };
        let head = Head::new(&request.headers, streamed.status, &fields, provenance);
        let head = Arc::new(head.sliced(Some(slices)).fetched_by(&request.headers));
        cache.cut_into_slices(request, &head, body, self.born, now);
        let copy = Stored::new(head, Bytes::new(), true, request.stamp());
        (cache.store).insert(&request.key, &request.headers, copy, now);
        Some(())
    }
}
