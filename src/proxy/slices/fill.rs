//! At a root: cutting a large response into slices, and fetching one.

use std::sync::Arc;
use std::time::{Instant, SystemTime};

use http::header::{ACCEPT_RANGES, CONTENT_RANGE};
use http::{HeaderMap, HeaderValue, Response, StatusCode};

use crate::body::Body;
use crate::proxy::Proxy;
use crate::proxy::ask::{Ask, Content, Shared};
use crate::proxy::fill::Fetched;
use crate::proxy::report::Failure;
use crate::proxy::route::Rank;
use crate::semantics::{self, Fit, SLICE, Slice, Slices};
use crate::store::marks::Epoch;
use crate::store::{BodyId, Head};

/// A response that has begun to arrive is kept whole up to here: hanging up on it wastes what the
/// origin has already put in its socket, which can be a few MiB.
const WORTH_SLICING: u64 = 4 * SLICE;

impl Proxy {
    /// How to slice a whole response, if it is large and its origin allows it.
    pub(in crate::proxy) fn slices_of(&self, response: &Response<Body>) -> Option<Slices> {
        let least = WORTH_SLICING.min(self.flights.largest_body()).max(SLICE);
        let length = response.body().length().filter(|&length| length > least)?;
        Slices::of_whole(response.headers(), length).filter(|_| response.status() == StatusCode::OK)
    }

    /// Learns the head of a cold URL from the slice that a client's range begins in. `None` if
    /// that is the first, or the origin's answer is of no use.
    pub(in crate::proxy) async fn fetch_head_by_range(
        &self,
        ask: &Ask,
    ) -> Result<Option<Fetched>, Failure> {
        let index = ask.offset / SLICE;
        if index == 0 {
            return Ok(None);
        }
        let mut response = ask
            .send(|fields| semantics::request_slice(fields, index))
            .await?;
        Ok(match response.status() {
            StatusCode::PARTIAL_CONTENT => {
                Slices::of_part(response.headers(), index).map(|slices| {
                    *response.status_mut() = StatusCode::OK;
                    let headers = response.headers_mut();
                    // These describe the part, and the head is the whole's.
                    for name in [CONTENT_RANGE.as_str(), "content-digest", "content-md5"] {
                        headers.remove(name);
                    }
                    headers.insert(ACCEPT_RANGES, HeaderValue::from_static("bytes"));
                    Fetched {
                        status: StatusCode::PARTIAL_CONTENT,
                        slices: Some(slices),
                        ..Fetched::whole(response)
                    }
                })
            }
            StatusCode::RANGE_NOT_SATISFIABLE => None,
            _ => Some(Fetched::whole(response)),
        })
    }

    /// Takes the slice that came with `head` off `body`, and hangs up on the rest.
    pub(in crate::proxy) fn keep_seed(
        self: &Arc<Self>,
        ask: &Ask,
        head: &Head,
        body: Body,
        born: Epoch,
    ) {
        if let Some(seed) = head
            .slices
            .and_then(|slices| self.ask_slice(ask, head, slices.seed))
            && let Some(slice) = Slice::of(&seed.key)
        {
            let shared = slice_of(slice, &head.fields.to_map(), body, born);
            self.share(&Arc::new(seed), Rank::ROOT, || shared);
        }
    }

    pub(in crate::proxy) async fn fetch_slice(
        &self,
        ask: &Ask,
        slice: Slice<'_>,
    ) -> Result<(StatusCode, Content), Failure> {
        let born = self.marks.epoch();
        let response = ask.send(|fields| slice.add_range(fields)).await?;
        let (parts, body) = response.into_parts();
        let (policy, now) = (ask.policy(), SystemTime::now());
        let content = match slice.fit(parts.status, &parts.headers) {
            // Each reader then asks the origin for its own bytes.
            Fit::Exact if !slice.may_be_shared(&policy, &ask.headers, &parts.headers, now) => {
                Content::Failed(Failure::RangeIgnored)
            }
            Fit::Exact => Content::Shared(slice_of(slice, &parts.headers, body, born)),
            Fit::Changed => Content::Failed(Failure::Changed),
            Fit::RangeIgnored => Content::Failed(Failure::RangeIgnored),
            Fit::Error => {
                Content::Failed(Failure::of_status(parts.status).unwrap_or(Failure::OriginError))
            }
        };
        Ok((parts.status, content))
    }
}

fn slice_of(slice: Slice<'_>, response: &HeaderMap, body: Body, born: Epoch) -> Shared {
    let head = Head::of_part(response, BodyId(rand::random()), born, Instant::now());
    let bytes = slice.bytes();
    Shared::new(Arc::new(head), body.part(0..bytes.end - bytes.start))
}
