//! `treering health`: a readiness probe, for images that have no HTTP client.

use std::process::ExitCode;

use anyhow::Result;

use super::admin_client::{AdminClient, AdminPort};
use super::{output, process};

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    port: AdminPort,
}

pub(super) fn run(Args { port }: Args) -> Result<ExitCode> {
    let admin = AdminClient::new(port.address()?, None);
    process::block_on(1, admin.ensure_ready())?;
    output::print("ready")?;
    Ok(ExitCode::SUCCESS)
}
