//! `treering completions`: a script that teaches a shell the commands and their flags.

use std::process::ExitCode;

use anyhow::Result;
use clap::CommandFactory;
use clap_complete::Shell;

use super::{Command, output};

#[derive(clap::Args)]
pub(super) struct Args {
    /// The shell to complete in
    shell: Shell,
}

pub(super) fn run(args: Args) -> Result<ExitCode> {
    // The generator panics if its writer fails, so it does not get stdout.
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut Command::command(), "treering", &mut script);
    output::print(String::from_utf8_lossy(&script).trim_end())?;
    Ok(ExitCode::SUCCESS)
}
