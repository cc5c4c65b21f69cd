//! `treering status`: the members as one node sees them, and what each has done.

use std::process::ExitCode;

use anyhow::Result;

use super::admin_client::AdminArgs;
use super::output::{self, count, counted, seconds, size};
use super::process;
use crate::admin::api::{ClusterReport, MemberReport, NodeLoad};
use crate::text::printable;
use crate::upstream::Cause;

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    admin: AdminArgs,
}

pub(super) fn run(Args { admin }: Args) -> Result<ExitCode> {
    let client = admin.client()?;
    process::block_on(1, async {
        let cluster = client.cluster().await?;
        if admin.json {
            output::print_json(&cluster)
        } else {
            output::print(&describe(&cluster, &client.load().await?.nodes))
        }
    })?;
    Ok(ExitCode::SUCCESS)
}

fn describe(cluster: &ClusterReport, loads: &[NodeLoad]) -> String {
    let summary = format!(
        "{} sees {}; strategy {}, fingerprint {}",
        cluster.node,
        counted(cluster.members.len() as u64, "member", "members"),
        cluster.strategy,
        cluster.fingerprint
    );
    let headings = [
        "NAME",
        "STATE",
        "ROLE",
        "ZONE",
        "ADDRESS",
        "ROUND TRIP",
        "WEIGHT",
        "SHARE",
        "FROM CLIENTS",
        "FROM PEERS",
        "TO ORIGIN",
        "STORED",
    ];
    let rows = cluster
        .members
        .iter()
        .map(|member| row(member, loads.iter().find(|load| load.name == member.name)));
    let mut lines = vec![
        printable(&summary).into_owned(),
        String::new(),
        output::table(&headings, 5, rows),
    ];
    lines.extend(cluster.vanished.iter().map(|member| {
        format!(
            "\n{} vanished {} ago. Purges stay unconfirmed until it returns, or you run `treering forget` on it.",
            printable(&member.name),
            seconds(member.seconds)
        )
    }));
    lines.extend(cluster.ejected.iter().map(|member| {
        let cause = match &member.origin {
            Some(origin) => Cause::OriginUnreachable(printable(origin).to_string()),
            None => Cause::SlowLink,
        };
        format!(
            "\n{} is ejected for {} more, since {cause}.",
            printable(&member.name),
            seconds(member.seconds),
        )
    }));
    lines.join("\n")
}

fn row(member: &MemberReport, load: Option<&NodeLoad>) -> Vec<String> {
    let or_dash = |cell: Option<String>| cell.unwrap_or_else(|| "-".into());
    vec![
        member.name.clone(),
        member.state.clone(),
        member.role.clone(),
        or_dash(member.zone.clone()),
        or_dash(member.address.clone()),
        or_dash(member.round_trip_ms.map(|time| format!("{time:.1} ms"))),
        member.weight.to_string(),
        format!("{:.1}%", member.share * 100.0),
        or_dash(load.map(|load| count(load.client_requests))),
        or_dash(load.map(|load| count(load.peer_requests_received))),
        or_dash(load.map(|load| count(load.origin_requests))),
        or_dash(load.map(|load| size(load.store_bytes))),
    ]
}
