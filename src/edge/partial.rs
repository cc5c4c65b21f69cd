//! Whether the response to a fill will do for a client who wants less than the whole.
//!
//! A fill leaves out the client's range and conditions, and may be a GET for its HEAD. A stored
//! copy can answer those. For anything else they are the origin's to judge, so the request is sent
//! again as it came.

use http::header::{ACCEPT_RANGES, RANGE};

use super::client::Client;
use super::pass::Pass;
use super::reply::{self, Reply};
use crate::clock;
use crate::message::{CacheRequest, CacheResponse, Content, Detail, Failure, Private, Uncached};
use crate::semantics::{self, Selection, Validators};
use crate::upstream::NodeCache;

/// A range further than this into a body that will not be stored is cheaper to ask for anew.
const WORTH_SKIPPING: u64 = 1024 * 1024;

/// Gives `response` back if it serves a client that wants less than the whole response.
pub(super) async fn check(
    cache: &NodeCache,
    client: &Client,
    request: &CacheRequest,
    mut response: CacheResponse,
) -> Result<CacheResponse, Pass> {
    let has_range = client.parts.headers.contains_key(RANGE) && !client.is_head();
    match response.content {
        Content::Shared(ref mut shared) if has_range && shared.head.slices.is_none() => {
            let (status, validators) = (shared.head.status, &shared.head.validators);
            let is_cut = client
                .select(status, validators, Some(u64::MAX))
                .start()
                .is_some();
            // Without the length no `Content-Range` can be written.
            if is_cut && shared.body.length().is_none() && shared.body.gather().await.is_none() {
                cache.pass_ranges(&request.key, clock::now());
                return Err(Uncached::TooLarge.into());
            }
            let selection = client.select(status, validators, shared.body.length());
            match response.report.detail {
                Some(Detail::Uncached(reason)) if selection.start() > Some(WORTH_SKIPPING) => {
                    Err(reason.into())
                }
                _ => Ok(response),
            }
        }
        Content::Private(private)
            if !private.as_asked && must_ask_again(client, request, &private) =>
        {
            let reason = Uncached::Response(private.refusal);
            // An origin with one thread would not response while it waits to write a large body.
            let spare = private.is_worth_keeping().then(|| Reply {
                response: reply::private(client, private),
                report: response.report,
                trail: response.trail,
                is_private: true,
            });
            Err(Pass {
                reason,
                spare: spare.map(Box::new),
            })
        }
        _ => Ok(response),
    }
}

/// Whether the client might have got something other than a `private` response to its fill.
fn must_ask_again(client: &Client, request: &CacheRequest, private: &Private) -> bool {
    let response = &private.response;
    let (status, headers) = (response.status(), response.headers());
    // An origin that is failing is not asked twice.
    if Failure::of_status(status).is_some() {
        return false;
    }
    if client.is_head() {
        return true;
    }
    if !client.parts.headers.contains_key(RANGE) {
        // A 304 is not worth running a visitor's page twice, which may show a notice only once.
        return !request.has_credentials;
    }
    // A player begins with `bytes=0-`, and its link may work only once.
    let length = response.body().length();
    let selection = client.select(status, &Validators::of(headers), length);
    let wants_every_byte = length.is_some_and(|length| selection == Selection::Part(0..length));
    private.is_small()
        || !(wants_every_byte && semantics::has_token(headers, ACCEPT_RANGES, "bytes"))
}
