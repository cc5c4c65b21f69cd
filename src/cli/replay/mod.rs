//! `treering replay`: sends a log's requests at running nodes, and reports how they fared.

mod latency;
mod progress;
mod report;
mod tally;

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use http::uri::Authority;
use tokio::sync::mpsc;
use tokio::task::JoinSet;

use self::progress::Progress;
use self::report::Report;
use self::tally::Tally;
use super::admin_client::{self, AdminClient};
use super::client::{self, Client};
use super::output;
use super::process::{self, Stop};
use crate::access_log::{Log, Request, Skip};
use crate::config::value;

/// How many lines the reader may be ahead of the senders.
const READ_AHEAD: usize = 256;

#[derive(clap::Args)]
#[command(after_help = "Only GET and HEAD are sent. Exits 1 if a request fails or gets a 5xx.")]
pub(super) struct Args {
    /// Common or Combined Log Format, JSON lines, or one URL or id a line; plain or gzipped; - for stdin
    log: PathBuf,
    /// Nodes' client ports, which take the requests in turn
    #[arg(long, value_name = "URL", required = true, num_args = 1.., value_delimiter = ',')]
    target: Vec<String>,
    /// Requests under way at once
    #[arg(short, long, value_name = "N", default_value_t = 16, value_parser = clap::value_parser!(u16).range(1..=10_000))]
    concurrency: u16,
    /// The Host of every request [default: the one logged, else the first target]
    #[arg(long)]
    host: Option<Authority>,
    /// How long a node may be silent before a request fails
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = value::period)]
    timeout: Duration,
    /// Any node's admin port, to report the cluster's own counters too
    #[arg(long, value_name = "ADDR")]
    admin: Option<String>,
    /// A file that holds the admin token, in place of TREERING_ADMIN_TOKEN
    #[arg(long, value_name = "FILE", requires = "admin")]
    token_file: Option<PathBuf>,
    /// Print JSON, for scripts
    #[arg(long)]
    json: bool,
}

type Lines = mpsc::Receiver<io::Result<Result<Request, Skip>>>;

pub(super) fn run(args: Args) -> Result<ExitCode> {
    process::raise_open_file_limit();
    process::block_on(1, replay(&args))?;
    Ok(ExitCode::SUCCESS)
}

async fn replay(args: &Args) -> Result<()> {
    let (source, length) = open(&args.log).with_context(|| unreadable(args))?;
    let clients = reach_targets(args).await?;
    let mut counters = None;
    if let Some(address) = &args.admin {
        let token = admin_client::token(args.token_file.as_deref())?;
        let admin = AdminClient::new(client::server("--admin", address)?, token);
        counters = Some((admin.load().await?, admin));
    }

    let mut stop = Stop::listen()?;
    let mut progress = Progress::new(length);
    let lines = read_in_background(progress.watch(source));
    let mut tally = Tally::default();
    let started = Instant::now();
    let ending = tokio::select! {
        ending = send_all(args, lines, &clients, &mut tally, &mut progress) => ending,
        () = stop.requested() => Err(anyhow::anyhow!("stopped before the end of the log")),
    };
    drop(progress);

    if tally.requests == 0 {
        ending?;
        bail!(
            "{} has no request to send{}",
            args.log.display(),
            report::why_nothing(&tally)
        );
    }
    let mut report = Report::new(&tally, started.elapsed());
    if let Some((before, admin)) = counters {
        match admin.load_since(&before).await {
            Ok(load) => report.cluster = Some(load),
            Err(error) => output::print_stderr(&format!("note: {error:#}")),
        }
    }
    if args.json {
        output::print_json(&report)?;
    } else {
        output::print(&report.describe())?;
    }
    ending?;
    ensure!(
        tally.failed() == 0,
        "{} of {} requests failed",
        tally.failed(),
        tally.requests
    );
    Ok(())
}

fn unreadable(args: &Args) -> String {
    format!("cannot read {}", args.log.display())
}

/// The log, and its length if it has one.
fn open(path: &Path) -> io::Result<(Box<dyn Read + Send>, Option<u64>)> {
    if path == Path::new("-") {
        return Ok((Box::new(io::stdin()), None));
    }
    let file = File::open(path)?;
    let metadata = file.metadata()?;
    Ok((Box::new(file), metadata.is_file().then_some(metadata.len())))
}

/// Checks each target first, so that a typo gives one error rather than one for each log line.
async fn reach_targets(args: &Args) -> Result<Vec<Arc<Client>>> {
    let mut clients = Vec::new();
    for target in &args.target {
        let client = Client::new(client::server("--target", target)?, args.timeout);
        client
            .reach()
            .await
            .with_context(|| format!("--target {target}"))?;
        clients.push(Arc::new(client));
    }
    Ok(clients)
}

fn read_in_background(source: impl Read + Send + 'static) -> Lines {
    let (sender, lines) = mpsc::channel(READ_AHEAD);
    std::thread::spawn(move || match Log::new(source) {
        Ok(mut log) => log.try_for_each(|line| sender.blocking_send(line)),
        Err(error) => sender.blocking_send(Err(error)),
    });
    lines
}

/// If the log breaks off, the requests under way still finish and count.
async fn send_all(
    args: &Args,
    mut lines: Lines,
    clients: &[Arc<Client>],
    tally: &mut Tally,
    progress: &mut Progress,
) -> Result<()> {
    let mut under_way = JoinSet::new();
    let mut turn = 0;
    let mut ending = Ok(());
    loop {
        tokio::select! {
            Some(line) = lines.recv(), if ending.is_ok() && under_way.len() < args.concurrency.into() => {
                match line {
                    Ok(line) => if let Some(mut request) = tally.line(line) {
                        // One host for all targets, or each would be a site with its own keys.
                        let host = args.host.clone().or(request.host);
                        request.host = host.or_else(|| Some(clients[0].server().clone()));
                        let client = Arc::clone(&clients[turn % clients.len()]);
                        turn += 1;
                        under_way.spawn(async move {
                            let sent = Instant::now();
                            (client.fetch(&request).await, sent.elapsed())
                        });
                    },
                    Err(error) => ending = Err(error),
                }
            }
            Some(finished) = under_way.join_next() => {
                let (outcome, latency) = finished?;
                tally.request(outcome, latency);
                progress.show(tally);
            }
            else => return ending.with_context(|| unreadable(args)),
        }
    }
}
