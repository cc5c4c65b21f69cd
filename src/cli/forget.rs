//! `treering forget`: tells the cluster that a vanished member will not return.

use std::process::ExitCode;

use anyhow::Result;

use super::admin_client::AdminArgs;
use super::{output, process};
use crate::text::printable;

#[derive(clap::Args)]
pub(super) struct Args {
    /// A member that `treering status` lists as vanished
    name: String,
    #[command(flatten)]
    admin: AdminArgs,
}

pub(super) fn run(Args { name, admin }: Args) -> Result<ExitCode> {
    process::block_on(1, admin.client()?.forget(&name))?;
    if admin.json {
        output::print_json(&serde_json::json!({ "forgotten": name }))?;
    } else {
        output::print(&format!("purges no longer wait for {}", printable(&name)))?;
    }
    Ok(ExitCode::SUCCESS)
}
