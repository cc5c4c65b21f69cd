//! Purges and writes: which invalidations each makes. The cluster delivers them.

mod request;
mod tag_pattern;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use http::header::{ORIGIN, RETRY_AFTER};
use http::{HeaderMap, HeaderValue, StatusCode};

use self::request::Named;
pub(super) use self::request::is_purge;
use super::client::Client;
use super::forwarding::was_forwarded;
use super::reply::Reply;
use crate::clock;
use crate::cluster::{Cluster, Purged};
use crate::message::{Failure, LiveSettings, Uncached, own_response};
use crate::metrics::{Each, Histogram, IntCounter, LATENCY_BUCKETS, Registry};
use crate::semantics::{self, Key};
use crate::store::Head;
use crate::store::invalidation::{Invalidation, InvalidationKind, Invalidations, Pattern};
use crate::text::printable;

/// A write that names more paths than this invalidates its whole host.
const MOST_PATHS: usize = 64;

/// Why a purge was not made.
struct Refusal(StatusCode, String);

impl From<String> for Refusal {
    fn from(reason: String) -> Self {
        Self(StatusCode::BAD_REQUEST, reason)
    }
}

pub(crate) struct Purger {
    settings: Arc<LiveSettings>,
    cluster: Arc<Cluster>,
    invalidations: Arc<Invalidations>,
    /// Whether this node has served a response with tags in a plug-in's field.
    has_seen_plug_in_tags: AtomicBool,
    confirmed: Each<InvalidationKind, IntCounter>,
    unconfirmed: Each<InvalidationKind, IntCounter>,
    duration: Histogram,
}

impl Purger {
    pub fn new(
        settings: Arc<LiveSettings>,
        cluster: Arc<Cluster>,
        invalidations: Arc<Invalidations>,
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
            invalidations,
            has_seen_plug_in_tags: AtomicBool::new(false),
            confirmed: Each::new(|kind| purges.with_label_values(&[kind, "confirmed"])),
            unconfirmed: Each::new(|kind| purges.with_label_values(&[kind, "unconfirmed"])),
            duration: registry.histogram(
                "purge_duration_seconds",
                "Time until every member confirmed a purge, or was given up on.",
                LATENCY_BUCKETS,
            ),
        })
    }

    /// From the first such response on, a purge of any tag may be meant for a plug-in's field.
    pub(super) fn note_tags(&self, head: &Head) {
        if head.fields.has_plug_in_tags() && !self.has_seen_plug_in_tags.load(Ordering::Relaxed) {
            self.has_seen_plug_in_tags.store(true, Ordering::Relaxed);
        }
    }

    /// What purges a tag, in whichever field it is.
    pub fn of_tag(&self, name: &str) -> Vec<Invalidation> {
        let may_be_unknown = self.has_seen_plug_in_tags.load(Ordering::Relaxed);
        let unknown = may_be_unknown.then(Invalidation::unknown_tags);
        unknown
            .into_iter()
            .chain([Invalidation::tag(name)])
            .collect()
    }

    /// Purges the whole cluster of what is `named`: at least one invalidation. It counts as a purge
    /// of the first one's kind.
    pub async fn purge(&self, named: Vec<Invalidation>, soft: bool) -> Purged {
        let began = clock::now();
        let mut named = (named.into_iter()).map(|one| if soft { one.soft() } else { one });
        let first = named.next().expect("a purge names something");
        // Whoever confirms an invalidation has the earlier ones too.
        for other in named.filter(|other| !first.includes(other)) {
            self.cluster.invalidate(other);
        }
        let kind = first.kind();
        let purged = self.cluster.purge(first).await;
        match purged.unconfirmed.is_empty() {
            true => self.confirmed[kind].inc(),
            false => self.unconfirmed[kind].inc(),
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
    pub(super) fn after_write(&self, client: &Client, status: StatusCode, response: &HeaderMap) {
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
        let mut paths = semantics::invalidated_paths(&client.parts.headers, response);
        if paths.len() > MOST_PATHS {
            paths = vec!["/*"];
        }
        for path in paths {
            let prefix = path.strip_suffix('*');
            let mut named = match (settings.with_target(key, prefix.unwrap_or(path)), prefix) {
                (Some(asked), Some(_)) => self.of_prefix(&asked),
                (Some(asked), None) => self.of_url(&asked),
                (None, _) => continue,
            };
            named.dedup();
            named.into_iter().for_each(|it| self.cluster.invalidate(it));
        }
        // What was created is often read next, and a late invalidation would remove that fresh copy.
        if status == StatusCode::CREATED {
            self.cluster.hurry_invalidations(clock::now());
        }
    }

    /// Answers `PURGE`, `BAN` and `PURGEKEYS`.
    pub(super) async fn answer(&self, client: &Client) -> Reply {
        if !self.allows(client) {
            return Reply::failed(Failure::PurgeForbidden);
        }
        let headers = &client.parts.headers;
        let says = |name| headers.get(name).is_some_and(|value| value == "1");
        let soft = says("soft-purge") || says("fastly-soft-purge");
        // Not from the key, whose query rules may have dropped or moved a part of it.
        let target = client.parts.uri.path_and_query();
        let target = target.map_or(client.key.target(), |target| target.as_str());
        let named = match request::read(&client.parts.method, target, headers) {
            Ok(named) => named,
            Err(reason) => return refuse(client, reason.into()),
        };
        let Purged {
            confirmed,
            unconfirmed,
        } = match self.of_all(&client.key, &named) {
            Ok(invalidations) => self.purge(invalidations, soft).await,
            Err(refusal) => return refuse(client, refusal),
        };
        let status = match unconfirmed.is_empty() {
            true => StatusCode::OK,
            false => StatusCode::ACCEPTED,
        };
        let mut json = serde_json::json!({"confirmed": confirmed, "unconfirmed": unconfirmed});
        if named.iter().any(Named::is_on_own_host) {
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

    /// What purges all that a request for `key` has `named`.
    fn of_all(&self, key: &Key, named: &[Named]) -> Result<Vec<Invalidation>, Refusal> {
        let settings = self.settings.load();
        let asked = |target| settings.with_target(key, target);
        let mut all = Vec::new();
        for one in named {
            match one {
                Named::Url(target) => {
                    all.extend(self.of_url(asked(target).as_ref().unwrap_or(key)))
                }
                Named::Prefix(start) => match asked(start) {
                    Some(asked) => all.extend(self.of_prefix(&asked)),
                    None => return Err(format!("{start:?} begins no URL").into()),
                },
                Named::Pattern { host, target } => {
                    all.insert(0, self.of_pattern(key, host.as_deref(), target)?);
                }
                Named::Tag(name) => all.extend(self.of_tag(name)),
                Named::PlugInTag { name, soft: false } => all.push(Invalidation::tag(name)),
                Named::PlugInTag { name, soft: true } => all.push(Invalidation::tag(name).soft()),
                Named::All => all.push(Invalidation::all()),
            }
        }
        let softness = named.iter().filter_map(|one| match one {
            Named::PlugInTag { soft, .. } => Some(*soft),
            _ => None,
        });
        match softness.min() {
            Some(true) => all.push(Invalidation::unknown_tags().soft()),
            Some(false) => all.push(Invalidation::unknown_tags()),
            None => {}
        }
        Ok(all)
    }

    fn of_pattern(
        &self,
        key: &Key,
        host: Option<&str>,
        target: &str,
    ) -> Result<Invalidation, Refusal> {
        let own = key.authority();
        let (pattern, prefix) = match host {
            Some(host) => (Pattern::new(host, target)?, String::new()),
            None => {
                let host = format!("^{}$", regex::escape(own));
                (Pattern::new(&host, target)?, format!("{own}/"))
            }
        };
        if !self.invalidations.has_room_for(&pattern) {
            let reason = "too many other patterns are still being applied";
            return Err(Refusal(StatusCode::TOO_MANY_REQUESTS, reason.into()));
        }
        Ok(Invalidation::pattern(&pattern, &prefix))
    }
}

/// Plug-ins seldom show a response, so the reason is logged too.
fn refuse(client: &Client, Refusal(status, reason): Refusal) -> Reply {
    let (method, from, reason) = (&client.parts.method, client.address, printable(&reason));
    let url = printable(client.key.as_str());
    tracing::warn!("refused {method} {url} from {from}: {reason}");
    let text = format!("{status}: Nothing was purged: {reason}.\n");
    let mut response = own_response(status, "text/plain; charset=utf-8", text);
    if status == StatusCode::TOO_MANY_REQUESTS {
        (response.headers_mut()).insert(RETRY_AFTER, HeaderValue::from_static("1"));
    }
    Reply::own(response, Uncached::Method)
}
