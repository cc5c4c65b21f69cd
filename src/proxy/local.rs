//! Requests that end at the edge: those that have looped, and the `PURGE` method.

use std::time::Instant;

use http::header::ORIGIN;
use http::{HeaderMap, StatusCode};

use super::Proxy;
use super::client::Client;
use super::forwarding::was_forwarded;
use super::reply::Reply;
use crate::cluster::Purged;
use crate::message::{Detail, Failure, Report, Uncached, own_response};
use crate::semantics::{self, Key};
use crate::store::invalidation::Invalidation;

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
        let (tags, soft) = (
            semantics::tags(&client.parts.headers),
            is_soft(&client.parts.headers),
        );
        let purges: Vec<Vec<Invalidation>> = match &tags[..] {
            [] => vec![self.marks_of_target(client)],
            tags => tags
                .iter()
                .map(|tag| vec![Invalidation::tag(tag)])
                .collect(),
        };
        let purges = purges.into_iter().map(|marks| self.purge(marks, soft));
        let results = futures_util::future::join_all(purges).await;
        let worst = results
            .into_iter()
            .max_by_key(|purged| purged.unconfirmed.len())?;
        let status = if worst.unconfirmed.is_empty() {
            StatusCode::OK
        } else {
            StatusCode::ACCEPTED
        };
        let mut json =
            serde_json::json!({"confirmed": worst.confirmed, "unconfirmed": worst.unconfirmed});
        if tags.is_empty() {
            json["host"] = client.key.authority().into();
        }
        let response = own_response(status, "application/json", format!("{json}\n"));
        Some(Reply::new(
            response,
            Report::default().because(Detail::Uncached(Uncached::Method)),
        ))
    }

    /// What the target of a `PURGE` names: a prefix if it ends in `*` or `.*`, or else a URL.
    fn marks_of_target(&self, client: &Client) -> Vec<Invalidation> {
        // Not from the key, whose query rules may have dropped or moved the star.
        let target = client.parts.uri.path_and_query();
        let target = target.map_or(client.key.target(), |target| target.as_str());
        let prefix = (target.strip_suffix(".*")).or_else(|| target.strip_suffix('*'));
        let asked = self
            .settings
            .load()
            .with_target(&client.key, prefix.unwrap_or(target));
        match (asked, prefix) {
            (Some(asked), Some(_)) => self.marks_of_prefix(&asked),
            (Some(asked), None) => self.marks_of_url(&asked),
            (None, _) => self.marks_of_url(&client.key),
        }
    }

    /// The marks that purge a URL as clients ask for it. Query rules may apply to one of its
    /// spellings and not to another, so its copies may lie under several queries.
    pub fn marks_of_url(&self, asked: &Key) -> Vec<Invalidation> {
        let normal = self
            .settings
            .load()
            .with_target(asked, &semantics::normal_url(asked.target()));
        let spellings = [asked.clone()].into_iter().chain(normal);
        let keys = spellings.filter_map(|key| self.settings.load().stored_key(key));
        let keys = keys.chain([asked.clone()]);
        keys.map(|key| Invalidation::url(key.schemeless()))
            .collect()
    }

    /// The marks that purge every URL that starts with `asked`.
    pub fn marks_of_prefix(&self, asked: &Key) -> Vec<Invalidation> {
        let normal = self
            .settings
            .load()
            .with_target(asked, &semantics::normal_prefix(asked.target()));
        let spellings = [asked].into_iter().chain(&normal);
        (spellings.map(|key| Invalidation::prefix(self.settings.load().stored_prefix(key))))
            .collect()
    }

    /// Purges the whole cluster, for the `PURGE` method or for the admin API. The marks are of one
    /// kind, and there is at least one.
    pub async fn purge(&self, marks: Vec<Invalidation>, soft: bool) -> Purged {
        let began = Instant::now();
        let mut marks = marks
            .into_iter()
            .map(|mark| if soft { mark.soft() } else { mark });
        let first = marks.next().expect("a purge names something");
        // Whoever confirms a mark has the earlier ones too.
        for other in marks.filter(|other| !first.includes(*other)) {
            self.cluster.invalidate(other);
        }
        let purged = self.cluster.purge(first).await;
        self.instruments
            .count_purge(first.kind(), &purged, began.elapsed());
        purged
    }
}

fn is_soft(headers: &HeaderMap) -> bool {
    ["soft-purge", "fastly-soft-purge"]
        .iter()
        .any(|name| headers.get(*name).is_some_and(|value| value == "1"))
}
