//! `check` and `completions`: the commands that need no node.

use std::process::Stdio;

use crate::process::{Outcome, run, treering};

fn check(contents: impl AsRef<[u8]>) -> Outcome {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("node.toml"), contents).unwrap();
    run(treering(&["check", "--config", "node.toml"]).current_dir(&folder))
}

#[test]
fn every_example_is_valid() {
    let files = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/config")).unwrap();
    let paths = files.map(|file| file.unwrap().path());
    let examples: Vec<_> = paths
        .filter(|path| path.extension().is_some_and(|end| end == "toml"))
        .collect();
    assert!(!examples.is_empty());
    for example in examples {
        assert!(
            run(treering(&["check", "--config"]).arg(example))
                .success()
                .ends_with("is valid\n")
        );
    }
}

#[test]
fn a_fault_is_named_by_file_line_key_and_cause() {
    check("origin = 'http://a'\n[routing]\nthreshold = 0")
        .refused(&["node.toml:3: routing.threshold: ", "from 1"]);
    check("orign = 'http://a'").refused(&["node.toml:1: orign: ", "did you mean `origin`?"]);
    check("origin = 'a:80'").refused(&["node.toml:1: origin: ", "http://"]);
    check("origin = http://a").refused(&["node.toml:1: origin: ", "not valid TOML"]);
    check("").refused(&["node.toml: origin: is not set"]);
    run(&mut treering(&["check", "--config", "missing.toml"]))
        .refused(&["missing.toml", "No such file"]);
}

#[test]
fn a_file_saved_on_windows_reads_like_a_clean_one() {
    for threshold in [0, 1] {
        let clean = format!("origin = 'http://a'\n[routing]\nthreshold = {threshold}\n");
        let windows = format!("\u{feff}{}", clean.replace('\n', "\r\n"));
        let utf16 = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let expected = format!("{:?}", check(clean));
        for saved in [windows.into_bytes(), utf16] {
            assert_eq!(format!("{:?}", check(saved)), expected);
        }
    }
}

#[test]
fn a_missing_cluster_secret_is_only_a_note() {
    let outcome = check("origin = 'http://a'\ncluster.listen = ':7080'");
    outcome.success();
    assert!(outcome.stderr.contains("TREERING_CLUSTER_SECRET"));
}

#[test]
fn a_bad_variable_is_named_unless_a_flag_overrides_it() {
    let mut command = treering(&["check", "--origin", "http://a"]);
    command
        .env("TREERING_NODE_WEIGHT", "heavy")
        .env("TREERING_PORT", "tcp://10.0.0.1:80");
    run(&mut command).refused(&["TREERING_NODE_WEIGHT: node.weight: "]);
    run(command.args(["--set", "node.weight=2"])).success();
}

#[test]
fn completions_know_the_flags() {
    for shell in ["bash", "zsh", "fish"] {
        assert!(
            run(&mut treering(&["completions", shell]))
                .success()
                .contains("cluster-listen")
        );
    }
}

#[test]
fn a_closed_pipe_is_no_error() {
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let output = treering(&["completions", "bash"])
        .stdout(writer)
        .stderr(Stdio::piped())
        .output()
        .unwrap();
    assert_eq!((output.status.code(), output.stderr), (Some(0), Vec::new()));
}
