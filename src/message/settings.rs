//! What a reload can change. A request finds its site once, and keeps it to the end.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use arc_swap::{ArcSwap, Guard};
use http::uri::Authority;
use http::{HeaderMap, HeaderValue};
use ipnet::IpNet;

use super::forwarding::{OwnFields, X_FORWARDED_FOR, elements};
use super::stamps::Stamps;
use super::{CacheRequest, Located, Site};
use crate::budget::MemoryBudget;
use crate::config::Config;
use crate::metrics::Registry;
use crate::origin::{self, Origin};
use crate::per_thread::{Local, Recent};
use crate::semantics::{CDN_LOOP, Key};
use crate::site::{Answer, Table, Target, Visit};
use crate::store::Stored;

/// The present settings, which a reload replaces whole.
pub(crate) struct LiveSettings {
    current: ArcSwap<Settings>,
    origin_metrics: Arc<origin::Metrics>,
    budget: MemoryBudget,
}

impl LiveSettings {
    pub fn new(
        config: &Config,
        loop_id: &str,
        budget: MemoryBudget,
        registry: &Registry,
    ) -> Arc<Self> {
        let origin_metrics = Arc::new(origin::Metrics::new(registry));
        let loop_id = HeaderValue::from_str(loop_id).expect("it is a token");
        let settings = Settings::new(config, loop_id, None, &origin_metrics, &budget);
        Arc::new(Self {
            current: ArcSwap::from_pointee(settings),
            origin_metrics,
            budget,
        })
    }

    pub fn load(&self) -> Guard<Arc<Settings>> {
        self.current.load()
    }

    /// Requests under way end on the old settings. The caller makes one call at a time.
    pub fn apply(&self, config: &Config) {
        let old = self.load();
        let new = Settings::new(
            config,
            old.loop_id.clone(),
            Some(&old),
            &self.origin_metrics,
            &self.budget,
        );
        self.current.store(Arc::new(new));
    }

    /// Requests sent to any origin since the node started.
    pub fn origin_requests(&self) -> u64 {
        self.origin_metrics.requests.get()
    }
}

pub(crate) struct Settings {
    sites: Table<Arc<Site>>,
    by_name: HashMap<String, Arc<Site>>,
    busiest: Recent<Local<Site>>,
    /// Replaces a `Host` that names a node. If no site is for every host, none has this one.
    pub stand_in: Authority,
    /// Each once, though sites may share one.
    origins: Vec<Arc<Origin>>,
    pub trusted_proxies: Vec<IpNet>,
    pub purgers: Vec<IpNet>,
    pub title_case: bool,
    /// What the cluster adds to `CDN-Loop`.
    pub loop_id: HeaderValue,
    /// A live peer answers within its origin timeouts. This ends the wait if it does not.
    pub peer_response_timeout: Duration,
}

impl Settings {
    /// Those of the `old` origins whose settings are unchanged stay, with their connections.
    fn new(
        config: &Config,
        loop_id: HeaderValue,
        old: Option<&Self>,
        metrics: &Arc<origin::Metrics>,
        budget: &MemoryBudget,
    ) -> Self {
        let (mut sites, mut origins) = (Table::new(), HashMap::new());
        let old_origins = old.iter().flat_map(|old| &old.origins);
        let old_origins: HashMap<_, _> = old_origins.map(|it| (it.config(), it)).collect();
        let mut by_name = HashMap::new();
        let mut slowest = Duration::ZERO;
        for given in &config.sites {
            let origin = origins.entry(&given.origin).or_insert_with(|| {
                let fresh = || {
                    Arc::new(Origin::new(
                        &given.origin,
                        budget.clone(),
                        Arc::clone(metrics),
                    ))
                };
                old_origins
                    .get(&given.origin)
                    .copied()
                    .map_or_else(fresh, Arc::clone)
            });
            slowest = slowest.max(given.origin.connect + given.origin.first_byte);
            let name = given.name();
            let before = old.and_then(|old| old.by_name.get(&name));
            let site = Arc::new(Site {
                name: name.clone(),
                origin: Arc::clone(origin),
                policy: given.policy.clone(),
                rules: given.rules.clone(),
                error_pages: given.error_pages.clone(),
                filters: Arc::clone(&given.filters),
                stamps: Stamps::new(given, before.map(|site| &site.stamps)),
            });
            by_name.insert(name, Arc::clone(&site));
            for hosts in &given.hosts {
                sites.insert(hosts, &given.prefix, Arc::clone(&site));
            }
        }
        let stand_in = sites
            .fallback()
            .map(|site| site.origin.config().authority.clone());
        Self {
            stand_in: stand_in.unwrap_or(Authority::from_static("invalid")),
            sites,
            by_name,
            busiest: Recent::default(),
            origins: origins.into_values().collect(),
            loop_id,
            trusted_proxies: config.trusted_proxies.clone(),
            title_case: config.http1.title_case,
            purgers: config.purge.allow.clone(),
            peer_response_timeout: (slowest + config.cluster.peer_timeout).saturating_mul(4),
        }
    }

    /// Edges and peers both go by the key alone, so they cannot differ over its site.
    pub fn site_of(&self, key: &Key) -> Option<&Arc<Site>> {
        Some(
            self.sites
                .find(key.authority(), &Target::of(key.target()))?
                .site,
        )
    }

    /// `key` is that of the URL as it was asked for.
    pub fn locate(&self, key: Key) -> Option<Located> {
        let (authority, target) = key.parts();
        let asked = Target::of(target);
        let found = self.sites.find(authority, &asked)?;
        let (all, local) = (&found.site.rules, || Local::new(found.site));
        let site = self.busiest.read(found.site, local, Local::clone);
        let site = site.unwrap_or_else(local);
        let (rules, mut contested) = (all.matching(&asked), found.contested);
        let sent = all.sent_target(rules, target);
        let whole = sent.as_deref().unwrap_or(target);
        let for_key = all.key_target(rules, whole);
        let hidden = for_key.is_some().then(|| whole.into());
        let key = match for_key.or(sent) {
            None => key,
            Some(target) => {
                // Peers see only the key, so a rule on a parameter that it lacks could not hold.
                let by_key = all.matching(&Target::of(&target));
                contested |= !all.effects(rules).eq(all.effects(by_key));
                self.with_target(&key, &target)?
            }
        };
        Some(Located {
            key,
            sent: hidden,
            site,
            rules,
            contested,
        })
    }

    /// What the filters say to a request for `url`, whose target was `asked`.
    pub fn answer(&self, url: &Located, asked: &Target<'_>, visit: &Visit<'_>) -> Option<Answer> {
        let answer = |site: &Site| site.filters.answer(asked, visit);
        // Another spelling must not get past a site's denials by leading to its neighbour.
        let denies = |site: &Arc<Site>| answer(site) == Some(Answer::Deny);
        if url.contested
            && self
                .sites
                .contenders(url.key.authority(), asked)
                .any(denies)
        {
            return Some(Answer::Deny);
        }
        if url.site.filters.is_empty() {
            return None;
        }
        // Nor must a folder's URL get past a denial of its index page.
        let indexed = url.site.rules.with_index(url.rules, asked);
        let of_index = indexed.and_then(|it| url.site.filters.answer(&Target::of(&it), visit));
        (of_index.filter(|it| *it == Answer::Deny)).or_else(|| answer(&url.site))
    }

    /// `None` if no site of this node has `key`.
    pub fn request(&self, key: Key, headers: HeaderMap) -> Option<CacheRequest> {
        Some(CacheRequest::new(self.site_of(&key)?, key, headers))
    }

    /// A request that `copy` answers. `None` if the settings that shaped it have changed.
    pub fn request_for(&self, key: Key, copy: &Stored) -> Option<CacheRequest> {
        let request = self.request(key, copy.head.variant.request_fields());
        request.filter(|request| request.stamp().url.shape == copy.stamp.url.shape)
    }

    /// Adds this cache's own fields to a request that it makes of its own accord.
    pub fn describe_own_request(&self, key: &Key, fields: &mut HeaderMap) {
        // RFC 7239 section 6.2.
        OwnFields::new(fields).describe_key(key, ["", "unknown", ""]);
        fields.append(CDN_LOOP, self.loop_id.clone());
    }

    /// The key of another `target` on the host of `key`, before any rule.
    pub fn with_target(&self, key: &Key, target: &str) -> Option<Key> {
        let host = Some(key.authority().as_bytes());
        Key::new(key.is_https(), host, target, &self.stand_in).ok()
    }

    pub fn origins(&self) -> impl Iterator<Item = &Arc<Origin>> {
        self.origins.iter()
    }

    pub fn trusts(&self, address: IpAddr) -> bool {
        (self.trusted_proxies.iter()).any(|network| network.contains(&address))
    }

    /// The visitor's address: the last one before the trusted proxies.
    pub fn visitor_behind(&self, address: IpAddr, headers: &HeaderMap) -> IpAddr {
        let mut visitor = address;
        for hop in elements(headers, X_FORWARDED_FOR).rev() {
            if !self.trusts(visitor) {
                break;
            }
            let with_port = || hop.parse().map(|socket: SocketAddr| socket.ip());
            // What cannot be read is nobody's address, least of all the proxy's.
            visitor = hop
                .parse()
                .or_else(|_| with_port())
                .unwrap_or(IpAddr::from([0; 4]));
        }
        visitor.to_canonical()
    }

    /// The key of `url` before any rule, or why it has none.
    pub fn key_as_asked(&self, url: &str) -> Result<Key, String> {
        Key::from_url(url, &self.stand_in).map_err(|cause| cause.to_string())
    }

    /// The key that a request for `asked` is stored under, if a site has it.
    pub fn stored_key(&self, asked: Key) -> Option<Key> {
        Some(self.locate(asked)?.key)
    }

    pub fn has_a_site_at(&self, authority: &str) -> bool {
        self.sites.knows(authority)
    }

    /// A prefix of the keys of all URLs that start with `asked`. Query rules may drop or move a
    /// parameter, so where one applies the prefix ends with the path.
    pub fn stored_prefix<'a>(&self, asked: &'a Key) -> &'a str {
        let prefix = asked.schemeless();
        let located = self.locate(asked.clone());
        match located.is_some_and(|url| url.site.rules.rewrites_queries(url.rules)) {
            true => prefix.split_once('?').map_or(prefix, |(path, _)| path),
            false => prefix,
        }
    }
}
