//! What a command sets up for its whole process: threads, limits, logs and signals.

use std::path::PathBuf;
use std::sync::Arc;
use std::{env, fs, io};

use anyhow::{Context, Result, anyhow};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::process::Command;
use tokio::runtime::Builder;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use super::log_writer::LogWriter;
use super::output;

/// Runs `work` to its end on `workers` threads.
pub(super) fn block_on<T>(workers: usize, work: impl Future<Output = Result<T>>) -> Result<T> {
    let runtime = match workers {
        1 => Builder::new_current_thread().enable_all().build(),
        _ => Builder::new_multi_thread()
            .worker_threads(workers)
            .enable_all()
            .build(),
    };
    let runtime = runtime.context("cannot start threads")?;
    let outcome = runtime.block_on(work);
    // Dropping the runtime would wait for any DNS look-up or disk call in progress.
    runtime.shutdown_background();
    outcome
}

/// The usual soft limit of 1,024 is a few hundred connections.
pub(super) fn raise_open_file_limit() {
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    // macOS reports no hard limit, but refuses more than OPEN_MAX.
    let wanted = maximum.or(current.map(|current| current.max(10_240)));
    if let Err(error) = setrlimit(
        Resource::Nofile,
        Rlimit {
            current: wanted,
            maximum,
        },
    ) {
        tracing::warn!(%error, "cannot raise the limit on open files");
    }
}

/// Logs to stderr at the level that `TREERING_LOG` names. Libraries say no more than warnings.
pub(super) fn start_logging(default: LevelFilter) -> Result<()> {
    let level = match env::var("TREERING_LOG") {
        Ok(name) if !name.is_empty() => name.trim().parse().map_err(|_| {
            anyhow!("TREERING_LOG must be off, error, warn, info, debug or trace, not `{name}`")
        })?,
        _ => default,
    };
    let filter = Targets::new()
        .with_target("treering", level)
        .with_default(level.min(LevelFilter::WARN));
    let writer = LogWriter::start(io::stderr()).context("cannot start threads")?;
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(Arc::new(writer))
        .with_ansi(output::takes_colour(&io::stderr()))
        .with_target(false);
    Ok(tracing_subscriber::registry()
        .with(lines)
        .with(filter)
        .try_init()?)
}

/// SIGTERM and Ctrl-C. Once this exists, neither kills the process.
pub(super) struct Stop {
    terminate: Signal,
    interrupt: Signal,
}

impl Stop {
    pub(super) fn listen() -> Result<Self> {
        Ok(Self {
            terminate: signal(SignalKind::terminate())?,
            interrupt: signal(SignalKind::interrupt())?,
        })
    }

    pub(super) async fn requested(&mut self) {
        tokio::select! {
            _ = self.terminate.recv() => {}
            _ = self.interrupt.recv() => {}
        }
    }
}

/// How this process was started, so that an upgrade can start another.
pub(super) struct Invocation {
    program: PathBuf,
}

impl Invocation {
    /// Call it at the start: the system cannot name a binary that has been replaced.
    pub(super) fn of_this_process() -> Self {
        let called = PathBuf::from(env::args_os().next().unwrap_or_default());
        let Ok(running) = env::current_exe().and_then(fs::canonicalize) else {
            return Self { program: called };
        };
        // Prefer the name that it was called by, since that may be a link that an upgrade moves.
        let folders = match called.components().count() {
            1 => env::split_paths(&env::var_os("PATH").unwrap_or_default()).collect(),
            _ => vec![PathBuf::new()],
        };
        let mut names = folders.into_iter().map(|folder| folder.join(&called));
        let name = names.find(|name| fs::canonicalize(name).is_ok_and(|file| file == running));
        Self {
            program: name.unwrap_or(running),
        }
    }

    /// Whatever binary is at that path now, with this process's arguments and environment.
    pub(super) fn command(&self) -> Command {
        let mut command = Command::new(&self.program);
        command.args(env::args_os().skip(1));
        command
    }
}
