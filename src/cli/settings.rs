//! The flags that `serve` and `check` share.

use std::path::PathBuf;

use anyhow::{Context, Result};

use crate::{Config, ConfigBuilder};

/// Values stay text here, so that they are checked exactly as those of a file are.
#[derive(clap::Args)]
#[command(after_help = "\
Flags win over the environment (TREERING_ROUTING_THRESHOLD for routing.threshold), and that over the file.
Secrets come from TREERING_CLUSTER_SECRET and TREERING_ADMIN_TOKEN.")]
pub(super) struct Settings {
    /// A TOML file of settings
    #[arg(short, long, value_name = "FILE", env = "TREERING_CONFIG")]
    pub config: Option<PathBuf>,
    /// The server to cache, such as `http://127.0.0.1:3000`
    #[arg(long, value_name = "URL")]
    origin: Option<String>,
    /// Where clients connect [default: 127.0.0.1:8080]
    #[arg(long, value_name = "ADDR")]
    listen: Option<String>,
    /// Where metrics and the admin API are served [default: 127.0.0.1:9080]
    #[arg(long, value_name = "ADDR")]
    admin: Option<String>,
    /// This node's identity; keep it across restarts [default: host name and cluster port]
    #[arg(long)]
    name: Option<String>,
    /// Where peers connect, by TCP and UDP; without it the node runs alone
    #[arg(long, value_name = "ADDR")]
    cluster_listen: Option<String>,
    /// The cluster address that peers are told, where it differs
    #[arg(long, value_name = "ADDR")]
    advertise: Option<String>,
    /// The cluster port of any member; may be repeated
    #[arg(long, value_name = "HOST:PORT")]
    join: Vec<String>,
    /// Any setting, such as routing.threshold=4; may be repeated
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
}

impl Settings {
    pub(super) fn sources(&self) -> Result<ConfigBuilder> {
        let mut sources = Config::builder().env();
        if let Some(path) = &self.config {
            sources = sources.file(path);
        }
        for pair in &self.set {
            let (key, value) = pair
                .split_once('=')
                .context("--set takes KEY=VALUE, such as `--set routing.threshold=4`")?;
            sources = sources.set(key.trim(), value);
        }
        let join = (!self.join.is_empty()).then(|| self.join.join(","));
        for (key, value) in [
            ("origin", &self.origin),
            ("listen", &self.listen),
            ("admin.listen", &self.admin),
            ("node.name", &self.name),
            ("cluster.listen", &self.cluster_listen),
            ("cluster.advertise", &self.advertise),
            ("cluster.join", &join),
        ] {
            if let Some(value) = value {
                sources = sources.set(key, value);
            }
        }
        Ok(sources)
    }
}
