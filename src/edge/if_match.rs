//! `If-Match` with a tag that this cache weakened when it compressed a response.
//!
//! A weak tag never matches there (RFC 9110 section 13.1.1), so the origin must get its own strong
//! one back. A tag that is weak at the origin too is left as it is.

use std::sync::Arc;

use http::HeaderName;
use http::header::{IF_MATCH, IF_UNMODIFIED_SINCE};

use super::Parts;
use super::client::Client;
use super::compression::{Compressor, Form};
use super::forwarding::fill_fields;
use crate::cache::Upstream;
use crate::message::{CacheRequest, Content, Private, ShownHost};
use crate::origin::Lane;
use crate::semantics::{self, Refusal, Validators};
use crate::site::Target;

/// Reads the URL as `client` would. The copy that it once got may be at any node, or gone.
pub(super) async fn restore_strong_tag(
    parts: &Parts,
    compressor: &Compressor,
    client: &mut Client,
) {
    let Client { site, key, .. } = &*client;
    let rules = &site.rules.matching(&Target::of(key.target()));
    if !compressor.is_on()
        || client.is_signed_in()
        || (client.bypasses && !compressor.takes_private())
    {
        return;
    }
    let is_for_reads = |name: &HeaderName| {
        ![IF_MATCH, IF_UNMODIFIED_SINCE].contains(name) && !name.as_str().starts_with("content-")
    };
    let mut headers = fill_fields(client, &parts.settings.load(), is_for_reads);
    if !client.bypasses {
        site.rules.screen_request(*rules, &mut headers);
    }
    let request = Arc::new(
        CacheRequest::under_rules(site, *rules, key.clone(), headers).sending(client.sent.clone()),
    );
    parts.cluster.current().await;
    if client.bypasses {
        let read = parts
            .cache
            .upstream()
            .send(&request, Lane::Pass, ShownHost::Client, |_| ());
        let current = read
            .await
            .map(|response| Validators::of(response.headers()));
        return semantics::strengthen_if_match(
            &mut client.parts.headers,
            &current.unwrap_or_default(),
        );
    }
    let current = match parts.cache.get(&request, None).await.content {
        Content::Shared(shared)
            if compressor.form_for(client, &shared.head, shared.body.length()) != Form::Only =>
        {
            shared.head.validators.clone()
        }
        // Or the client may have read the public copy, before it showed its credentials.
        Content::Private(Private {
            response, refusal, ..
        }) if (compressor.takes_private()
            || matches!(refusal, Refusal::Authorization | Refusal::Cookie))
            && semantics::is_compressible(response.status(), response.headers()) =>
        {
            Validators::of(response.headers())
        }
        _ => return,
    };
    semantics::strengthen_if_match(&mut client.parts.headers, &current);
}
