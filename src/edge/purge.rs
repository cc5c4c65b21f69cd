//! Purges and writes: which invalidations each makes. The cluster delivers them.

use std::sync::Arc;

use futures_util::future::join_all;
use http::header::ORIGIN;
use http::{HeaderMap, HeaderValue, StatusCode};
use prometheus::{Histogram, IntCounter};

use super::client::Client;
use super::forwarding::was_forwarded;
use super::reply::Reply;
use crate::clock;
use crate::cluster::{Cluster, Purged};
use crate::message::{Failure, LiveSettings, Uncached, own_response};
use crate::metrics::{Each, LATENCY_BUCKETS, Registry};
use crate::semantics::{self, Key};
use crate::store::invalidation::{Invalidation, InvalidationKind};

pub(crate) struct Purger {
    settings: Arc<LiveSettings>,
    cluster: Arc<Cluster>,
    confirmed: Each<InvalidationKind, IntCounter>,
    unconfirmed: Each<InvalidationKind, IntCounter>,
    duration: Histogram,
}

impl Purger {
    pub fn new(
        settings: Arc<LiveSettings>,
        cluster: Arc<Cluster>,
        registry: &Registry,
    ) -> Arc<Self> {
        let purges = registry.counters(
            "purges_total",
            "Purges asked of this node, by whether every member confirmed.",
            &["kind", "result"],
        );
        Arc::new(Self {
            settings,
            cluster,
            confirmed: Each::new(|kind| purges.with_label_values(&[kind, "confirmed"])),
            unconfirmed: Each::new(|kind| purges.with_label_values(&[kind, "unconfirmed"])),
            duration: registry.histogram(
                "purge_duration_seconds",
                "Time until every member confirmed a purge, or was given up on.",
                LATENCY_BUCKETS,
            ),
        })
    }

    /// Purges the whole cluster of what is `named`: at least one invalidation, all of one kind.
    pub async fn purge(&self, named: Vec<Invalidation>, soft: bool) -> Purged {
        let began = clock::now();
        let mut named = (named.into_iter()).map(|one| if soft { one.soft() } else { one });
        let first = named.next().expect("a purge names something");
        // Whoever confirms an invalidation has the earlier ones too.
        for other in named.filter(|other| !first.includes(*other)) {
            self.cluster.invalidate(other);
        }
        let purged = self.cluster.purge(first).await;
        match purged.unconfirmed.is_empty() {
            true => self.confirmed[first.kind()].inc(),
            false => self.unconfirmed[first.kind()].inc(),
        }
        self.duration.observe((clock::now() - began).as_secs_f64());
        purged
    }

    /// What purges a URL as clients ask for it. Query rules may apply to one of its spellings and
    /// not to another, so its copies may lie under several queries.
    pub fn of_url(&self, asked: &Key) -> Vec<Invalidation> {
        let settings = self.settings.load();
        let normal = settings.with_target(asked, &semantics::normal_url(asked.target()));
        let spellings = [asked.clone()].into_iter().chain(normal);
        let keys = spellings.filter_map(|key| settings.stored_key(key));
        let keys = keys.chain([asked.clone()]);
        keys.map(|key| Invalidation::url(key.schemeless()))
            .collect()
    }

    /// What purges every URL that starts with `asked`.
    pub fn of_prefix(&self, asked: &Key) -> Vec<Invalidation> {
        let settings = self.settings.load();
        let normal = settings.with_target(asked, &semantics::normal_prefix(asked.target()));
        let spellings = [asked].into_iter().chain(&normal);
        (spellings.map(|key| Invalidation::prefix(settings.stored_prefix(key)))).collect()
    }

    /// Invalidates what a successful write names (RFC 9111 section 4.4, and RFC 9875 section 3). It
    /// holds here at once, and reaches the other members in the next batch.
    pub(super) fn after_write(&self, client: &Client, response: &HeaderMap) {
        let (key, settings) = (&client.key, self.settings.load());
        let alias = client.address_as_host().map(HeaderValue::as_bytes);
        let named = semantics::invalidated_by(key, alias, response).into_iter();
        let named = named.filter_map(|named| settings.stored_key(named));
        for key in named.chain([key.clone()]) {
            self.cluster.invalidate(Invalidation::url(key.schemeless()));
        }
        for group in semantics::invalidated_groups(response) {
            self.cluster.invalidate(Invalidation::tag(&group));
        }
    }

    /// Answers the `PURGE` method.
    pub(super) async fn answer(&self, client: &Client) -> Reply {
        if !self.allows(client) {
            return Reply::failed(Failure::PurgeForbidden);
        }
        let headers = &client.parts.headers;
        let says = |name| headers.get(name).is_some_and(|value| value == "1");
        let (tags, soft) = (
            semantics::tags(headers),
            says("soft-purge") || says("fastly-soft-purge"),
        );
        let purges = match &tags[..] {
            [] => vec![self.of_target(client)],
            tags => (tags.iter().map(|tag| vec![Invalidation::tag(tag)])).collect(),
        };
        let results = join_all(purges.into_iter().map(|named| self.purge(named, soft))).await;
        let worst = results.into_iter().max_by_key(|it| it.unconfirmed.len());
        let Purged {
            confirmed,
            unconfirmed,
        } = worst.expect("there is at least one purge");
        let status = match unconfirmed.is_empty() {
            true => StatusCode::OK,
            false => StatusCode::ACCEPTED,
        };
        let mut json = serde_json::json!({"confirmed": confirmed, "unconfirmed": unconfirmed});
        if tags.is_empty() {
            json["host"] = client.key.authority().into();
        }
        let response = own_response(status, "application/json", format!("{json}\n"));
        Reply::own(response, Uncached::Method)
    }

    fn allows(&self, client: &Client) -> bool {
        let (settings, headers) = (self.settings.load(), &client.parts.headers);
        let visitor = settings.visitor_behind(client.address, headers);
        (settings.purgers.iter()).any(|network| network.contains(&visitor))
            // Any page can use a browser at an allowed address, but only with this field.
            && !headers.contains_key(ORIGIN)
            // A proxy that is not trusted would lend its own address to all its clients.
            && (settings.trusts(client.address) || !was_forwarded(headers))
    }

    /// What the target of a `PURGE` names: a prefix if it ends in `*` or `.*`, or else a URL.
    fn of_target(&self, client: &Client) -> Vec<Invalidation> {
        // Not from the key, whose query rules may have dropped or moved the star.
        let target = client.parts.uri.path_and_query();
        let target = target.map_or(client.key.target(), |target| target.as_str());
        let prefix = (target.strip_suffix(".*")).or_else(|| target.strip_suffix('*'));
        let asked = (self.settings.load()).with_target(&client.key, prefix.unwrap_or(target));
        match (asked, prefix) {
            (Some(asked), Some(_)) => self.of_prefix(&asked),
            (Some(asked), None) => self.of_url(&asked),
            (None, _) => self.of_url(&client.key),
        }
    }
}
