//! `treering purge`: removes copies from every member, and says who confirmed it.

use std::process::ExitCode;

use anyhow::Result;

use super::admin_client::AdminArgs;
use super::output::{self, counted};
use super::process;
use crate::admin::api::PurgeRequest;

/// Distinct from 1, for any failure, and from 2, for a wrong command line.
const UNCONFIRMED: u8 = 3;

#[derive(clap::Args)]
#[command(after_help = "Exits 0 when every member confirmed, and 3 when some did not.")]
pub(super) struct Args {
    #[command(flatten)]
    what: What,
    /// Make the copies stale instead of removing them
    #[arg(long)]
    soft: bool,
    #[command(flatten)]
    admin: AdminArgs,
}

#[derive(clap::Args)]
#[group(required = true, multiple = false)]
struct What {
    /// One absolute URL, with all its variants
    url: Option<String>,
    /// Every URL that starts with this absolute URL
    #[arg(long, value_name = "URL")]
    prefix: Option<String>,
    /// Every response with this tag in Surrogate-Key, Cache-Tag, Cache-Groups or a plug-in's field
    #[arg(long)]
    tag: Option<String>,
    /// Everything
    #[arg(long)]
    all: bool,
}

pub(super) fn run(Args { what, soft, admin }: Args) -> Result<ExitCode> {
    let What {
        url,
        prefix,
        tag,
        all,
    } = what;
    let request = PurgeRequest {
        url,
        prefix,
        tag,
        all,
        soft,
    };
    let report = process::block_on(1, admin.client()?.purge(&request))?;
    if admin.json {
        output::print_json(&report)?;
    } else {
        let done = if soft { "made stale" } else { "purged" };
        output::print(&format!(
            "{done} on {}",
            counted(report.confirmed as u64, "node", "nodes")
        ))?;
        // On standard error, since scripts read the line above.
        if let Some(host) = &report.host {
            output::print_stderr(&format!("host: {host}"));
        }
    }
    if report.unconfirmed.is_empty() {
        return Ok(ExitCode::SUCCESS);
    }
    output::print_stderr(&format!(
        "unconfirmed, and may still serve the old version: {}. Run `treering forget NAME` for any that is gone for good.",
        report.unconfirmed.join(", ")
    ));
    Ok(ExitCode::from(UNCONFIRMED))
}
