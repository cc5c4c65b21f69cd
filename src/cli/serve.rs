//! `treering serve`: one node, until a signal stops it or a new process takes over.

use std::process::ExitCode;

use anyhow::{Context, Result, bail};
use rustix::process::Signal;
use sd_notify::NotifyState;
use tokio::signal::unix::{self, SignalKind, signal};
use tracing::level_filters::LevelFilter;

use super::hangups;
use super::process::{self, Invocation, Stop};
use super::settings::Settings;
use crate::node::{Predecessor, Sockets, Successor};
use crate::{Config, Node};

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    settings: Settings,
}

pub(super) fn run(Args { settings }: Args) -> Result<ExitCode> {
    let predecessor = Predecessor::find()?;
    let outcome = start(settings, predecessor.as_ref());
    if let (Err(error), Some(predecessor)) = (&outcome, predecessor) {
        predecessor.report(format!("{error:#}"));
    }
    outcome.map(|()| ExitCode::SUCCESS)
}

fn start(settings: Settings, predecessor: Option<&Predecessor>) -> Result<()> {
    let sockets = match predecessor {
        Some(old) => (old.sockets()).context("cannot take over from the old process")?,
        None => Sockets::activated().context("cannot use a socket that systemd passed")?,
    };
    let checked = settings.sources()?.build_with_notes()?;
    process::start_logging(LevelFilter::INFO)?;
    for note in &checked.notes {
        tracing::warn!("{note}");
    }
    process::raise_open_file_limit();
    let workers = checked.config.workers;
    process::block_on(workers, serve(checked.config, sockets, predecessor))
}

async fn serve(config: Config, sockets: Sockets, predecessor: Option<&Predecessor>) -> Result<()> {
    let invocation = Invocation::of_this_process();
    // Install handlers before the ports open, since whoever can see the node may signal it.
    let mut stop = Stop::listen()?;
    let hangup = signal(SignalKind::hangup())?;
    let mut upgrade = signal(SignalKind::user_defined2())?;
    // Past `ulimit -f`, a write should fail as on a full disk, rather than end the process.
    let _file_too_large = signal(SignalKind::from_raw(Signal::XFSZ.as_raw()))?;
    let node = tokio::select! {
        biased;
        node = Node::start_on(config, sockets, predecessor) => node?,
        // The disk may hang. A predecessor would end this process itself.
        () = stop.requested(), if predecessor.is_none() => return Ok(()),
    };
    node.own_process();
    tokio::spawn(hangups::reload_on(hangup, node.reloader()));
    // After an upgrade, systemd has already heard it.
    let mut has_said_ready = predecessor.is_some();
    let (mut is_upgrade_due, mut is_stopping) = (false, false);
    while !is_stopping {
        tokio::select! {
            () = stop.requested() => is_stopping = true,
            () = node.ready(), if !has_said_ready => {
                has_said_ready = true;
                tell_systemd(NotifyState::Ready);
            }
            error = node.failed() => return Err(error.into()),
            _ = upgrade.recv() => {
                // When a container's first process ends, all others are killed.
                is_upgrade_due = std::process::id() != 1;
                match is_upgrade_due {
                    true => tracing::info!("SIGUSR2: upgrading"),
                    false => tracing::error!("SIGUSR2: process 1 cannot upgrade; replace the container"),
                }
            }
            () = node.predecessor_ended(), if is_upgrade_due && has_said_ready => {
                is_upgrade_due = false;
                let hangup = signal(SignalKind::hangup())?;
                let cancelled = async {
                    stop.requested().await;
                    is_stopping = true;
                };
                match node.start_successor(invocation.command(), cancelled).await {
                    Ok(successor) => return hand_over(node, successor, stop, hangup).await,
                    Err(error) => {
                        tracing::error!("the upgrade failed, and this process carries on: {error}");
                    }
                }
            }
        }
    }
    tell_systemd(NotifyState::Stopping);
    tokio::select! {
        () = node.drain() => Ok(()),
        () = stop.requested() => bail!("stopped by a second signal, before the drain ended"),
    }
}

async fn hand_over(
    node: Node,
    successor: Successor,
    mut stop: Stop,
    hangup: unix::Signal,
) -> Result<()> {
    let id = successor.id();
    if let Some(id) = id {
        tell_systemd(NotifyState::MainPid(id));
        tracing::info!("process {id} takes over");
    }
    // The first asks for a drain, which is under way. systemd sends it to both processes.
    let stopped_twice = async {
        stop.requested().await;
        stop.requested().await;
    };
    tokio::select! {
        biased;
        // First, so that even the shortest drain passes on a signal that is waiting.
        never = hangups::pass_on(hangup, id) => match never {},
        drained = node.hand_over(successor) => Ok(drained?),
        () = stopped_twice => bail!("stopped by a second signal, before the drain ended"),
    }
}

/// Does nothing unless `NOTIFY_SOCKET` is set.
fn tell_systemd(state: NotifyState<'_>) {
    if let Err(error) = sd_notify::notify(&[state]) {
        tracing::warn!(%error, "cannot notify systemd");
    }
}
