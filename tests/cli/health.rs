//! `health`.

use std::net::SocketAddr;

use crate::http::{Server, dead_port, response};
use crate::process::{Node, Outcome, SECRET, run, serve, treering};

fn health(admin: SocketAddr) -> Outcome {
    run(&mut treering(&["health", "--admin", &admin.to_string()]))
}

#[test]
fn a_ready_node_is_healthy_and_needs_no_token() {
    let origin = Server::origin();
    let node = Node::start(serve(origin.address).env("TREERING_ADMIN_TOKEN", SECRET));
    assert_eq!(health(node.admin).success().trim(), "ready");
    health(node.address).refused(&["client port"]);
}

#[test]
fn nothing_else_passes_for_a_ready_node() {
    let draining = Server::start(|_| response(503, "", "joining or draining\n"));
    health(draining.address).refused(&["is joining or draining"]);
    let stranger = Server::start(|_| response(200, "", "<html>"));
    health(stranger.address).refused(&["not a treering admin port"]);
    let (_socket, nobody) = dead_port();
    health(nobody).refused(&["no answer"]);
}
