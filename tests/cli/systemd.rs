//! Socket activation and readiness, with the test in systemd's place.

use std::net::{SocketAddr, TcpListener};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixDatagram;
use std::process::Command;

use rustix::process::Signal;
use tempfile::TempDir;

use crate::http::{Server, get};
use crate::process::{Node, TIMEOUT, run, serve};

/// Receives what a node tells systemd.
pub struct Manager {
    socket: UnixDatagram,
    _folder: TempDir,
}

impl Manager {
    pub fn of(command: &mut Command) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("notify");
        let socket = UnixDatagram::bind(&path).unwrap();
        socket.set_read_timeout(Some(TIMEOUT)).unwrap();
        command.env("NOTIFY_SOCKET", path);
        Self {
            socket,
            _folder: folder,
        }
    }

    pub fn next(&self) -> String {
        let mut message = [0; 256];
        let length = self.socket.recv(&mut message).unwrap();
        str::from_utf8(&message[..length]).unwrap().trim().into()
    }
}

/// A node that is passed `socket`. Standard input is the one descriptor that safe code can pass.
pub fn activated(origin: SocketAddr, socket: &TcpListener) -> Command {
    let mut command = serve(origin);
    command.stdin(OwnedFd::from(socket.try_clone().unwrap()));
    command.envs([("LISTEN_FDS", "1"), ("LISTEN_FDS_FIRST_FD", "0")]);
    command
}

#[test]
fn a_passed_socket_keeps_its_clients_across_a_restart() {
    let (origin, socket) = (Server::origin(), TcpListener::bind("127.0.0.1:0").unwrap());
    let address = socket.local_addr().unwrap();
    for listen in [address.to_string(), format!("0.0.0.0:{}", address.port())] {
        let early = std::thread::spawn(move || get(address, "/a"));
        let mut node = Node::start(activated(origin.address, &socket).args(["--listen", &listen]));
        assert_eq!(node.address, address);
        assert_eq!(early.join().unwrap().body(), "/a");
        node.process.signal(Signal::TERM);
        node.process.finish().success();
    }
}

#[test]
fn a_passed_socket_that_no_setting_names_is_refused() {
    let (origin, socket) = (Server::origin(), TcpListener::bind("127.0.0.1:0").unwrap());
    let address = socket.local_addr().unwrap().to_string();
    run(&mut activated(origin.address, &socket)).refused(&[&address, "`listen`"]);
}

#[test]
fn a_setting_for_one_interface_does_not_serve_on_another() {
    let (origin, socket) = (Server::origin(), TcpListener::bind("127.0.0.1:0").unwrap());
    let address = socket.local_addr().unwrap();
    let listen = format!("127.0.0.2:{}", address.port());
    run(activated(origin.address, &socket).args(["--listen", &listen]))
        .refused(&[&address.to_string()]);
}

#[test]
fn systemd_hears_when_a_node_is_ready_and_when_it_stops() {
    let origin = Server::origin();
    let mut command = serve(origin.address);
    let manager = Manager::of(&mut command);
    let node = Node::spawn(&mut command);
    assert_eq!(manager.next(), "READY=1");
    assert_eq!(get(node.admin, "/readyz").status, 200);
    node.process.signal(Signal::TERM);
    assert_eq!(manager.next(), "STOPPING=1");
}
