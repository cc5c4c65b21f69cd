//! The command line, one file a command.

mod admin_client;
mod check;
mod client;
mod completions;
mod demo;
mod explain;
mod forget;
mod hangups;
mod health;
mod log_writer;
mod output;
mod process;
mod purge;
mod reload;
mod replay;
mod serve;
mod settings;
mod simulate;
mod status;
mod trail;

use std::process::ExitCode;

use clap::Parser;

/// An HTTP edge cache cluster on consistent hashing and random trees
#[derive(Parser)]
#[command(
    name = "treering",
    version,
    after_help = "New here? Try `treering demo`."
)]
enum Command {
    /// Run a node: a cache on its own, or a member of a cluster
    Serve(serve::Args),
    /// Run a whole cluster on this machine, and watch it take a flash crowd
    Demo(demo::Args),
    /// Test settings without starting a node
    Check(check::Args),
    /// Exit 0 if a node is ready, as a container's health check
    Health(health::Args),
    /// List a cluster's members and their load
    Status(status::Args),
    /// Draw a URL's tree, and show which nodes hold a copy
    Explain(explain::Args),
    /// Remove copies from every node
    Purge(purge::Args),
    /// Make a node read its settings again
    Reload(reload::Args),
    /// Stop waiting for a member that vanished
    Forget(forget::Args),
    /// Send an access log's requests at a running cluster
    Replay(replay::Args),
    /// Check the papers' figures, or size a cluster, on the code that serves
    Simulate(simulate::Args),
    /// Print a shell's completion script
    Completions(completions::Args),
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    let outcome = match Command::parse() {
        Command::Serve(args) => serve::run(args),
        Command::Demo(args) => demo::run(args),
        Command::Check(args) => check::run(args),
        Command::Health(args) => health::run(args),
        Command::Status(args) => status::run(args),
        Command::Explain(args) => explain::run(args),
        Command::Purge(args) => purge::run(args),
        Command::Reload(args) => reload::run(args),
        Command::Forget(args) => forget::run(args),
        Command::Replay(args) => replay::run(args),
        Command::Simulate(args) => simulate::run(args),
        Command::Completions(args) => completions::run(args),
    };
    outcome.unwrap_or_else(|error| {
        output::print_stderr(&format!("error: {error:#}"));
        ExitCode::FAILURE
    })
}
