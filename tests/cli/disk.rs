//! The disk tier across kills and restarts.

use std::path::Path;
use std::process::Command;

use rustix::process::Signal;
use tempfile::tempdir;

use crate::http::{Server, get};
use crate::process::{Node, eventually, member, run, serve};

const ON_DISK: &str = r#"treering_store_objects{tier="disk"}"#;

fn on(folder: impl AsRef<Path>, mut command: Command) -> Command {
    command.env("TREERING_DISK_PATH", folder.as_ref());
    command
}

fn metric(node: &Node, series: &str) -> usize {
    let page = get(node.admin, "/metrics").text;
    let value = page.lines().find_map(|line| line.strip_prefix(series));
    value.unwrap().trim().parse().unwrap()
}

/// Asks for `path`, and says whether that took the origin.
fn fetches(origin: &Server, node: &Node, path: &str) -> bool {
    let before = origin.heads().len();
    let reply = get(node.address, path);
    assert!(
        reply.text.ends_with(&format!("\r\n\r\n{path}")),
        "{reply:?}"
    );
    origin.heads().len() > before
}

fn purge(node: &Node, origin: &Server, path: &str) {
    node.ask(&["purge", &format!("{}{path}", origin.url())])
        .success();
}

/// A member that holds no position, so that the other one is the root of every URL.
fn edge(origin: &Server, others: &[Node]) -> Command {
    let mut command = member(origin.address, "edge", others);
    command.env("TREERING_NODE_ROLE", "edge");
    command
}

fn root(origin: &Server, folder: impl AsRef<Path>, others: &[Node]) -> Node {
    Node::start(&mut on(folder, member(origin.address, "root", others)))
}

/// Stores `/kept` and `/purged` on the root's disk.
fn fill(origin: &Server, root: &Node) {
    assert!(fetches(origin, root, "/kept") && fetches(origin, root, "/purged"));
    eventually(|| metric(root, ON_DISK) == 2);
}

fn stop(mut node: Node) {
    node.process.signal(Signal::TERM);
    node.process.finish().success();
}

#[test]
fn a_killed_node_serves_what_it_had_but_not_what_was_purged() {
    let (origin, folder) = (Server::origin(), tempdir().unwrap());
    let mut command = on(folder.path().join("new/folder"), serve(origin.address));
    let node = Node::start(&mut command);
    fill(&origin, &node);
    purge(&node, &origin, "/purged");
    drop(node);

    let node = Node::start(&mut command);

    assert!(!fetches(&origin, &node, "/kept"));
    assert!(fetches(&origin, &node, "/purged"));
}

#[test]
fn a_member_learns_what_was_purged_while_it_was_down() {
    let (origin, folder) = (Server::origin(), tempdir().unwrap());
    let others = [Node::start(&mut edge(&origin, &[]))];
    let first = root(&origin, &folder, &others);
    fill(&origin, &first);
    stop(first);
    purge(&others[0], &origin, "/purged");

    let second = root(&origin, &folder, &others);

    assert!(fetches(&origin, &second, "/purged"));
    assert!(!fetches(&origin, &second, "/kept"));
}

#[test]
fn after_all_have_restarted_copies_are_trusted_only_if_all_kept_their_invalidations() {
    for edge_has_a_disk in [true, false] {
        let (origin, folder) = (Server::origin(), tempdir().unwrap());
        let mut edge = edge(&origin, &[]);
        if edge_has_a_disk {
            edge = on(folder.path().join("edge"), edge);
        }
        let others = [Node::start(&mut edge)];
        let first = root(&origin, folder.path().join("root"), &others);
        fill(&origin, &first);
        stop(first);
        purge(&others[0], &origin, "/purged");
        drop(others);

        let others = [Node::start(&mut edge)];
        let second = root(&origin, folder.path().join("root"), &others);

        assert!(fetches(&origin, &second, "/purged"));
        assert_eq!(fetches(&origin, &second, "/kept"), !edge_has_a_disk);
    }
}

#[test]
fn a_folder_in_use_is_refused() {
    let (origin, folder) = (Server::origin(), tempdir().unwrap());
    let mut command = on(&folder, serve(origin.address));
    let node = Node::start(&mut command);
    fill(&origin, &node);

    run(&mut command).refused(&["disk.path", "another node is using it"]);

    drop(node);
    assert!(!fetches(&origin, &Node::start(&mut command), "/kept"));
}

#[cfg(target_os = "linux")]
#[test]
fn a_disk_that_takes_no_more_degrades_to_memory() {
    use rustix::process::{Resource, Rlimit, prlimit};

    let (origin, folder) = (Server::origin(), tempdir().unwrap());
    let mut command = on(&folder, serve(origin.address));
    let mut node = Node::start(&mut command);
    fill(&origin, &node);
    let nothing = Rlimit {
        current: Some(0),
        maximum: Some(0),
    };
    prlimit(Some(node.process.id()), Resource::Fsize, nothing).unwrap();

    assert!(fetches(&origin, &node, "/new"));
    node.process.line_with("new copies stay in memory only");
    assert!(!fetches(&origin, &node, "/new"));
    assert!(metric(&node, r#"treering_disk_errors_total{kind="write"}"#) > 0);

    purge(&node, &origin, "/purged");
    drop(node);
    assert!(fetches(&origin, &Node::start(&mut command), "/purged"));
}
