//! SIGUSR2: a new process takes over, or the old one carries on.

mod hangups;
mod https;

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::os::unix::fs::symlink;
use std::process::Command;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Barrier};

use rustix::process::Signal;

use crate::http::{Reply, Server, get, response, send};
use crate::process::{Node, TIMEOUT, eventually, member, serve};
use crate::systemd::{Manager, activated};

const FRESH: &str = "cache-control: max-age=3600\r\n";
const URLS: usize = 50;

/// A node whose process changes.
struct Upgraded {
    node: Node,
}

impl Upgraded {
    /// An old process lives for as long as the test keeps a connection to it.
    fn start(command: &mut Command) -> Self {
        command.args([
            "--set",
            "timeouts.drain=1h",
            "--set",
            "timeouts.first_byte=1h",
        ]);
        command.args([
            "--set",
            "timeouts.request_head=1h",
            "--set",
            "timeouts.keep_alive=1h",
        ]);
        command.args(["--set", "purge.allow=127.0.0.1"]);
        command.env("TREERING_CLUSTER_PEER_TIMEOUT", "30s");
        Self {
            node: Node::start(command),
        }
    }

    fn signal(&self, signal: Signal) {
        self.node.process.signal(signal);
    }

    /// Returns once the new process serves.
    fn upgrade(&mut self) {
        self.signal(Signal::USR2);
        self.await_successor();
    }

    fn await_successor(&mut self) {
        self.node.process.await_successor();
    }

    fn fail_to_upgrade(&mut self, reason: &str) {
        self.signal(Signal::USR2);
        let line = self.node.process.line_with("carries on");
        assert!(line.contains(reason), "{line}");
    }

    fn await_old_exit(&mut self) {
        self.node.process.line_with("the old process has ended");
    }

    /// Also checks the first process's status.
    fn stop(mut self) {
        self.signal(Signal::TERM);
        self.node.process.finish().success();
    }
}

/// A connection that has been accepted, and stays open.
struct KeptAlive(BufReader<TcpStream>);

impl KeptAlive {
    fn to(node: SocketAddr) -> Self {
        let stream = TcpStream::connect(node).unwrap();
        stream.set_read_timeout(Some(TIMEOUT)).unwrap();
        let mut connection = Self(BufReader::new(stream));
        assert_eq!(connection.ask("GET", "/0").status, 200);
        connection
    }

    fn ask(&mut self, method: &str, target: &str) -> Reply {
        let request = format!("{method} {target} HTTP/1.1\r\nhost: site\r\n\r\n");
        self.0.get_mut().write_all(request.as_bytes()).unwrap();
        let mut text = String::new();
        while !text.ends_with("\r\n\r\n") {
            assert_ne!(self.0.read_line(&mut text).unwrap(), 0, "{text}");
        }
        text.make_ascii_lowercase();
        let length = crate::http::field(&text, "content-length").unwrap();
        let mut body = (&mut self.0).take(length.parse().unwrap());
        body.read_to_string(&mut text).unwrap();
        let status = text[9..12].parse().unwrap();
        Reply { status, text }
    }
}

/// Over a new connection, and with one `Host` for all nodes.
fn ask(node: SocketAddr, method: &str, target: &str) -> Reply {
    send(node, method, &format!("http://site{target}"), "", "").unwrap()
}

fn ask_for_all(node: SocketAddr) {
    for number in 0..URLS {
        assert_eq!(ask(node, "GET", &format!("/{number}")).status, 200);
    }
}

/// An origin whose every body is the present version.
fn versioned() -> (Server, Arc<AtomicU64>) {
    let version = Arc::new(AtomicU64::new(0));
    let present = Arc::clone(&version);
    let answer = move |_: &str| response(200, FRESH, &present.load(SeqCst).to_string());
    (Server::start(answer), version)
}

fn with_disk<'a>(command: &'a mut Command, folder: &tempfile::TempDir) -> &'a mut Command {
    command.env("TREERING_DISK_PATH", folder.path());
    command.env("TREERING_DISK_LIMIT", "64MiB")
}

/// Runs `test` on a lone node, on one with a disk, and on a member. It also gets another member's
/// address, or else the node's own.
fn on_each_kind(origin: SocketAddr, test: impl Fn(&mut Upgraded, SocketAddr)) {
    let folder = tempfile::tempdir().unwrap();
    for command in [&mut serve(origin), with_disk(&mut serve(origin), &folder)] {
        let mut alone = Upgraded::start(command);
        let address = alone.node.address;
        test(&mut alone, address);
        alone.stop();
    }
    let other = Upgraded::start(&mut member(origin, "other", &[]));
    let mut command = member(origin, "upgraded", std::slice::from_ref(&other.node));
    let mut upgraded = Upgraded::start(command.env("TREERING_WORKERS", "2"));
    for node in [&other.node, &upgraded.node] {
        let members = || get(node.admin, "/v1/cluster").json()["members"].clone();
        eventually(|| members().as_array().unwrap().len() == 2);
    }
    test(&mut upgraded, other.node.address);
    upgraded.stop();
}

#[test]
fn the_copies_outlast_two_upgrades() {
    let origin = Server::origin();
    on_each_kind(origin.address, |it, other| {
        ask_for_all(it.node.address);
        let fetched = origin.heads().len();
        for _ in 0..2 {
            it.upgrade();
            it.await_old_exit();
            ask_for_all(it.node.address);
            ask_for_all(other);
            assert_eq!(origin.heads().len(), fetched);
            assert_eq!(get(it.node.admin, "/readyz").status, 200);
            assert_eq!(ask(other, "PURGE", "/none").status, 200);
        }
    });
}

#[test]
fn second_copies_outlast_an_upgrade_and_are_still_made_after_it() {
    let origin = Server::origin();
    for dying in 0..2 {
        let start = |name, others: &[Node]| {
            Upgraded::start(
                member(origin.address, name, others).env("TREERING_CLUSTER_COPIES", "2"),
            )
        };
        let other = start("other", &[]);
        let upgraded = start("upgraded", std::slice::from_ref(&other.node));
        let mut pair = vec![upgraded, other];
        let all_hold = |pair: &[Upgraded], count| {
            let line = format!("treering_store_objects{{tier=\"memory\"}} {count}\n");
            eventually(|| {
                pair.iter()
                    .all(|it| get(it.node.admin, "/metrics").text.contains(&line))
            });
        };
        let ask_for_later = |node| {
            (0..URLS)
                .for_each(|n| assert_eq!(ask(node, "GET", &format!("/later/{n}")).status, 200));
        };
        ask_for_all(pair[0].node.address);
        all_hold(&pair, URLS);
        pair[0].upgrade();
        pair[0].await_old_exit();
        ask_for_later(pair[0].node.address);
        all_hold(&pair, 2 * URLS);
        let fetched = origin.heads().len();

        drop(pair.remove(dying));

        ask_for_all(pair[0].node.address);
        ask_for_later(pair[0].node.address);
        assert_eq!(origin.heads().len(), fetched);
    }
}

#[test]
fn a_purge_at_either_process_holds_for_both() {
    let (origin, version) = versioned();
    on_each_kind(origin.address, |it, other| {
        let address = it.node.address;
        ask_for_all(address);
        let [mut first, mut second, mut purger] = [(); 3].map(|()| KeptAlive::to(address));
        it.upgrade();
        // The other member may not yet know the new process.
        eventually(|| ask(other, "PURGE", "/none").status == 200);
        let new = (version.fetch_add(1, SeqCst) + 1).to_string();

        assert_eq!(ask(address, "PURGE", "/1").status, 200);
        let reply = first.ask("GET", "/1");
        assert_eq!(reply.body(), new);
        assert!(reply.text.contains("connection: close"), "{reply:?}");

        assert_eq!(ask(other, "PURGE", "/2").status, 200);
        assert_eq!(second.ask("GET", "/2").body(), new);

        assert_eq!(purger.ask("PURGE", "/3").status, 200);
        assert_eq!(ask(address, "GET", "/3").body(), new);
        assert_ne!(ask(address, "GET", "/4").body(), new);
    });
}

#[test]
fn no_request_fails_and_no_confirmed_purge_is_undone() {
    let (origin, version) = versioned();
    on_each_kind(origin.address, |it, other| {
        let (address, is_done) = (it.node.address, AtomicBool::new(false));
        ask_for_all(address);
        std::thread::scope(|scope| {
            scope.spawn(|| {
                for round in (0..).take_while(|_| !is_done.load(SeqCst)) {
                    let target = format!("/{}", round % URLS);
                    let new = version.fetch_add(1, SeqCst) + 1;
                    let status = ask([address, other][round % 2], "PURGE", &target).status;
                    // A member that learns of the new process during a purge may not confirm it.
                    assert!(status == 200 || status == 202 && other != address);
                    let served: u64 = ask(address, "GET", &target).body().parse().unwrap();
                    assert!(served == new || status == 202, "{served} after {new}");
                }
            });
            // Also after a panic, or the scope would never end.
            struct Done<'a>(&'a AtomicBool);
            impl Drop for Done<'_> {
                fn drop(&mut self) {
                    self.0.store(true, SeqCst);
                }
            }
            let _done = Done(&is_done);
            for _ in 0..2 {
                it.upgrade();
                it.await_old_exit();
            }
        });
    });
}

#[test]
fn an_open_request_ends_in_the_old_process_and_a_second_upgrade_waits_for_it() {
    let (origin, step) = Server::held();
    let mut it = Upgraded::start(&mut serve(origin.address));
    let address = it.node.address;
    let client = std::thread::spawn(move || get(address, "/"));
    eventually(|| origin.heads().len() == 1);
    it.upgrade();
    it.signal(Signal::USR2);
    it.node.process.line_with("SIGUSR2");
    step.wait();
    assert_eq!(client.join().unwrap().body(), "late");
    it.await_old_exit();
    it.await_successor();
    it.stop();
}

#[test]
fn the_disk_passes_on_with_its_purges() {
    let ((origin, version), folder) = (versioned(), tempfile::tempdir().unwrap());
    let mut it = Upgraded::start(with_disk(&mut serve(origin.address), &folder));
    ask_for_all(it.node.address);
    let mut old = KeptAlive::to(it.node.address);
    it.upgrade();
    assert_eq!(ask(it.node.address, "GET", "/later").body(), "0");
    assert_eq!(old.ask("PURGE", "/1").status, 200);
    drop(old);
    it.stop();

    version.store(1, SeqCst);
    let node = Node::start(with_disk(&mut serve(origin.address), &folder));
    for (target, body) in [("/1", "1"), ("/2", "0"), ("/later", "0")] {
        assert_eq!(ask(node.address, "GET", target).body(), body, "{target}");
    }
}

#[test]
fn after_a_failure_the_old_process_carries_on_with_its_disk() {
    let ((origin, version), folder) = (versioned(), tempfile::tempdir().unwrap());
    let file = tempfile::NamedTempFile::new().unwrap();
    let command = || {
        let mut command = serve(origin.address);
        with_disk(&mut command, &folder).env("TREERING_CONFIG", file.path());
        command.args(["--cluster-listen", "127.0.0.1:0"]);
        command.env("TREERING_CLUSTER_SECRET", crate::process::SECRET);
        command
    };
    std::fs::write(&file, "node.name = 'one'").unwrap();
    let mut it = Upgraded::start(&mut command());
    ask_for_all(it.node.address);

    std::fs::write(&file, "node.weigth = 2").unwrap();
    it.fail_to_upgrade("node.weigth");
    // This one is noticed last, when the new process has the disk.
    std::fs::write(&file, "node.name = 'two'").unwrap();
    it.fail_to_upgrade("needs a restart");
    assert_eq!(ask(it.node.address, "PURGE", "/1").status, 200);
    assert_eq!(ask(it.node.address, "GET", "/later").body(), "0");
    crate::process::run(&mut command()).refused(&["another node is using it"]);
    it.stop();

    version.store(1, SeqCst);
    let node = Node::start(&mut command());
    for (target, body) in [("/1", "1"), ("/2", "0"), ("/later", "0")] {
        assert_eq!(ask(node.address, "GET", target).body(), body, "{target}");
    }
}

#[test]
fn the_new_binary_is_whatever_is_at_the_path_by_then() {
    let (origin, folder) = (Server::origin(), tempfile::tempdir().unwrap());
    let (real, link) = (serve(origin.address), folder.path().join("treering"));
    symlink(real.get_program(), &link).unwrap();
    let mut command = Command::new(&link);
    command.args(real.get_args()).env_clear();
    command.envs(real.get_envs().map(|(name, value)| (name, value.unwrap())));
    let mut it = Upgraded::start(&mut command);

    std::fs::remove_file(&link).unwrap();
    it.fail_to_upgrade("cannot run");
    // It takes `serve` for the name of a script, and fails.
    symlink("/bin/sh", &link).unwrap();
    it.fail_to_upgrade("ended (exit status");
    std::fs::remove_file(&link).unwrap();
    symlink(real.get_program(), &link).unwrap();
    it.upgrade();
    assert_eq!(get(it.node.address, "/a").status, 200);
    it.stop();
}

#[test]
fn a_copy_that_a_new_rule_affects_is_not_served() {
    let (origin, file) = (Server::origin(), tempfile::NamedTempFile::new().unwrap());
    let mut it = Upgraded::start(serve(origin.address).env("TREERING_CONFIG", file.path()));
    get(it.node.address, "/a");
    std::fs::write(&file, "[[rule]]\nset_response_headers = 'X-New: yes'").unwrap();
    it.upgrade();
    assert!(get(it.node.address, "/a").text.contains(": yes"));
    it.stop();
}

#[test]
fn the_old_process_does_not_serve_on_when_the_new_one_dies() {
    let origin = Server::origin();
    let mut it = Upgraded::start(&mut serve(origin.address));
    let _open = KeptAlive::to(it.node.address);
    it.upgrade();
    it.signal(Signal::KILL);
    let outcome = it.node.process.finish();
    assert_eq!(outcome.code, Some(1));
    assert!(outcome.stderr.contains("the new process ended"));
}

#[test]
fn systemd_follows_the_new_process_which_keeps_its_socket() {
    let (origin, socket) = (Server::origin(), TcpListener::bind("127.0.0.1:0").unwrap());
    let address = socket.local_addr().unwrap();
    let mut command = activated(origin.address, &socket);
    let manager = Manager::of(command.args(["--listen", &address.to_string()]));
    let mut it = Upgraded::start(&mut command);
    assert_eq!(manager.next(), "READY=1");
    it.upgrade();
    let id = it.node.process.id().as_raw_nonzero();
    assert_eq!(manager.next(), format!("MAINPID={id}"));
    it.await_old_exit();
    assert_eq!(get(address, "/a").status, 200);
    it.stop();
    assert_eq!(manager.next(), "STOPPING=1");
}
