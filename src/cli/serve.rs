//! `treering serve`: one node, until a signal stops it.

use std::process::ExitCode;

use anyhow::{Context, Result, bail};
use rustix::process::Signal;
use sd_notify::NotifyState;
use tokio::signal::unix::{SignalKind, signal};
use tracing::level_filters::LevelFilter;

use super::process::{self, Stop};
use super::settings::Settings;
use crate::node::Sockets;
use crate::{Config, Node};

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    settings: Settings,
}

pub(super) fn run(Args { settings }: Args) -> Result<ExitCode> {
    let sockets = Sockets::activated().context("cannot use a socket that systemd passed")?;
    let checked = settings.sources()?.build_with_notes()?;
    process::start_logging(LevelFilter::INFO)?;
    for note in &checked.notes {
        tracing::warn!("{note}");
    }
    process::raise_open_file_limit();
    process::block_on(checked.config.workers, serve(checked.config, sockets))?;
    Ok(ExitCode::SUCCESS)
}

async fn serve(config: Config, sockets: Sockets) -> Result<()> {
    // Install handlers before the ports open, since whoever can see the node may signal it.
    let mut stop = Stop::listen()?;
    let mut hangup = signal(SignalKind::hangup())?;
    // Past `ulimit -f`, a write should fail as on a full disk, rather than end the process.
    let _file_too_large = signal(SignalKind::from_raw(Signal::XFSZ.as_raw()))?;
    let node = Node::start_on(config, sockets).await?;
    let mut is_ready = false;
    loop {
        tokio::select! {
            () = stop.requested() => break,
            () = node.ready(), if !is_ready => {
                is_ready = true;
                tell_systemd(NotifyState::Ready);
            }
            error = node.failed() => return Err(error.into()),
            _ = hangup.recv() => {
                tracing::info!("SIGHUP: reloading");
                // The node has logged the outcome.
                let _ = node.reload().await;
            }
        }
    }
    tell_systemd(NotifyState::Stopping);
    tokio::select! {
        () = node.drain() => Ok(()),
        () = stop.requested() => bail!("stopped by a second signal, before the drain ended"),
    }
}

/// Does nothing unless `NOTIFY_SOCKET` is set.
fn tell_systemd(state: NotifyState<'_>) {
    if let Err(error) = sd_notify::notify(&[state]) {
        tracing::warn!(%error, "cannot notify systemd");
    }
}
