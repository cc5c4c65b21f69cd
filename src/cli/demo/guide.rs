//! Where the demo's cluster listens, and commands to try on it.

use std::net::SocketAddr;

use super::cluster::Cluster;
use crate::Node;
use crate::cli::output::{BOLD, DIM, paint};

pub(super) fn write(cluster: &Cluster, hot_path: &str, built_in_origin: bool) -> String {
    let clients: Vec<_> = cluster.nodes.iter().map(Node::address).collect();
    let (first, last) = (clients[0], clients[clients.len() - 1]);
    let admin = cluster.nodes[0].admin_address();
    let treering = |command: String| format!("{} {command} --admin {admin}", program());
    let path = if built_in_origin {
        "/small/hello"
    } else {
        hot_path
    };
    let url = |node: SocketAddr, path: &str| quoted(&format!("http://{node}{path}"));

    let mut tries = vec![
        (
            "Ask two nodes for one URL; Cache-Status tells which way each request went",
            vec![
                format!("curl -I {}", url(first, path)),
                format!("curl -I {}", url(last, path)),
            ],
        ),
        (
            match cfg!(debug_assertions) {
                true => "Put a node under load (a build with --release is many times faster)",
                false => "Put a node under load",
            },
            vec![format!("wrk -t2 -c64 -d5s {}", url(first, path))],
        ),
        (
            "See the members, and the tree of the crowd's URL",
            vec![
                treering("status".into()),
                treering(format!("explain {}", quoted(hot_path))),
            ],
        ),
    ];
    if built_in_origin {
        tries.push((
            "List the origin's other routes",
            vec![format!("curl {}", url(first, "/"))],
        ));
    }
    let mut lines = vec![
        paint(BOLD, "\nThe tree cluster stays up."),
        format!("  clients   {}", ports(&clients)),
        format!(
            "  status    http://{admin}/   (open it in a browser; metrics and the API are there too)"
        ),
    ];
    for (purpose, commands) in tries {
        lines.push(paint(DIM, &format!("\n  # {purpose}")));
        lines.extend(commands.iter().map(|command| format!("  {command}")));
    }
    lines.push("\nPress Ctrl-C to stop.".into());
    lines.join("\n")
}

/// The first address in full, then the ports of the rest.
fn ports(addresses: &[SocketAddr]) -> String {
    let rest: Vec<_> = addresses[1..]
        .iter()
        .map(|address| format!(":{}", address.port()))
        .collect();
    let in_a_row = addresses
        .windows(2)
        .all(|pair| pair[1].port().checked_sub(pair[0].port()) == Some(1));
    match rest.last() {
        None => format!("http://{}", addresses[0]),
        Some(last) if in_a_row => format!("http://{} to {last}", addresses[0]),
        Some(_) => format!("http://{}, {}", addresses[0], rest.join(", ")),
    }
}

/// This binary, callable from any folder: after `cargo run` it is not on the `PATH`.
fn program() -> String {
    let called = std::env::args_os()
        .next()
        .filter(|name| name.as_encoded_bytes().contains(&b'/'));
    match called.and_then(|path| std::path::absolute(path).ok()) {
        Some(path) => quoted(&path.to_string_lossy()),
        None => "treering".into(),
    }
}

/// `word` as a shell takes it.
fn quoted(word: &str) -> String {
    if word
        .chars()
        .all(|c| c.is_ascii_alphanumeric() || "/:._-%".contains(c))
    {
        word.to_owned()
    } else {
        format!("'{}'", word.replace('\'', r"'\''"))
    }
}
