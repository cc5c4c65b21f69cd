//! Which settings a running node can reload.

use super::{Config, ConfigError, Secret};

const RELOADED: &[&str] = &[
    "cache.client_reload",
    "cache.heuristic_max",
    "cache.heuristic_with_cookie",
    "cache.obey",
    "cache.set_cookie",
    "cache.stale_if_error",
    "error_pages.intercept",
    "error_pages.path",
    "health.interval",
    "health.path",
    "http1.title_case",
    "limits.origin_fetches",
    "limits.origin_passes",
    "limits.origin_queue",
    "origin",
    "origin_addresses",
    "origin_ca",
    "origin_protocol",
    "origin_s3_keys",
    "origin_s3_region",
    "purge.allow",
    "rule",
    "site",
    "timeouts.connect",
    "timeouts.first_byte",
    "timeouts.silence",
    "trusted_proxies",
];

impl Config {
    /// Reads the same file, variables and flags once more.
    pub(crate) fn read_again(&self) -> Result<Self, ConfigError> {
        self.sources.build()
    }

    /// The settings in which `new` differs, and which only a restart applies.
    pub(crate) fn needs_restart_for(&self, new: &Self) -> Vec<String> {
        let changed = self
            .spellings
            .iter()
            .filter(|(key, old)| new.spellings.get(*key) != Some(old));
        let mut keys: Vec<_> = changed.map(|(key, _)| *key).collect();
        let secrets = self.secrets().into_iter().zip(new.secrets());
        keys.extend(
            secrets
                .filter(|(old, new)| old != new)
                .map(|((key, _), _)| key),
        );
        keys.extend((self.latency.classes != new.latency.classes).then_some("latency_class"));
        keys.retain(|key| !RELOADED.contains(key));
        keys.sort_unstable();
        keys.dedup();
        keys.into_iter().map(str::to_owned).collect()
    }

    fn secrets(&self) -> [(&'static str, Option<&str>); 3] {
        fn text(secret: Option<&Secret>) -> Option<&str> {
            secret.map(|secret| secret.0.as_str())
        }
        [
            ("admin.token_file", text(self.admin.token.as_ref())),
            ("cluster.secret_file", text(self.cluster.secret.as_ref())),
            (
                "cluster.previous_secret_file",
                text(self.cluster.previous_secret.as_ref()),
            ),
        ]
    }
}
