//! `replay`.

use std::io::Write;

use rustix::process::Signal;
use serde_json::json;

use crate::http::{Server, dead_port, response};
use crate::process::{Outcome, Process, cluster, eventually, run, treering};

fn replay(log: impl AsRef<[u8]>, args: &[&str]) -> Outcome {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, log).unwrap();
    run(treering(&["replay"]).arg(file.path()).args(args))
}

fn common(requests: &[&str]) -> String {
    let line =
        |request| format!("- - - [01/Jul/1995:04:00:01 +0000] \"{request} HTTP/1.0\" 200 1\n");
    requests.iter().map(line).collect()
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut packer = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    packer.write_all(bytes).unwrap();
    packer.finish().unwrap()
}

fn request_lines(server: &Server) -> Vec<String> {
    let line = |head: &String| head.split_once(" HTTP/1.1").unwrap().0.to_owned();
    server.heads().iter().map(line).collect()
}

#[test]
fn targets_are_sent_as_logged_however_the_log_was_saved() {
    let sent = [
        "GET /a/../b",
        "HEAD /%2e%2e/x%2Fy",
        "GET //c?q='1'&a=%zz",
        "GET /d?",
    ];
    let clean = common(&sent) + &common(&["POST /e", "DELETE /f"]) + "some noise\n";
    let windows = format!("\u{feff}{}", clean.replace('\n', "\r\n"));
    let utf16 = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for log in [
        gzip(clean.as_bytes()),
        clean.into_bytes(),
        windows.into_bytes(),
        utf16,
    ] {
        let server = Server::origin();
        let outcome = replay(log, &["--target", &server.url(), "-c", "1", "--json"]);
        outcome.success();
        assert_eq!(request_lines(&server), sent);
        let skipped = json!({"other_method": {"lines": 2, "first_line": 5}, "unknown_format": {"lines": 1, "first_line": 7}});
        assert_eq!(outcome.json()["skipped"], skipped);
        assert_eq!(outcome.json()["hit_ratio"], json!(null));
    }
}

#[test]
fn targets_take_turns_under_one_host() {
    let (first, second) = (Server::origin(), Server::origin());
    let targets = ["--target", &first.url(), &second.url(), "-c", "1"];
    replay("1\n2\nhttp://site.test/3\n", &targets).success();
    assert_eq!(request_lines(&first), ["GET /1", "GET /3"]);
    assert!(first.heads()[1].contains("host: site.test"));
    assert!(second.heads()[0].contains(&format!("host: {}", first.address)));
    replay(
        "http://site.test/3",
        &["--target", &first.url(), "--host", "other.test"],
    )
    .success();
    assert!(first.heads()[2].contains("host: other.test"));
}

#[test]
fn the_report_agrees_with_what_the_origin_saw() {
    let origin = Server::origin();
    let nodes = cluster(origin.address, &["one", "two", "three"]);
    let targets: Vec<_> = nodes.iter().map(|node| node.address.to_string()).collect();
    // Ten in a row for each URL, so that many wait on another's fetch.
    let log: String = (0..300).map(|line| format!("{}\n", line / 10)).collect();
    let admin = nodes[0].admin.to_string();
    let report = replay(
        &log,
        &["--target", &targets.join(","), "--admin", &admin, "--json"],
    )
    .json();
    assert_eq!(origin.heads().len(), 30);
    assert_eq!(
        (&report["origin_fetches"], &report["hit_ratio"]),
        (&json!(30), &json!(0.9)),
        "{report:#}"
    );
    for counted in report["cluster"]["nodes"].as_array().unwrap() {
        let traced = &report["nodes"][counted["name"].as_str().unwrap()];
        assert_eq!(traced["client_requests"], 100);
        assert_eq!(traced["origin_fetches"], counted["origin_requests"]);
    }
    assert!(
        replay(log, &["--target", &targets[0]])
            .success()
            .contains("hit ratio       100.0%")
    );
}

#[test]
fn failures_are_counted_by_cause_and_exit_1() {
    let server = Server::start(|target| match target {
        "/cut" => response(200, "", "whole").replace("whole", "wh"),
        "/noise" => "not HTTP\r\n\r\n".into(),
        status => response(status[1..].parse().unwrap(), "", ""),
    });
    let outcome = replay(
        "200\n404\n503\ncut\nnoise\n",
        &["--target", &server.url(), "--json"],
    );
    assert_eq!(
        (outcome.code, &*outcome.stderr),
        (Some(1), "error: 3 of 5 requests failed\n")
    );
    assert_eq!(
        outcome.json()["failures"],
        json!({"status 503": 1, "the body was cut": 1, "no valid answer": 1})
    );

    let outcome = replay(
        "1",
        &[
            "--target",
            &Server::silent().url(),
            "--timeout",
            "500ms",
            "--json",
        ],
    );
    assert_eq!(
        (outcome.code, &outcome.json()["failures"]),
        (Some(1), &json!({"timed out": 1}))
    );
}

#[test]
fn bad_input_gets_one_line() {
    let server = Server::origin();
    let target = ["--target", &server.url()];
    replay("", &target).refused(&["is empty"]);
    replay(common(&["POST /a"]), &target).refused(&["no request to send", "not GET or HEAD"]);
    replay(b"PK\x03\x04....", &target).refused(&["zip"]);
    run(treering(&["replay", "missing.log"]).args(target))
        .refused(&["missing.log", "No such file"]);
    let (_held, dead) = dead_port();
    replay("1", &["--target", &dead.to_string()]).refused(&[&dead.to_string(), "refused"]);
    replay("1", &["--target", &format!("{}/path", server.url())]).refused(&["--target", "no path"]);
    assert!(server.heads().is_empty());
}

#[test]
fn a_log_that_breaks_off_is_reported_as_far_as_it_went() {
    let server = Server::origin();
    let packed = gzip(common(&["GET /a"; 20]).as_bytes());
    let outcome = replay(
        &packed[..packed.len() - 4],
        &["--target", &server.url(), "--json"],
    );
    assert_eq!(
        (outcome.code, &outcome.json()["requests"]),
        (Some(1), &json!(20))
    );
    assert!(outcome.stderr.contains("cannot read"));
}

#[test]
fn ctrl_c_reports_what_was_sent_from_stdin() {
    let server = Server::origin();
    let (reader, mut writer) = std::io::pipe().unwrap();
    let mut process = Process::spawn(
        treering(&["replay", "-", "--target", &server.url(), "-c", "1"]).stdin(reader),
    );
    writer
        .write_all(common(&["GET /a"; 10]).as_bytes())
        .unwrap();
    eventually(|| server.heads().len() == 10);
    process.signal(Signal::INT);
    let outcome = process.finish();
    assert!(
        outcome.code == Some(1) && outcome.stdout.contains("× 200"),
        "{outcome:#?}"
    );
}
