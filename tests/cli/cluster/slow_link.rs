//! A node that sends far more slowly than the others.

use std::thread::scope;

use super::fleet::Fleet;
use super::site::SHADES;
use crate::http::get;

/// The large ones, of which the slow node holds more than it could send before a read times out.
fn read_large_pages(fleet: &Fleet, node: usize) {
    let checker = &fleet.checker;
    scope(|scope| {
        for page in (1..checker.site.pages()).step_by(11) {
            scope.spawn(move || checker.read(node, page, SHADES[0]));
        }
    });
    checker.assert_no_fault();
}

fn ejected(fleet: &Fleet, node: usize) -> Vec<String> {
    let view = fleet.view(node);
    let ejected = view["ejected"].as_array().unwrap().iter();
    let show = |it: &serde_json::Value| format!("{} {}", it["name"], it["reason"]);
    ejected.map(|it| show(it).replace('"', "")).collect()
}

#[test]
fn it_is_passed_over_within_the_request_and_ejected() {
    let fleet = Fleet::relayed(4, 800, &["routing.strategy=ring"]);
    read_large_pages(&fleet, 3);
    fleet.throttle(3, Some(100_000));

    read_large_pages(&fleet, 0);

    assert_eq!(ejected(&fleet, 0), ["n3 slow-link"]);
    let metrics = get(fleet.node(0).admin, "/metrics").text;
    assert!(metrics.contains(r#"treering_ejected{member="n3",reason="slow-link"} 1"#));
    assert!(fleet.metric(0, "treering_failovers_total") > 0);
}

#[test]
fn nobody_is_ejected_when_there_is_no_quicker_link_to_compare_with() {
    let fleet = Fleet::relayed(2, 150, &["routing.strategy=ring"]);
    read_large_pages(&fleet, 1);
    fleet.throttle(1, Some(300_000));

    read_large_pages(&fleet, 0);

    assert_eq!(ejected(&fleet, 0), [""; 0]);
}
