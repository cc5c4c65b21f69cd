//! What a reload can change. A request finds its site once, and keeps it to the end.

use std::sync::Arc;
use std::time::Duration;

use http::uri::Authority;
use ipnet::IpNet;
use xxhash_rust::xxh3::xxh3_64;

use super::Proxy;
use crate::config::{self, Config};
use crate::metrics::Label;
use crate::origin::{self, Origin};
use crate::semantics::{Key, Policy};
use crate::site::{Matched, Path, Rules, Table};
use crate::store::Shares;

pub(super) struct Settings {
    sites: Table<Arc<Site>>,
    /// Replaces a `Host` that names a node. If no site is for every host, none has this one.
    pub stand_in: Authority,
    /// Each once, though sites may share one.
    origins: Vec<Arc<Origin>>,
    pub trusted_proxies: Vec<IpNet>,
    pub purgers: Vec<IpNet>,
    pub title_case: bool,
    /// A live peer answers within its origin timeouts. This ends the wait if it does not.
    pub peer_patience: Duration,
}

pub(super) struct Site {
    pub name: String,
    pub origin: Arc<Origin>,
    pub policy: Policy,
    pub rules: Rules,
    /// Of what decides keys and the contents of copies. Peers whose digests differ share nothing.
    pub digest: u64,
}

/// A URL's site and rules, and the key that they give it.
pub(super) struct Located {
    pub key: Key,
    pub site: Arc<Site>,
    pub rules: Matched,
    /// Its path can be read as another site's, so it is not cached.
    pub contested: bool,
}

impl Settings {
    /// Those of the `old` origins whose settings are unchanged stay, with their connections.
    pub fn new(config: &Config, old: &[Arc<Origin>], instruments: &Arc<origin::Metrics>) -> Self {
        let (mut sites, mut origins) = (Table::new(), Vec::<Arc<Origin>>::new());
        let shares = Shares::of(config.memory.limit);
        let buffers = origin::Buffers {
            http1: shares.read_buffer,
            http2: shares.stream_window,
        };
        let mut slowest = Duration::ZERO;
        for given in &config.sites {
            let known = old
                .iter()
                .chain(&origins)
                .find(|one| *one.config() == given.origin);
            let fresh = || Arc::new(Origin::new(&given.origin, buffers, Arc::clone(instruments)));
            let origin = known.cloned().unwrap_or_else(fresh);
            if !origins.iter().any(|other| Arc::ptr_eq(other, &origin)) {
                origins.push(Arc::clone(&origin));
            }
            slowest = slowest.max(given.origin.connect + given.origin.first_byte);
            let site = Arc::new(Site {
                name: given.name(),
                origin,
                policy: given.policy.clone(),
                rules: given.rules.clone(),
                digest: digest(given),
            });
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
            origins,
            trusted_proxies: config.trusted_proxies.clone(),
            title_case: config.http1.title_case,
            purgers: config.purge.allow.clone(),
            peer_patience: (slowest + config.cluster.peer_timeout).saturating_mul(4),
        }
    }

    /// Edges and peers both go by the key alone, so they cannot differ over its site.
    pub fn site_of(&self, key: &Key) -> Option<&Arc<Site>> {
        Some(
            self.sites
                .find(key.authority(), &Path::of(key.target()))?
                .site,
        )
    }

    /// `key` is that of the URL as it was asked for.
    pub fn locate(&self, key: Key) -> Option<Located> {
        let (authority, target) = (key.authority(), key.target());
        let path = Path::of(target);
        let found = self.sites.find(authority, &path)?;
        let rules = found.site.rules.matching(&path);
        let key = match found.site.rules.rewrite(rules, target) {
            None => key,
            Some(target) => Key::new(
                key.is_https(),
                Some(authority.as_bytes()),
                &target,
                &self.stand_in,
            )
            .ok()?,
        };
        Some(Located {
            key,
            site: Arc::clone(found.site),
            rules,
            contested: found.contested,
        })
    }

    pub fn origins(&self) -> impl Iterator<Item = &Arc<Origin>> {
        self.origins.iter()
    }
}

impl Proxy {
    /// Requests under way end on the old settings. The caller makes one call at a time.
    pub fn apply(&self, config: &Config) {
        let new = Settings::new(
            config,
            &self.settings.load().origins,
            &self.origin_instruments,
        );
        self.settings.store(Arc::new(new));
    }

    /// The key of `url` before any rule, or why it has none.
    pub fn key_as_asked(&self, url: &str) -> Result<Key, String> {
        Key::from_url(url, &self.settings.load().stand_in).map_err(|cause| cause.to_string())
    }

    /// The key that a request for `asked` is stored under, if a site has it.
    pub fn stored_key(&self, asked: Key) -> Option<Key> {
        Some(self.settings.load().locate(asked)?.key)
    }

    pub fn has_a_site_at(&self, authority: &str) -> bool {
        self.settings.load().sites.knows(authority)
    }

    /// A prefix of the keys of all URLs that start with `asked`. Query rules may drop or move a
    /// parameter, so where one applies the prefix ends with the path.
    pub fn stored_prefix<'a>(&self, asked: &'a Key) -> &'a str {
        let prefix = asked.schemeless();
        let located = self.settings.load().locate(asked.clone());
        match located.is_some_and(|url| url.site.rules.rewrites_queries(url.rules)) {
            true => prefix.split_once('?').map_or(prefix, |(path, _)| path),
            false => prefix,
        }
    }
}

/// Part of the peer protocol: a setting added later may enter only when it is not at its default.
fn digest(site: &config::Site) -> u64 {
    let policy = &site.policy;
    let mut text = format!(
        "{} {} {} {} {}",
        site.origin.authority.as_str().to_ascii_lowercase(),
        policy.set_cookie.as_str(),
        policy.heuristic_max.as_millis(),
        policy.heuristic_with_cookie,
        policy.stale_if_error.as_millis(),
    );
    text.extend(site.origin.tls_name.as_ref().map(|_| " https"));
    text.extend(
        site.rules
            .0
            .iter()
            .map(|rule| format!(" {:x}", rule.digest)),
    );
    xxh3_64(text.as_bytes())
}
