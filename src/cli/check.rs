//! `treering check`: reads the settings as `serve` would, and starts nothing.

use std::process::ExitCode;

use anyhow::Result;

use super::output;
use super::settings::Settings;
use crate::text::printable;

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    settings: Settings,
}

pub(super) fn run(Args { settings }: Args) -> Result<ExitCode> {
    for note in settings.sources()?.check()? {
        output::print_stderr(&format!("note: {note}"));
    }
    output::print(&match &settings.config {
        Some(path) => format!("{} is valid", printable(&path.to_string_lossy())),
        None => "the settings are valid".into(),
    })?;
    Ok(ExitCode::SUCCESS)
}
