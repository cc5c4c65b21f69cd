//! Files that hang, as on a disk that does.

use std::io::{BufRead, BufReader, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::process::Command;

use rustix::process::{Pid, Signal, kill_process};

use crate::http::{Server, get, send};
use crate::process::{Node, Process, addresses, run, serve};

#[test]
fn a_log_that_hangs_stops_no_request() {
    let origin = Server::origin();
    let (log, mut stderr) = UnixStream::pair().unwrap();
    let mut command = serve(origin.address);
    command.stderr(OwnedFd::from(stderr.try_clone().unwrap()));
    let mut process = command.spawn().unwrap();
    let mut lines = BufReader::new(&log).lines().map(Result::unwrap);
    let ports = addresses(&lines.find(|line| line.contains("listening")).unwrap());
    stderr.set_nonblocking(true).unwrap();
    while stderr.write(b"x").is_ok() {}
    stderr.set_nonblocking(false).unwrap();

    // Each of these is logged.
    let reloaded = send(ports[1], "POST", "/v1/reload", "", "");
    kill_process(Pid::from_child(&process), Signal::HUP).unwrap();
    let page = send(ports[0], "GET", "/a", "", "");

    let is_serving = page.is_ok() && reloaded.is_ok();
    let signal = if is_serving {
        Signal::TERM
    } else {
        Signal::KILL
    };
    kill_process(Pid::from_child(&process), signal).unwrap();
    assert!(process.wait().unwrap().success());
    assert_eq!((reloaded.unwrap().status, page.unwrap().status), (200, 200));
}

#[test]
fn a_reload_that_hangs_stops_neither_requests_nor_the_drain() {
    let (origin, file) = (Server::origin(), tempfile::NamedTempFile::new().unwrap());
    let mut node = Node::start(serve(origin.address).env("TREERING_CONFIG", file.path()));
    std::fs::remove_file(&file).unwrap();
    run(Command::new("mkfifo").arg(file.path())).success();

    for _ in 0..2 {
        node.process.signal(Signal::HUP);
        node.process.line_with("SIGHUP");
    }

    assert_eq!(get(node.address, "/a").status, 200);
    node.process.signal(Signal::TERM);
    node.process.finish().success();
}

#[test]
fn a_start_that_waits_for_the_disk_can_be_stopped() {
    let (origin, disk) = (Server::origin(), tempfile::tempdir().unwrap());
    let marks = disk.path().join("marks");
    std::fs::write(disk.path().join("treering-store-1"), "").unwrap();
    run(Command::new("mkfifo").arg(&marks)).success();
    let mut process = Process::spawn(serve(origin.address).env("TREERING_DISK_PATH", disk.path()));
    // This returns once the node reads it.
    let _silent = std::fs::File::create(&marks).unwrap();

    process.signal(Signal::TERM);

    process.finish().success();
}
