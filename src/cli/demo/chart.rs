//! The load of two clusters, as bars side by side on one scale.

use crate::admin::api::NodeLoad;
use crate::cli::output::{BOLD, DIM, YELLOW, count, counted, paint, size};

const BAR: usize = 22;
const FIGURE: usize = 10;
const COLUMN: usize = BAR + FIGURE + 3;
const LABEL: usize = 10;

/// Both clusters have the same names, in the same order.
pub(super) fn draw(ring: &[NodeLoad], tree: &[NodeLoad]) -> String {
    let (ring_most, tree_most) = (busiest(ring), busiest(tree));
    let scale = ring_most.max(tree_most).max(1);
    let pair =
        |label: &str, left: &str, right: &str| format!("  {label:<LABEL$}{left:<COLUMN$}{right}");
    let both = |label: &str, figure: &dyn Fn(&[NodeLoad]) -> String| {
        pair(label, &figure(ring), &figure(tree))
    };

    let mut lines = vec![paint(BOLD, &pair("", "plain ring", "random trees"))];
    for (left, right) in ring.iter().zip(tree) {
        let line = format!(
            "  {:<LABEL$}{}{}",
            left.name,
            bar(left, scale),
            bar(right, scale)
        );
        lines.push(line.trim_end().to_owned());
    }
    let legend = format!(
        "{} to clients   {} to peers",
        paint(DIM, "░"),
        paint(YELLOW, "█")
    );
    lines.extend([
        format!("  {:LABEL$}bytes sent:   {legend}", ""),
        String::new(),
        both("busiest", &|nodes| {
            let mean = nodes.iter().map(sent).sum::<u64>().max(1) as f64 / nodes.len() as f64;
            format!("{:.1} times the mean", busiest(nodes) as f64 / mean)
        }),
        both("", &|nodes| {
            let node = nodes.iter().max_by_key(|node| sent(node));
            match node.map_or(0, |node| node.peer_bodies) {
                1 => "1 body to peers".into(),
                bodies => format!("{} bodies to peers", count(bodies)),
            }
        }),
        both("origin", &|nodes| {
            let fetches = nodes.iter().map(|node| node.origin_requests).sum();
            counted(fetches, "fetch", "fetches")
        }),
    ]);
    lines.join("\n")
}

fn sent(node: &NodeLoad) -> u64 {
    node.client_bytes + node.peer_bytes
}

fn busiest(nodes: &[NodeLoad]) -> u64 {
    nodes.iter().map(sent).max().unwrap_or(0)
}

/// [`COLUMN`] cells wide, whatever colour adds to its length.
fn bar(node: &NodeLoad, scale: u64) -> String {
    let cells = |bytes: u64| (bytes as f64 / scale as f64 * BAR as f64).round() as usize;
    let (clients, all) = (cells(node.client_bytes), cells(sent(node)));
    format!(
        "{}{} {:<rest$}",
        paint(DIM, &"░".repeat(clients)),
        paint(YELLOW, &"█".repeat(all - clients)),
        size(sent(node)),
        rest = COLUMN - all - 1,
    )
}
