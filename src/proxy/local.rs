//! Requests that end at the edge: those that have looped, and the `PURGE` method.

use std::time::Instant;

use http::header::ORIGIN;
use http::{HeaderMap, StatusCode};

use super::Proxy;
use super::client::Client;
use super::forwarding::was_forwarded;
use super::reply::{Reply, own_response};
use super::report::{Detail, Failure, Report, Uncached};
use crate::cluster::Purged;
use crate::semantics::{self, Key};
use crate::store::marks::Mark;

impl Proxy {
    pub(super) async fn answer_here(&self, client: &Client) -> Option<Reply> {
        if self.has_looped(client) {
            return Some(Reply::failed(Failure::Loop));
        }
        // Never passed on: a success from the origin would invalidate, and so purge after all.
        if client.parts.method != "PURGE" {
            return None;
        }
        Box::pin(self.answer_purge(client)).await
    }

    fn may_purge(&self, client: &Client) -> bool {
        let (settings, headers) = (self.settings.load(), &client.parts.headers);
        let visitor = settings.visitor_behind(client.address, headers);
        (settings.purgers.iter()).any(|network| network.contains(&visitor))
            // Any page can use a browser at an allowed address, but only with this field.
            && !headers.contains_key(ORIGIN)
            // A proxy that is not trusted would lend its own address to all its clients.
            && (settings.trusts(client.address) || !was_forwarded(headers))
    }

    async fn answer_purge(&self, client: &Client) -> Option<Reply> {
        if !self.may_purge(client) {
            return Some(Reply::failed(Failure::PurgeForbidden));
        }
        let purges = marks_of(client, self.prefix_of(client))
            .into_iter()
            .map(|mark| self.purge(mark));
        let results = futures_util::future::join_all(purges).await;
        let worst = results
            .into_iter()
            .max_by_key(|purged| purged.unconfirmed.len())?;
        let status = if worst.unconfirmed.is_empty() {
            StatusCode::OK
        } else {
            StatusCode::ACCEPTED
        };
        let json =
            serde_json::json!({"confirmed": worst.confirmed, "unconfirmed": worst.unconfirmed});
        let response = own_response(status, "application/json", format!("{json}\n"));
        Some(Reply::new(
            response,
            Report::default().because(Detail::Uncached(Uncached::Method)),
        ))
    }

    /// The prefix that a `PURGE` names, if its target ends in `*` or `.*`.
    fn prefix_of(&self, client: &Client) -> Option<Mark> {
        // Not from the key, whose query rules may have dropped or moved the star.
        let target = client.parts.uri.path_and_query()?.as_str();
        let target = target
            .strip_suffix(".*")
            .or_else(|| target.strip_suffix('*'))?;
        let host = Some(client.key.authority().as_bytes());
        let asked = Key::new(
            client.key.is_https(),
            host,
            target,
            &self.settings.load().stand_in,
        );
        Some(Mark::prefix(self.stored_prefix(&asked.ok()?)))
    }

    /// Purges the whole cluster, for the `PURGE` method or for the admin API.
    pub async fn purge(&self, mark: Mark) -> Purged {
        let began = Instant::now();
        let purged = self.cluster.purge(mark).await;
        self.instruments
            .count_purge(mark.kind(), &purged, began.elapsed());
        purged
    }
}

/// What a `PURGE` names: the tags in its headers, or a prefix, or else its URL.
fn marks_of(client: &Client, prefix: Option<Mark>) -> Vec<Mark> {
    let (url, headers) = (client.key.schemeless(), &client.parts.headers);
    let mut marks: Vec<Mark> = semantics::tags(headers)
        .iter()
        .map(|tag| Mark::tag(tag))
        .collect();
    if marks.is_empty() {
        marks.push(prefix.unwrap_or_else(|| Mark::url(url)));
    }
    if is_soft(headers) {
        marks = marks.into_iter().map(Mark::soft).collect();
    }
    marks
}

fn is_soft(headers: &HeaderMap) -> bool {
    ["soft-purge", "fastly-soft-purge"]
        .iter()
        .any(|name| headers.get(*name).is_some_and(|value| value == "1"))
}
