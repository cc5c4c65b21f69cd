//! SIGHUP reloads the settings: in this process, and in the one that replaces it.

use std::convert::Infallible;
use std::sync::Arc;

use rustix::process::{Pid, Signal, kill_process};
use tokio::signal::unix;

use crate::reload::Reloader;

/// Reloads in the background, since a file may hang and other signals must not wait for it.
pub(super) async fn reload_on(mut hangups: unix::Signal, reloader: Arc<Reloader>) {
    while hangups.recv().await.is_some() {
        tracing::info!("SIGHUP: reloading");
        let reloader = Arc::clone(&reloader);
        // It logs the outcome.
        tokio::spawn(async move { reloader.reload().await });
    }
}

/// `hangups` must date from before the successor read its settings.
pub(super) async fn pass_on(mut hangups: unix::Signal, successor: Option<u32>) -> Infallible {
    let successor = successor.and_then(|id| Pid::from_raw(id.try_into().ok()?));
    while hangups.recv().await.is_some() {
        if let Some(Err(error)) = successor.map(|id| kill_process(id, Signal::HUP)) {
            tracing::warn!(%error, "cannot pass SIGHUP on to the new process");
        }
    }
    std::future::pending().await
}
