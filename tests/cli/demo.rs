//! `demo`.

use rustix::process::Signal;

use crate::http::{Server, get, response};
use crate::process::{Process, addresses, run, treering};

#[test]
fn the_demo_measures_both_crowds_and_then_serves() {
    let mut demo = Process::spawn(&mut treering(&["demo", "--free-ports", "--nodes", "3"]));
    let bodies = demo.line_with("bodies to peers");
    let bodies: Vec<u32> = bodies
        .split(' ')
        .filter_map(|word| word.parse().ok())
        .collect();
    assert!(
        bodies[0] > bodies[1],
        "the ring's owner should send the most: {bodies:?}"
    );
    assert_eq!(demo.line_with("origin").matches(" 1 fetch").count(), 2);

    let node = addresses(&demo.line_with("clients   http"))[0];
    assert!(get(node, "/").text.contains("/private/NAME"));
    assert_eq!(get(node, "/large/news").status, 200);
    for (command, expected) in [(" status --admin", "3 members"), (" explain ", "●")] {
        let line = demo.line_with(command);
        let outcome = run(std::process::Command::new("sh").args(["-c", &line]));
        assert!(outcome.success().contains(expected), "{outcome:#?}");
    }
    demo.signal(Signal::INT);
    let outcome = demo.finish();
    assert_eq!((outcome.code, &*outcome.stderr), (Some(0), ""));
}

#[test]
fn no_crowd_is_sent_at_an_origin_that_forbids_caching() {
    let origin = Server::start(|_| response(200, "cache-control: no-store\r\n", "mine"));
    let mut demo = Process::spawn(&mut treering(&[
        "demo",
        "--free-ports",
        "--nodes",
        "2",
        "--origin",
        &origin.url(),
    ]));
    demo.line_with("not cacheable");
    let node = addresses(&demo.line_with("clients   http"))[0];
    assert_eq!(origin.heads().len(), 2);
    assert!(get(node, "/").text.ends_with("mine"));
    demo.signal(Signal::TERM);
    demo.finish().success();
}

#[test]
fn bad_flags_are_refused() {
    run(&mut treering(&["demo", "--origin", "nonsense"])).refused(&["--origin", "http://HOST"]);
    assert_eq!(run(&mut treering(&["demo", "--nodes", "0"])).code, Some(2));
}
