//! When the answer to a fill will not do for the client that caused it.
//!
//! A fill leaves out the client's range and conditions, and may be a GET for its HEAD. A stored
//! copy can answer those. For anything else they are the origin's to judge, so the request is sent
//! again as it came.

use std::time::Instant;

use http::StatusCode;
use http::header::{ACCEPT_RANGES, RANGE};

use super::Proxy;
use super::client::Client;
use super::reply::{Reply, private_response};
use crate::message::Scope;
use crate::message::{CacheRequest, CacheResponse, Content, Private};
use crate::message::{Detail, Failure, Uncached};
use crate::semantics::{self, Selection, Validators};

/// A range further than this into a body that will not be stored is cheaper to ask for anew.
const WORTH_SKIPPING: u64 = 1024 * 1024;

/// A request is to go to the origin as it came.
pub(super) struct Pass {
    pub reason: Uncached,
    /// The reply that the origin has given already, in case it gives only one.
    pub spare: Option<Box<Reply>>,
}

impl From<Uncached> for Pass {
    fn from(reason: Uncached) -> Self {
        Self {
            reason,
            spare: None,
        }
    }
}

impl Pass {
    /// The reply to the request as it came, unless that is an error and there is a spare.
    pub fn choose(self, passed: Reply) -> Reply {
        let status = passed.response.status();
        let is_error =
            status >= StatusCode::BAD_REQUEST && status != StatusCode::RANGE_NOT_SATISFIABLE;
        self.spare
            .filter(|_| is_error)
            .map_or(passed, |spare| *spare)
    }
}

impl Proxy {
    /// Gives `answer` back if it serves a client that wants less than the whole response.
    pub(super) async fn check_shortcuts(
        &self,
        client: &Client,
        ask: &CacheRequest,
        mut answer: CacheResponse,
    ) -> Result<CacheResponse, Pass> {
        let has_range = client.parts.headers.contains_key(RANGE) && !client.is_head();
        match answer.content {
            Content::Shared(ref mut shared) if has_range && shared.head.slices.is_none() => {
                let (status, validators) = (shared.head.status, &shared.head.validators);
                let is_cut = client
                    .select(status, validators, Some(u64::MAX))
                    .start()
                    .is_some();
                // Without the length no `Content-Range` can be written.
                if is_cut && shared.body.length().is_none() && shared.body.gather().await.is_none()
                {
                    (self.markers).set(&ask.key, Scope::Ranges, Uncached::TooLarge, Instant::now());
                    return Err(Uncached::TooLarge.into());
                }
                let selection = client.select(status, validators, shared.body.length());
                match answer.report.detail {
                    Some(Detail::Uncached(reason)) if selection.start() > Some(WORTH_SKIPPING) => {
                        Err(reason.into())
                    }
                    _ => Ok(answer),
                }
            }
            Content::Private(private)
                if !private.as_asked && must_ask_again(client, ask, &private) =>
            {
                let reason = Uncached::Response(private.refusal);
                // An origin with one thread would not answer while it waits to write a large body.
                let spare = private.is_worth_keeping().then(|| Reply {
                    response: private_response(client, private),
                    report: answer.report,
                    trail: answer.trail,
                });
                Err(Pass {
                    reason,
                    spare: spare.map(Box::new),
                })
            }
            _ => Ok(answer),
        }
    }
}

/// Whether the client might have got something other than a `private` response to its fill.
fn must_ask_again(client: &Client, ask: &CacheRequest, private: &Private) -> bool {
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
        return !ask.has_credentials;
    }
    // A player begins with `bytes=0-`, and its link may work only once.
    let length = response.body().length();
    let selection = client.select(status, &Validators::of(headers), length);
    let wants_every_byte = length.is_some_and(|length| selection == Selection::Part(0..length));
    private.is_small()
        || !(wants_every_byte && semantics::has_token(headers, ACCEPT_RANGES, "bytes"))
}
