//! Taking new settings while serving: validate, then swap.

use std::sync::Arc;

use prometheus::IntGauge;
use tokio::sync::Mutex;

use crate::access_log::AccessLog;
use crate::config::{Config, ConfigError};
use crate::message::LiveSettings;
use crate::metrics::{IntCounter, Registry};
use crate::server::Tls;

pub(crate) struct Reloader {
    /// The settings that the node started with. The lock lets one reload run at a time.
    started_with: Arc<Mutex<Config>>,
    settings: Arc<LiveSettings>,
    access_log: Option<Arc<AccessLog>>,
    tls: Option<Arc<Tls>>,
    applied: IntCounter,
    refused: IntCounter,
    is_stale: IntGauge,
}

impl Reloader {
    pub fn new(
        config: &Config,
        settings: Arc<LiveSettings>,
        access_log: Option<Arc<AccessLog>>,
        tls: Option<Arc<Tls>>,
        registry: &Registry,
    ) -> Arc<Self> {
        let reloads = registry.counters("reloads_total", "Reloads of the settings.", &["result"]);
        Arc::new(Self {
            started_with: Arc::new(Mutex::new(config.clone())),
            settings,
            access_log,
            tls,
            applied: reloads.with_label_values(&["applied"]),
            refused: reloads.with_label_values(&["refused"]),
            is_stale: registry.gauge("last_reload_failed", "1 if the last reload was refused."),
        })
    }

    /// Returns the changed settings that need a restart.
    pub async fn reload(self: &Arc<Self>) -> Result<Vec<String>, ConfigError> {
        // Whatever the file says: a rotated log or certificate must not wait for a typo to be mended.
        if let Some(log) = &self.access_log {
            log.reopen();
        }
        // Reloads wait here, and a turn outlasts its caller, so a hung file takes one thread.
        let started_with = Arc::clone(&self.started_with).lock_owned().await;
        let reloader = Arc::clone(self);
        let reload = tokio::spawn(async move {
            if let Some(tls) = &reloader.tls {
                Arc::clone(tls).reload().await;
            }
            tokio::task::spawn_blocking(move || reloader.read_and_apply(&started_with)).await
        });
        reload.await.flatten().expect("a reload does not panic")
    }

    fn read_and_apply(&self, started_with: &Config) -> Result<Vec<String>, ConfigError> {
        let read = started_with.read_again();
        self.is_stale.set(read.is_err().into());
        let config = read.inspect_err(|error| {
            self.refused.inc();
            tracing::error!("the reload failed, and the old settings stay: {error}");
        })?;
        self.settings.apply(&config);
        self.applied.inc();
        tracing::info!("reloaded the settings");
        let unapplied = started_with.needs_restart_for(&config);
        if !unapplied.is_empty() {
            tracing::warn!("these changes need a restart: {}", unapplied.join(", "));
        }
        Ok(unapplied)
    }
}
