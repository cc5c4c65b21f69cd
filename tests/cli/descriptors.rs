//! A node that runs out of file descriptors.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;

use crate::http::{Server, get};
use crate::process::{Node, TIMEOUT, eventually, serve};

fn with_descriptors(count: usize, origin: &Server) -> Node {
    let unlimited = serve(origin.address);
    let mut command = Command::new("/bin/sh");
    command.args(["-c", &format!(r#"ulimit -n {count} && exec "$@""#), "sh"]);
    command
        .arg(unlimited.get_program())
        .args(unlimited.get_args());
    let variables = unlimited.get_envs();
    command
        .env_clear()
        .envs(variables.filter_map(|(name, value)| Some((name, value?))));
    Node::start(command.args(["--set", "timeouts.keep_alive=1h"]))
}

fn stall(node: &Node, start: &str) -> TcpStream {
    let mut stream = TcpStream::connect(node.admin).unwrap();
    stream.set_read_timeout(Some(TIMEOUT)).unwrap();
    stream.write_all(start.as_bytes()).unwrap();
    stream
}

#[test]
fn a_node_outlives_its_last_descriptor() {
    let origin = Server::origin();
    // So few that the node's own leave less than its limit on connections.
    let mut node = with_descriptors(24, &origin);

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

#[test]
fn stalled_callers_of_the_admin_port_starve_neither_probes_nor_clients() {
    let origin = Server::origin();
    let purge =
        "POST /v1/purge HTTP/1.1\r\ncontent-type: application/json\r\ncontent-length: 9\r\n\r\n";
    for start in ["", "GET /metr", "GET /healthz HTTP/1.1\r\n\r\n", purge] {
        let node = with_descriptors(96, &origin);

        let _crowd: Vec<_> = (0..120).map(|_| stall(&node, start)).collect();

        for route in ["/readyz", "/metrics"] {
            assert_eq!(get(node.admin, route).status, 200, "{start:?}");
        }
        assert_eq!(get(node.address, "/a").status, 200, "{start:?}");
    }
}

#[test]
fn the_admin_port_closes_a_connection_whose_head_does_not_end() {
    let origin = Server::origin();
    let node = Node::start(serve(origin.address).args(["--set", "timeouts.keep_alive=1s"]));
    for start in ["", "GET /metr"] {
        stall(&node, start).read_to_end(&mut Vec::new()).unwrap();
    }
}
