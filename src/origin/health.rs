//! Active health checks.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::SystemTime;

use futures_util::future::join_all;
use http::Request;
use http::header::{HOST, USER_AGENT};
use http::uri::PathAndQuery;
use prometheus::IntGauge;

use super::bucket;
use super::dial::Dialer;
use super::socket::Address;
use crate::body::Body;
use crate::metrics::Counted;

/// Requests `path` from each address periodically. It never returns.
pub(super) async fn watch(dialer: Arc<Dialer>, path: PathAndQuery, unhealthy: IntGauge) {
    let (dialer, config) = (&*dialer, &dialer.config);
    let mut failing = HashMap::new();
    loop {
        let addresses = dialer
            .addresses
            .resolve(config.connect)
            .await
            .unwrap_or_default();
        let checks: Vec<_> = addresses
            .iter()
            .map(|address| check(dialer, address.clone(), &path))
            .collect();
        let results = join_all(checks).await;
        failing.retain(|address, _| addresses.contains(address));
        for (address, result) in addresses.into_iter().zip(results) {
            dialer.addresses.note_check(&address, result.is_ok());
            match result {
                Ok(()) => {
                    if failing.remove(&address).is_some() {
                        tracing::info!("origin {config} at {address} is healthy again");
                    }
                }
                Err(cause) => {
                    if failing
                        .insert(address.clone(), Counted::new(&unhealthy))
                        .is_none()
                    {
                        tracing::warn!(
                            "origin {config} at {address} fails its health check: {cause}"
                        );
                    }
                }
            }
        }
        tokio::time::sleep(config.health_interval).await;
    }
}

async fn check(dialer: &Dialer, address: Address, path: &PathAndQuery) -> anyhow::Result<()> {
    let exchange = async {
        let request = Request::get(path.as_str())
            .header(HOST, dialer.config.authority.as_str())
            .header(USER_AGENT, "treering-health")
            .body(Body::empty())?;
        let request = bucket::sign(&dialer.config, request, SystemTime::now);
        let mut connection = dialer.connect_to(address, dialer.config.protocol).await?;
        let status = connection.send(request).await?.status();
        // A bucket redirects only if the region is wrong.
        anyhow::ensure!(
            status.is_success() || (status.is_redirection() && dialer.config.bucket.is_none()),
            "it answered {status}"
        );
        Ok(())
    };
    tokio::time::timeout(dialer.config.connect, exchange).await?
}
