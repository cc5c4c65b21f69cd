//! `treering reload`: makes one node read its settings again.

use std::process::ExitCode;

use anyhow::Result;

use super::admin_client::AdminArgs;
use super::{output, process};
use crate::text::printable;

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    admin: AdminArgs,
}

pub(super) fn run(Args { admin }: Args) -> Result<ExitCode> {
    let report = process::block_on(1, admin.client()?.reload())?;
    if admin.json {
        output::print_json(&report)?;
    } else if report.needs_restart.is_empty() {
        output::print("reloaded")?;
    } else {
        let keys = report.needs_restart.join(", ");
        output::print(&format!(
            "reloaded; these changes need a restart: {}",
            printable(&keys)
        ))?;
    }
    Ok(ExitCode::SUCCESS)
}
