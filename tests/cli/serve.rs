//! `serve`: starting, refusing to start, and stopping.

use std::net::{TcpListener, UdpSocket};

use rustix::process::Signal;

use crate::http::{Server, dead_port, get, send};
use crate::process::{Node, SECRET, cluster, eventually, member, run, serve, treering};

#[test]
fn an_origin_alone_makes_a_cache() {
    let origin = Server::origin();
    for workers in ["workers=1", "workers=2"] {
        let node = Node::start(serve(origin.address).args(["--set", workers]));
        assert!(get(node.address, "/a").text.contains("fwd=uri-miss"));
        assert!(get(node.address, "/a").text.contains("; hit"));
    }
    assert_eq!(origin.heads().len(), 2);
}

#[test]
fn bad_settings_get_one_line() {
    let origin = Server::origin();
    let refused =
        |args: &[&str], words: &[&str]| run(serve(origin.address).args(args)).refused(words);
    refused(
        &["--set", "routing.threshold=0"],
        &["routing.threshold", "from 1"],
    );
    refused(
        &["--set", "memory.limt=1GiB"],
        &["did you mean `memory.limit`?"],
    );
    refused(&["--set", "workers"], &["KEY=VALUE"]);
    refused(&["--listen", "80\n80"], &["listen", r"80\n80"]);
    refused(
        &["--cluster-listen", "127.0.0.1:0"],
        &["TREERING_CLUSTER_SECRET", "openssl rand"],
    );
    refused(
        &["--join", &origin.address.to_string()],
        &["--cluster-listen"],
    );
    run(serve(origin.address).env("TREERING_LOG", "loud")).refused(&["TREERING_LOG", "debug"]);
    run(&mut treering(&["serve"])).refused(&["--origin"]);
    run(&mut treering(&["serve", "--origin", "htp:/x"])).refused(&["origin", "http://HOST"]);
    run(&mut treering(&["serve", "--origin", "ftp://localhost"]))
        .refused(&["origin", "http://HOST"]);
}

#[test]
fn a_port_in_use_gets_one_line() {
    let origin = Server::origin();
    let tcp = TcpListener::bind("127.0.0.1:0").unwrap();
    let udp = UdpSocket::bind("127.0.0.1:0").unwrap();
    for (flag, address) in [
        ("--listen", tcp.local_addr()),
        ("--admin", tcp.local_addr()),
        ("--cluster-listen", tcp.local_addr()),
        ("--cluster-listen", udp.local_addr()),
    ] {
        let address = address.unwrap().to_string();
        run(serve(origin.address)
            .args([flag, &address])
            .env("TREERING_CLUSTER_SECRET", SECRET))
        .refused(&[&address, "in use"]);
    }
}

#[test]
fn a_name_that_a_live_member_holds_is_refused() {
    let origin = Server::origin();
    let nodes = cluster(origin.address, &["one", "two"]);
    run(member(origin.address, "two", &nodes[..1]).env("TREERING_LOG", "off"))
        .refused(&["two", "name"]);
    assert_eq!(get(nodes[1].address, "/a").status, 200);
}

#[test]
fn a_dead_origin_gives_502_and_a_silent_one_504() {
    let (_held, dead) = dead_port();
    let node = Node::start(&mut serve(dead));
    assert_eq!(get(node.address, "/").status, 502);
    let node =
        Node::start(serve(Server::silent().address).args(["--set", "timeouts.first_byte=200ms"]));
    assert_eq!(get(node.address, "/").status, 504);
}

#[test]
fn a_signal_lets_open_requests_finish_and_exits_0() {
    for signal in [Signal::TERM, Signal::INT] {
        let (origin, step) = Server::held();
        let mut node = Node::start(&mut serve(origin.address));
        let client = std::thread::spawn(move || get(node.address, "/"));
        eventually(|| origin.heads().len() == 1);
        node.process.signal(signal);
        node.process.line_with("draining");
        step.wait();
        assert!(client.join().unwrap().text.ends_with("late"));
        assert_eq!(node.process.finish().success(), "");
    }
}

#[test]
fn a_second_signal_ends_the_drain() {
    let origin = Server::silent();
    let mut node = Node::start(serve(origin.address).args([
        "--set",
        "timeouts.drain=1h",
        "--set",
        "timeouts.first_byte=1h",
    ]));
    std::thread::spawn(move || get(node.address, "/"));
    eventually(|| origin.heads().len() == 1);
    node.process.signal(Signal::TERM);
    node.process.line_with("draining");
    node.process.signal(Signal::TERM);
    assert_eq!(node.process.finish().code, Some(1));
}

#[test]
fn sighup_does_not_kill() {
    let origin = Server::origin();
    let mut node = Node::start(&mut serve(origin.address));
    node.process.signal(Signal::HUP);
    node.process.line_with("SIGHUP");
    assert_eq!(get(node.address, "/a").status, 200);
}

#[test]
fn sighup_and_the_reload_command_take_a_new_file_and_refuse_a_broken_one() {
    let origin = Server::origin();
    let file = tempfile::NamedTempFile::new().unwrap();
    let mut node = Node::start(serve(origin.address).env("TREERING_CONFIG", file.path()));

    std::fs::write(&file, "[[rule]]\nname = 'all'\nbypass = true").unwrap();
    node.process.signal(Signal::HUP);
    node.process.line_with("reloaded the settings");
    let explained = node.ask(&["explain", "/a"]);
    assert!(explained.success().contains("all; bypasses the cache"));

    std::fs::write(&file, "node.weight = 2").unwrap();
    assert!(
        node.ask(&["reload"])
            .success()
            .ends_with("restart: node.weight\n")
    );

    std::fs::write(&file, "node.weigth = 2").unwrap();
    node.ask(&["reload"])
        .refused(&["old settings stay", ":1: node.weigth"]);
    node.process.line_with("the reload failed");
}

#[test]
fn logs_have_no_secret_and_no_colour() {
    let origin = Server::origin();
    let mut command = member(origin.address, "one", &[]);
    let mut node = Node::start(
        command
            .env("TREERING_LOG", "trace")
            .env("TREERING_ADMIN_TOKEN", SECRET),
    );
    run(node
        .command(&["status"])
        .env("TREERING_ADMIN_TOKEN", SECRET))
    .success();
    node.process.signal(Signal::TERM);
    let log = node.process.finish().stderr;
    assert!(!log.contains(SECRET) && !log.contains('\x1b'), "{log}");
}

#[test]
fn a_purge_that_is_not_understood_is_logged() {
    let origin = Server::origin();
    let mut node = Node::start(serve(origin.address).args(["--set", "purge.allow=127.0.0.1"]));
    let reply = send(node.address, "BAN", "/", "cache-tags: a.*\r\n", "").unwrap();
    assert_eq!(reply.status, 400);
    let line = node.process.line_with("refused BAN");
    assert!(line.contains("cache-tags is not a list of tags"), "{line}");
}
