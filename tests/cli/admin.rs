//! `status`, `explain`, `purge` and `forget`.

use serde_json::json;

use crate::http::{Server, dead_port, get, response};
use crate::process::{Node, SECRET, cluster, eventually, run, serve, treering};

#[test]
fn status_lists_every_member() {
    let origin = Server::origin();
    let nodes = cluster(origin.address, &["one", "two", "three"]);
    let outcome = nodes[1].ask(&["status"]);
    assert!(
        outcome.success().starts_with("two sees 3 members"),
        "{outcome:#?}"
    );
    for name in ["one ", "two ", "three "] {
        assert!(
            outcome
                .stdout
                .lines()
                .any(|line| line.starts_with(name) && line.contains("live")),
            "{outcome:#?}"
        );
    }
}

#[test]
fn explain_marks_the_root_once_it_holds_a_copy() {
    let origin = Server::origin();
    let nodes = cluster(origin.address, &["one", "two", "three"]);
    let path = "/a?b=c&d=%20+";
    let answer = nodes[0].ask(&["explain", path, "--json"]).json();
    let root = answer["root"].as_str().unwrap();
    assert!(
        nodes[1]
            .ask(&["explain", path])
            .success()
            .contains(&format!("└── ○ {root} #0"))
    );
    get(nodes[2].address, path);
    let url = format!("http://{}{path}", nodes[2].address);
    eventually(|| {
        nodes[1]
            .ask(&["explain", &url])
            .success()
            .contains(&format!("└── ● {root} #0"))
    });
}

#[test]
fn explain_draws_each_level_and_keeps_outside_text_as_text() {
    let place = |position: u32, node: &str, parent: Option<u32>| json!({"position": position, "node": node, "parent": parent, "level": 0});
    let answer = json!({
        "key": "k\u{1b}[2J", "root": "a", "strategy": "tree", "entry": "leaf", "degree": 2, "threshold": 1,
        "tree": [place(0, "a", None), place(1, "b", Some(0)), place(2, "c\u{1b}", Some(0)), place(3, "d", Some(1))],
        "holders": [{"node": "b", "copies": [{"status": 200, "bytes": 5, "age": 61, "ttl": -1}]}],
    });
    let admin = Server::start(move |_| response(200, "", &answer.to_string()));
    let outcome = run(&mut treering(&["explain", "/", "--admin", &admin.url()]));
    let tree = [
        "origin",
        "└── ○ a #0",
        "    ├── ● b #1",
        "    │   └── ○ d #3",
        r"    └── ○ c\u{1b} #2",
    ];
    assert!(
        outcome.success().contains(&tree.join("\n")),
        "{}",
        outcome.stdout
    );
    assert!(outcome.stdout.contains("stale") && !outcome.stdout.contains('\x1b'));
}

#[test]
fn each_kind_of_purge_reaches_every_node_and_spares_the_rest() {
    let origin = Server::origin();
    let nodes = cluster(origin.address, &["one", "two", "three"]);
    let fetches = || {
        let before = origin.heads().len();
        for node in &nodes {
            for path in ["/a/1", "/a/2", "/b/1"] {
                assert_eq!(get(node.address, path).status, 200);
            }
        }
        origin.heads().len() - before
    };
    assert_eq!(fetches(), 3);
    let url = |path: &str| format!("http://{}{path}", nodes[0].address);
    for (what, expected) in [
        (&[&*url("/a/1")][..], 1),
        (&["--prefix", &url("/a/")], 2),
        (&["--tag", "b"], 1),
        (&["--all"], 3),
    ] {
        assert_eq!(
            run(nodes[1].command(&["purge"]).args(what)).success(),
            "purged on 3 nodes\n"
        );
        assert_eq!(fetches(), expected, "{what:?}");
    }
    assert_eq!(
        nodes[1].ask(&["purge", "--all", "--soft"]).success(),
        "made stale on 3 nodes\n"
    );
    nodes[1].ask(&["purge", "not a URL"]).refused(&["URL"]);
    assert_eq!(nodes[1].ask(&["purge"]).code, Some(2));
    assert_eq!(
        nodes[1].ask(&["purge", "--all", "--tag", "a"]).code,
        Some(2)
    );
}

#[test]
fn a_purge_is_unconfirmed_until_a_killed_member_is_forgotten() {
    let origin = Server::origin();
    let mut nodes = cluster(origin.address, &["one", "two", "rack/3 #"]);
    nodes.pop();
    let outcome = nodes[0].ask(&["purge", "--all", "--json"]);
    assert_eq!(
        (outcome.code, &outcome.json()["unconfirmed"]),
        (Some(3), &json!(["rack/3 #"]))
    );
    eventually(|| {
        nodes[0]
            .ask(&["status"])
            .success()
            .contains("rack/3 # vanished")
    });
    nodes[0].ask(&["forget", "nobody"]).refused(&["nobody"]);
    nodes[0].ask(&["forget", "rack/3 #"]).success();
    assert_eq!(
        nodes[0].ask(&["purge", "--all"]).success(),
        "purged on 2 nodes\n"
    );
}

#[test]
fn the_token_comes_from_a_variable_or_a_file() {
    let origin = Server::origin();
    let node = Node::start(serve(origin.address).env("TREERING_ADMIN_TOKEN", SECRET));
    node.ask(&["status"]).refused(&["TREERING_ADMIN_TOKEN"]);
    let mut status = node.command(&["status"]);
    run(status.env("TREERING_ADMIN_TOKEN", SECRET)).success();
    run(status.env("TREERING_ADMIN_TOKEN", "long enough, but wrong")).refused(&["does not accept"]);
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, format!("\u{feff}{SECRET}\r\n")).unwrap();
    run(status.arg("--token-file").arg(file.path())).success();
}

#[test]
fn proxy_variables_are_ignored() {
    let (origin, proxy) = (Server::origin(), Server::origin());
    let node = Node::start(&mut serve(origin.address));
    run(node
        .command(&["status"])
        .env("http_proxy", proxy.url())
        .env("ALL_PROXY", proxy.url()))
    .success();
    assert!(proxy.heads().is_empty());
}

#[test]
fn a_wrong_address_gets_one_line() {
    let origin = Server::origin();
    let node = Node::start(&mut serve(origin.address));
    let (_held, dead) = dead_port();
    for (address, words) in [
        (dead.to_string(), "refused"),
        (origin.url(), "not a treering admin port"),
        (node.address.to_string(), "client port"),
        ("127.0.0.1:x".into(), "--admin"),
    ] {
        run(&mut treering(&["status", "--admin", &address])).refused(&[words]);
    }
}
