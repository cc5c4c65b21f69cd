//! What a cluster promises, one fault at a time.

use std::time::Duration;

use rand::SeedableRng;
use rand::rngs::StdRng;

use super::checker::{Checker, Load};
use super::fleet::Fleet;
use super::site::{SHADES, Scope};
use crate::http::{Server, get};
use crate::process::{Node, eventually, member};

/// For tests in which an overloaded machine must not pass for a frozen peer.
const LONG_PEER_TIMEOUT: &str = "cluster.peer_timeout=10s";
/// A copy at an edge would hide the loss of the root's.
const ROOT_COPIES_ONLY: &str = "routing.strategy=ring";

fn readers(fleet: &Fleet) -> Load {
    let mut seeds = StdRng::seed_from_u64(1);
    let pause = Duration::from_millis(5);
    fleet
        .checker
        .repeat(Checker::read_anything, 12, pause, &mut seeds)
}

/// Reads every page once, and returns how many fetches that took.
fn read_all(checker: &Checker, nodes: &[usize]) -> usize {
    let before = checker.site.fetches();
    std::thread::scope(|scope| {
        for (turn, &node) in nodes.iter().enumerate() {
            let pages = (turn..checker.site.pages()).step_by(nodes.len());
            scope.spawn(move || pages.for_each(|page| checker.read(node, page, SHADES[0])));
        }
    });
    checker.assert_no_fault();
    checker.site.fetches() - before
}

#[test]
fn with_one_of_six_killed_and_one_frozen_no_request_fails() {
    let mut fleet = Fleet::direct(6, 2000, &["routing.degree=2"]);
    let (checker, load) = (fleet.checker.clone(), readers(&fleet));
    checker.await_reads(300);

    fleet.pause(1);
    fleet.kill(4);
    fleet.settle_among(&[0, 2, 3, 5]);
    checker.await_reads(300);

    fleet.resume(1);
    drop(load);
    checker.assert_no_fault();
    // Only a request that was open at the killed node itself may have failed.
    assert!(checker.tally().excused <= 12, "{:?}", checker.tally());
}

#[test]
fn growing_from_four_to_six_and_draining_two_keeps_the_cache_warm() {
    const PAGES: usize = 300;
    let mut fleet = Fleet::direct(4, PAGES, &[LONG_PEER_TIMEOUT, ROOT_COPIES_ONLY]);
    let checker = fleet.checker.clone();
    assert_eq!(read_all(&checker, &[0, 1, 2, 3]), PAGES);

    fleet.start(4);
    fleet.start(5);
    fleet.settle();
    let after_growth = read_all(&checker, &[5, 4, 3, 2, 1, 0]);

    fleet.drain(&[0, 4]);
    fleet.settle();
    let after_drain = read_all(&checker, &[1, 2, 3, 5]);

    println!("of {PAGES}, fetched again: {after_growth}, then {after_drain}");
    assert!(after_growth <= PAGES / 50, "{after_growth}");
    assert!(after_drain <= PAGES / 50, "{after_drain}");
    assert_eq!(checker.purge(1, Scope::All, false), Some(Vec::new()));
}

#[test]
fn two_hundred_purges_race_with_readers_and_no_read_is_outdated() {
    let fleet = Fleet::direct(6, 20, &[LONG_PEER_TIMEOUT, "routing.degree=2"]);
    let (checker, load) = (&fleet.checker, readers(&fleet));
    let mut rng = StdRng::seed_from_u64(2);
    for _ in 0..200 {
        checker.await_reads(10);
        checker.purge_anything(&mut rng);
    }
    drop(load);
    checker.assert_no_fault();
    let tally = checker.tally();
    assert_eq!((tally.confirmed_purges, tally.excused), (200, 0));
}

#[test]
fn a_paused_node_catches_up_before_it_serves() {
    let fleet = Fleet::direct(3, 12, &["routing.threshold=1"]);
    let checker = &fleet.checker;
    read_all(checker, &[2]);

    fleet.pause(2);
    eventually(|| checker.purge(0, Scope::Page(0), false).unwrap() == ["n2"]);
    // From here on nothing is sent to it, so it can learn of a purge only by asking.
    fleet.forget(0, 2);
    eventually(|| checker.purge(0, Scope::All, false) == Some(Vec::new()));

    std::thread::scope(|scope| {
        for page in 0..checker.site.pages() {
            scope.spawn(move || checker.read(2, page, SHADES[0]));
        }
        eventually(|| checker.tally().begun == 2 * checker.site.pages());
        fleet.resume(2);
    });
    checker.assert_no_fault();
    fleet.settle();
}

#[test]
fn a_node_that_missed_more_purges_than_the_log_keeps_fetches_anew() {
    let fleet = Fleet::direct(2, 12, &[ROOT_COPIES_ONLY, "memory.limit=1MiB"]);
    let checker = &fleet.checker;
    read_all(checker, &[1]);

    fleet.pause(1);
    fleet.forget(0, 1);
    assert_eq!(checker.purge(0, Scope::Section(0), false), Some(Vec::new()));
    for page in 1000..1200 {
        checker.purge(0, Scope::Page(page), false);
    }
    fleet.resume(1);
    fleet.settle();

    read_all(checker, &[1]);
    assert!(fleet.metric(1, "treering_mark_gaps_total") > 0);
    let heads = checker.site.origin.heads();
    assert!(!heads.iter().any(|head| head.contains("if-none-match")));
}

#[test]
fn a_node_restarted_under_its_old_name_takes_its_old_place() {
    const PAGES: usize = 60;
    let mut fleet = Fleet::direct(3, PAGES, &[LONG_PEER_TIMEOUT, ROOT_COPIES_ONLY]);
    let (checker, before) = (fleet.checker.clone(), fleet.view(0));
    read_all(&checker, &[0, 2]);
    let held = fleet.metric(1, "treering_origin_requests_total");

    fleet.kill(1);
    assert_eq!(checker.purge(0, Scope::Tag(9), false).unwrap(), ["n1"]);
    fleet.start(1);
    let address = fleet.node(1).cluster.unwrap().to_string();
    for node in [0, 2] {
        eventually(|| fleet.view(node)["members"][1]["address"] == address);
    }
    fleet.settle();

    assert_eq!(fleet.view(1)["fingerprint"], before["fingerprint"]);
    assert_eq!(read_all(&checker, &[0, 2]), held);
    assert_eq!(fleet.metric(1, "treering_origin_requests_total"), held);
    assert_eq!(checker.purge(2, Scope::All, false), Some(Vec::new()));
}

#[test]
fn the_sides_of_a_partition_serve_on_and_merge_with_each_others_purges() {
    let fleet = Fleet::relayed(4, 20, &[]);
    let (checker, load) = (&fleet.checker, readers(&fleet));
    checker.await_reads(200);

    fleet.cut(&[0, 1], &[2, 3]);
    fleet.settle_among(&[0, 1]);
    fleet.settle_among(&[2, 3]);
    eventually(|| checker.purge(0, Scope::Tag(0), false).unwrap() == ["n2", "n3"]);
    eventually(|| checker.purge(3, Scope::Tag(1), false).unwrap() == ["n0", "n1"]);
    checker.await_reads(200);

    fleet.network.heal();
    fleet.settle();
    drop(load);
    for node in 0..4 {
        eventually(|| (0..20).all(|page| checker.is_newest(node, page)));
    }
    checker.assert_no_fault();
}

#[test]
fn a_node_that_starts_behind_a_partition_confirms_no_purge_alone() {
    let mut fleet = Fleet::relayed(2, 1, &[]);
    fleet.checker.read(0, 0, SHADES[0]);
    fleet.kill(1);
    fleet.cut(&[0], &[1]);
    fleet.start(1);

    let unconfirmed = fleet.checker.purge(1, Scope::All, false).unwrap();

    assert_eq!(fleet.view(0)["members"][0]["address"], unconfirmed[0]);
    fleet.network.heal();
    eventually(|| fleet.checker.is_newest(0, 0));
}

#[test]
fn nodes_that_start_together_confirm_no_purge_among_themselves() {
    // They wait for the paused member this long, and then serve without it.
    let mut fleet = Fleet::relayed(5, 5, &["cluster.peer_timeout=1m", "routing.threshold=1"]);
    let checker = fleet.checker.clone();
    fleet.drain(&[1, 2, 3, 4]);
    read_all(&checker, &[0]);

    fleet.pause(0);
    (1..5).for_each(|node| fleet.start(node));
    std::thread::scope(|scope| {
        for node in 1..5 {
            let checker = &checker;
            scope.spawn(move || {
                assert_eq!(
                    checker.purge(node, Scope::Page(node), false),
                    Some(Vec::new())
                );
                checker.read(0, node, SHADES[0]);
            });
        }
        eventually(|| {
            (1..5).all(|node| fleet.view(node)["members"].as_array().unwrap().len() == 4)
        });
        assert_eq!(checker.tally().confirmed_purges, 0);
        fleet.resume(0);
    });
    checker.assert_no_fault();
}

fn members(node: &Node) -> usize {
    let view = get(node.admin, "/v1/cluster").json();
    view["members"].as_array().unwrap().len()
}

#[test]
fn a_dns_name_is_enough_to_join() {
    let origin = Server::origin();
    let first = Node::start(&mut member(origin.address, "first", &[]));
    let name = format!("localhost:{}", first.cluster.unwrap().port());
    let second = Node::start(member(origin.address, "second", &[]).args(["--join", &name]));
    eventually(|| members(&first) == 2 && members(&second) == 2);
}

#[test]
fn a_node_whose_join_name_does_not_resolve_becomes_ready_alone() {
    let origin = Server::origin();
    // A label of over 63 bytes cannot even be put in a query, so no name server is asked.
    let name = format!("{}.invalid:7000", "x".repeat(64));
    let mut node = Node::spawn(member(origin.address, "early", &[]).args(["--join", &name]));
    node.process.line_with("cannot resolve");
    node.process.line_with("serving alone");
    eventually(|| get(node.admin, "/readyz").status == 200);
    assert_eq!(get(node.address, "/a").status, 200);
    let purge = node.ask(&["purge", "--all"]);
    assert!(
        purge.code == Some(3) && purge.stderr.contains(&name),
        "{purge:?}"
    );
}
