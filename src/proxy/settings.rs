//! What a reload can change. A request reads it once, and keeps its site to the end.

use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;
use xxhash_rust::xxh3::xxh3_64;

use crate::config::{Config, Named};
use crate::origin::{self, Origin};
use crate::semantics::{Key, Policy};

pub(super) struct Settings {
    pub site: Arc<Site>,
    pub trusted_proxies: Vec<IpNet>,
    pub purgers: Vec<IpNet>,
    /// A live peer answers within its origin timeouts. This ends the wait if it does not.
    pub peer_patience: Duration,
}

pub(super) struct Site {
    pub origin: Arc<Origin>,
    pub policy: Policy,
    /// Of what decides keys and the contents of copies. Peers whose digests differ share nothing.
    pub digest: u64,
}

impl Settings {
    pub fn new(config: &Config, instruments: &Arc<origin::Instruments>) -> Self {
        let Config {
            cache, timeouts, ..
        } = config;
        let site = Site {
            origin: Arc::new(Origin::new(config, Arc::clone(instruments))),
            policy: Policy {
                set_cookie: cache.set_cookie,
                client_reload: cache.client_reload,
                heuristic_max: cache.heuristic_max,
                heuristic_with_cookie: cache.heuristic_with_cookie,
                stale_if_error: cache.stale_if_error,
            },
            digest: digest(config),
        };
        Self {
            site: Arc::new(site),
            trusted_proxies: config.trusted_proxies.clone(),
            purgers: config.purge.allow.clone(),
            peer_patience: (timeouts.connect + timeouts.first_byte + config.cluster.peer_timeout)
                .saturating_mul(4),
        }
    }

    pub fn site_of(&self, _key: &Key) -> Option<&Arc<Site>> {
        Some(&self.site)
    }

    pub fn origins(&self) -> impl Iterator<Item = &Arc<Origin>> {
        std::iter::once(&self.site.origin)
    }
}

/// Part of the peer protocol: a setting added later may enter only when it is not at its default.
fn digest(config: &Config) -> u64 {
    let cache = &config.cache;
    let set_cookie = cache.set_cookie.name();
    let text = format!(
        "{} {set_cookie} {} {} {}",
        config.origin.authority.as_str().to_ascii_lowercase(),
        cache.heuristic_max.as_millis(),
        cache.heuristic_with_cookie,
        cache.stale_if_error.as_millis(),
    );
    xxh3_64(text.as_bytes())
}
