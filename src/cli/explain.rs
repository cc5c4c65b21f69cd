//! `treering explain`: draws a URL's tree, and marks the nodes that hold a copy.

use std::collections::HashMap;
use std::process::ExitCode;

use anyhow::Result;

use super::admin_client::AdminArgs;
use super::output::{self, DIM, GREEN, paint, seconds, size};
use super::process;
use crate::admin::api::{CopyReport, Explanation, OwnAnswer, TreePosition};
use crate::semantics::Key;
use crate::text::printable;

#[derive(clap::Args)]
pub(super) struct Args {
    /// A URL as clients ask for it, or only its path
    url: String,
    /// The request's method
    #[arg(short = 'X', long, default_value = "GET")]
    method: String,
    /// A header of the request, as `Name: value`; may be repeated
    #[arg(short = 'H', long = "header", value_name = "HEADER")]
    headers: Vec<String>,
    /// The visitor's IP address
    #[arg(long, value_name = "ADDRESS")]
    from: Option<String>,
    #[command(flatten)]
    admin: AdminArgs,
}

pub(super) fn run(args: Args) -> Result<ExitCode> {
    let (mut query, admin) = (
        vec![("url", &*args.url), ("method", &args.method)],
        &args.admin,
    );
    query.extend(args.headers.iter().map(|line| ("header", line.as_str())));
    query.extend(args.from.as_deref().map(|address| ("from", address)));
    let explanation = process::block_on(1, admin.client()?.explain(&query))?;
    if admin.json {
        output::print_json(&explanation)?;
    } else {
        output::print(&describe(&explanation))?;
    }
    Ok(ExitCode::SUCCESS)
}

fn describe(explanation: &Explanation) -> String {
    let Explanation {
        key,
        root,
        strategy,
        entry,
        degree,
        threshold,
        holders,
        ..
    } = explanation;
    let routing = match strategy.as_str() {
        "tree" => format!("tree of degree {degree}, threshold {threshold}, {entry} entry"),
        other => other.to_owned(),
    };
    let root = root.as_deref().unwrap_or("none: no member is a cache");
    let site = format!("{} from {}", explanation.site, explanation.origin);
    let mut rules = match explanation.rules[..] {
        [] => "none".into(),
        _ => explanation.rules.join(", "),
    };
    if let Some(OwnAnswer { status, location }) = &explanation.answer {
        let to = location.as_ref().map(|location| format!(" to {location}"));
        rules += &format!("; answered with {status}{}", to.unwrap_or_default());
    } else if explanation.bypass {
        rules.push_str("; bypasses the cache");
    } else if explanation.authorize {
        rules.push_str("; the origin judges each client");
    }
    if let Some(target) = explanation
        .origin_target
        .as_ref()
        .filter(|it| !is_target_of(key, it))
    {
        rules += &format!("; the origin is asked for {target}");
    }
    let mut lines = vec![
        format!("key      {}", printable(key)),
        format!("site     {}", printable(&site)),
        format!("rules    {}", printable(&rules)),
        format!("root     {}", printable(root)),
        format!("routing  {}", printable(&routing)),
        String::new(),
        "origin".into(),
    ];
    let mut indent = String::new();
    for (node, place) in roots_above(explanation) {
        lines.push(format!(
            "{indent}└── {} {}",
            mark(explanation, node),
            paint(DIM, &place)
        ));
        indent += "    ";
    }
    lines.extend(
        draw(explanation)
            .iter()
            .map(|line| format!("{indent}{line}")),
    );
    lines.push(paint(
        DIM,
        "\n● holds a copy   ○ holds none   #n position\n",
    ));
    let copies = holders
        .iter()
        .flat_map(|holder| holder.copies.iter().map(|copy| row(&holder.node, copy)));
    lines.push(if holders.is_empty() {
        "No node holds a copy.".into()
    } else {
        output::table(
            &["COPY AT", "STATUS", "SIZE", "AGE", "FRESH FOR"],
            1,
            copies,
        )
    });
    lines.join("\n")
}

fn is_target_of(key: &str, target: &str) -> bool {
    Key::from_peer(key).is_ok_and(|key| key.target() == target)
}

/// The nodes between the origin and a zone's tree, each named for the widest zone that it leads.
fn roots_above(explanation: &Explanation) -> Vec<(&str, String)> {
    let cluster = (explanation.root.as_deref()).filter(|_| explanation.zone.is_some());
    let mut roots = Vec::from_iter(cluster.map(|root| (root, "root".to_owned())));
    let wider = explanation.wider_zones.iter().rev();
    roots.extend(wider.map(|it| (&*it.root, format!("root in {}", printable(&it.zone)))));
    roots.dedup_by_key(|(node, _)| *node);
    roots.pop_if(|(node, _)| {
        explanation
            .tree
            .first()
            .is_some_and(|top| top.node == *node)
    });
    roots
}

fn mark(explanation: &Explanation, node: &str) -> String {
    match explanation.holders.iter().any(|holder| holder.node == node) {
        true => paint(GREEN, &format!("● {}", printable(node))),
        false => format!("○ {}", printable(node)),
    }
}

/// One line a position, depth first.
fn draw(explanation: &Explanation) -> Vec<String> {
    let mut children: HashMap<Option<u32>, Vec<&TreePosition>> = HashMap::new();
    for position in &explanation.tree {
        children.entry(position.parent).or_default().push(position);
    }
    // Removing each node's children as they are drawn ends the walk even if the report has a cycle.
    let mut below = |parent: Option<u32>, indent: String| {
        let family = children.remove(&parent).unwrap_or_default();
        let last_first = family.into_iter().rev().enumerate();
        last_first.map(move |(index, child)| (child, indent.clone(), index == 0))
    };
    let mut pending: Vec<_> = below(None, String::new()).collect();
    let mut lines = Vec::new();
    while let Some((position, indent, is_last)) = pending.pop() {
        let (branch, trunk) = if is_last {
            ("└── ", "    ")
        } else {
            ("├── ", "│   ")
        };
        let node = mark(explanation, &position.node);
        let number = paint(DIM, &format!("#{}", position.position));
        lines.push(format!("{indent}{branch}{node} {number}"));
        pending.extend(below(Some(position.position), indent + trunk));
    }
    lines
}

fn row(node: &str, copy: &CopyReport) -> Vec<String> {
    let fresh_for = u64::try_from(copy.ttl).map_or_else(|_| "stale".into(), seconds);
    vec![
        node.to_owned(),
        copy.status.to_string(),
        size(copy.bytes),
        seconds(copy.age),
        fresh_for,
    ]
}
