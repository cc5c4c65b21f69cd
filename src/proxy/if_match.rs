//! `If-Match` with a tag that this cache weakened when it compressed a response.
//!
//! A weak tag never matches there (RFC 9110 section 13.1.1), so the origin must get its own strong
//! one back. A tag that is weak at the origin too is left as it is.

use std::sync::Arc;
use std::time::Instant;

use http::header::{IF_MATCH, IF_UNMODIFIED_SINCE};

use super::Proxy;
use super::client::Client;
use super::compression::Form;
use crate::message::CacheRequest;
use crate::message::{Content, Private};
use crate::semantics::{self, Refusal, Validators};

impl Proxy {
    pub(super) async fn restore_strong_tag(self: &Arc<Self>, client: &mut Client) {
        if semantics::has_weak_if_match(&client.parts.headers)
            && let Some(current) = Box::pin(self.validators_if_compressed(client)).await
        {
            semantics::strengthen_if_match(&mut client.parts.headers, &current);
        }
    }

    /// Reads the URL as this client would. The copy that it once got may be at any node, or gone.
    async fn validators_if_compressed(self: &Arc<Self>, client: &Client) -> Option<Validators> {
        let (rules, now) = (&client.site.rules, Instant::now());
        if !self.compressor.is_on()
            || client.is_signed_in()
            || rules.bypass(client.rules, &client.parts.headers)
        {
            return None;
        }
        let mut headers = self.fill_fields(client, |name| {
            ![IF_MATCH, IF_UNMODIFIED_SINCE].contains(name)
                && !name.as_str().starts_with("content-")
        });
        rules.screen_request(client.rules, &mut headers);
        let ask = Arc::new(CacheRequest::new(&client.site, client.key.clone(), headers));
        self.cluster.current().await;
        match self.obtain(&ask, self.plan(&ask, now)).await.content {
            Content::Shared(shared) => {
                let form = self.form_for(client, &shared.head, shared.body.length());
                (form != Form::Only).then(|| shared.head.validators.clone())
            }
            // The client may have read the public copy, before it showed its credentials.
            Content::Private(Private {
                response,
                refusal: Refusal::Authorization | Refusal::Cookie,
                ..
            }) => semantics::is_compressible(response.status(), response.headers())
                .then(|| Validators::of(response.headers())),
            _ => None,
        }
    }
}
