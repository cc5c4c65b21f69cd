//! A SIGHUP that the old process gets during an upgrade.

use tempfile::{NamedTempFile, TempDir};

use super::*;

const RULE: &str = "[[rule]]\nset_response_headers = 'X-New: yes'";

fn has_rule(it: &Upgraded) -> bool {
    get(it.node.address, "/a").text.contains(": yes")
}

#[test]
fn one_that_comes_while_the_new_process_starts_reaches_both() {
    let (origin, folder) = (Server::origin(), TempDir::new().unwrap());
    let (file, log) = (folder.path().join("settings"), folder.path().join("log"));
    std::fs::write(&file, "").unwrap();
    let mut it = Upgraded::start(serve(origin.address).env("TREERING_CONFIG", &file));
    // The new process reads its settings from one FIFO, and then waits to open another as its log.
    std::fs::remove_file(&file).unwrap();
    crate::process::run(Command::new("mkfifo").args([&file, &log])).success();
    it.signal(Signal::USR2);
    std::fs::write(&file, format!("access_log.path = {log:?}")).unwrap();
    std::fs::remove_file(&file).unwrap();

    std::fs::write(&file, RULE).unwrap();
    it.signal(Signal::HUP);

    eventually(|| has_rule(&it));
    let _reader = std::fs::File::open(&log).unwrap();
    it.await_successor();
    it.await_old_exit();
    eventually(|| has_rule(&it));
    it.stop();
}

#[test]
fn one_that_comes_while_the_old_process_drains_reaches_the_new() {
    let (origin, file) = (Server::origin(), NamedTempFile::new().unwrap());
    let mut it = Upgraded::start(serve(origin.address).env("TREERING_CONFIG", file.path()));
    let (old, open) = (it.node.process.id(), KeptAlive::to(it.node.address));
    it.upgrade();

    std::fs::write(&file, RULE).unwrap();
    rustix::process::kill_process(old, Signal::HUP).unwrap();

    eventually(|| has_rule(&it));
    drop(open);
    it.stop();
}
