//! A node that runs out of file descriptors.

use std::net::TcpStream;
use std::process::Command;

use crate::http::{Server, get};
use crate::process::{Node, eventually, serve};

#[test]
fn a_node_outlives_its_last_descriptor() {
    let origin = Server::origin();
    let unlimited = serve(origin.address);
    let mut command = Command::new("/bin/sh");
    // So few that the node's own leave less than its limit on connections.
    command.args(["-c", r#"ulimit -n 24 && exec "$@""#, "sh"]);
    command
        .arg(unlimited.get_program())
        .args(unlimited.get_args());
    let variables = unlimited.get_envs();
    command
        .env_clear()
        .envs(variables.filter_map(|(name, value)| Some((name, value?))));
    let mut node = Node::start(&mut command);

    let crowd: Vec<_> = (0..24)
        .map(|_| TcpStream::connect(node.address).unwrap())
        .collect();
    node.process.line_with("Too many open files");
    drop(crowd);

    eventually(|| {
        let metrics = get(node.admin, "/metrics").text;
        metrics.contains("treering_client_connections 0")
    });
    assert_eq!(get(node.address, "/a").status, 200);
}
