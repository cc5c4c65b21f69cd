//! The access log of a real process: its path, its signals, and `replay`.

use std::fs;
use std::path::Path;

use rustix::process::Signal;

use crate::http::{Server, get};
use crate::process::{Node, eventually, run, serve, treering};

fn logging_to(path: &Path, format: &str, origin: &Server) -> Node {
    let mut command = serve(origin.address);
    command.env("TREERING_ACCESS_LOG_PATH", path);
    Node::start(command.env("TREERING_ACCESS_LOG_FORMAT", format))
}

#[test]
fn a_path_that_cannot_be_written_gets_one_line() {
    let (origin, folder) = (Server::origin(), tempfile::tempdir().unwrap());
    for path in [folder.path().join("missing/log"), folder.path().into()] {
        run(serve(origin.address).env("TREERING_ACCESS_LOG_PATH", &path))
            .refused(&["access_log.path", path.to_str().unwrap()]);
    }
}

#[test]
fn a_dash_means_stdout_even_in_a_file_and_exit_loses_no_line() {
    let (origin, folder) = (Server::origin(), tempfile::tempdir().unwrap());
    let settings = folder.path().join("node.toml");
    fs::write(&settings, "access_log.path = '-'").unwrap();
    let mut node = Node::start(serve(origin.address).arg("--config").arg(settings));

    (0..20).for_each(|_| drop(get(node.address, "/a")));
    node.process.signal(Signal::TERM);

    let outcome = node.process.finish();
    assert_eq!(outcome.success().matches("\"GET /a HTTP/1.").count(), 20);
}

#[test]
fn sighup_starts_a_new_file_once_the_old_one_has_been_moved() {
    let (origin, folder) = (Server::origin(), tempfile::tempdir().unwrap());
    let (path, moved) = (folder.path().join("log"), folder.path().join("log.1"));
    let has = |path: &Path, word| fs::read_to_string(path).unwrap().contains(word);
    let node = logging_to(&path, "combined", &origin);
    get(node.address, "/before");
    eventually(|| has(&path, "/before"));

    fs::rename(&path, &moved).unwrap();
    node.process.signal(Signal::HUP);
    eventually(|| path.exists());
    get(node.address, "/after");

    eventually(|| has(&path, "/after"));
    assert!(!has(&moved, "/after") && !has(&path, "/before"));
}

#[test]
fn replay_repeats_the_requests_of_either_format() {
    const TARGETS: [&str; 3] = ["/plain", r#"/"quoted"\x41"#, "/a/../b?q=%zz"];
    for format in ["combined", "json"] {
        let (origin, folder) = (Server::origin(), tempfile::tempdir().unwrap());
        let path = folder.path().join("log");
        let mut node = logging_to(&path, format, &origin);
        TARGETS
            .iter()
            .for_each(|target| drop(get(node.address, target)));
        node.process.signal(Signal::TERM);
        node.process.finish().success();

        let second = Server::origin();
        run(&mut treering(&[
            "replay",
            path.to_str().unwrap(),
            "--target",
            &second.url(),
        ]))
        .success();

        for target in TARGETS {
            let start = format!("GET {target} HTTP/");
            let heads = second.heads();
            assert!(
                heads.iter().any(|head| head.starts_with(&start)),
                "{heads:?}"
            );
        }
    }
}
