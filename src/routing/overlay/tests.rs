use std::collections::BTreeSet;

use super::*;
use crate::placement::{Member, Scheme, Seed};

fn overlay(scheme: Scheme, weights: impl IntoIterator<Item = f64>) -> Overlay {
    let member = |(node, weight)| Member::new(format!("node-{node}"), weight);
    let members: Vec<_> = weights.into_iter().enumerate().map(member).collect();
    Overlay::new(&Placement::new(scheme, Seed::new("overlay"), &members))
}

fn equal(scheme: Scheme, nodes: usize) -> Overlay {
    overlay(scheme, vec![1.0; nodes])
}

#[test]
fn every_route_is_short_and_stays_on_links() {
    for scheme in [Scheme::Ring, Scheme::Rendezvous, Scheme::Y0] {
        for nodes in [1, 2, 3, 12, 70] {
            let overlay = equal(scheme, nodes);
            for (from, to) in (0..nodes * nodes).map(|pair| (pair / nodes, pair % nodes)) {
                let route = overlay.route(from, to, |_| false);
                assert!(route.len() as f64 <= (nodes as f64).log2());
                let end = route.iter().fold(from, |at, hop| {
                    assert!(overlay.neighbours(at).contains(hop));
                    *hop
                });
                assert_eq!(end, to);
            }
        }
    }
}

#[test]
fn routes_go_round_failed_nodes_without_a_loop() {
    let overlay = equal(Scheme::Rendezvous, 200);
    for spacing in [2, 40] {
        let failed = |node: usize| !node.is_multiple_of(spacing);
        for to in (spacing..200).step_by(spacing) {
            let route = overlay.route(0, to, failed);
            assert_eq!(route.last(), Some(&to));
            assert!(!route.iter().any(|&node| failed(node)));
            assert_eq!(route.iter().collect::<BTreeSet<_>>().len(), route.len());
        }
    }
}

#[test]
fn links_grow_with_the_logarithm_of_the_cluster() {
    for scheme in [Scheme::Rendezvous, Scheme::Y0] {
        for bits in [6, 9, 12] {
            let overlay = equal(scheme, 1 << bits);
            let links: usize = (0..20).map(|node| overlay.neighbours(node).len()).sum();
            assert!((2 * bits..6 * bits).contains(&(links / 20)), "{scheme:?}");
        }
    }
}

#[test]
fn a_stronger_node_keeps_more_links() {
    let weights = (0..500).map(|node| if node == 0 { 10.0 } else { 1.0 });
    let overlay = overlay(Scheme::Rendezvous, weights);
    assert!((1..500).all(|weak| overlay.neighbours(0).len() > 2 * overlay.neighbours(weak).len()));
}

#[test]
fn a_node_that_holds_nothing_sends_but_never_relays() {
    let weights = (0..100).map(|node| {
        if node < 2 {
            f64::from(node) / 10.0
        } else {
            1.0
        }
    });
    let overlay = overlay(Scheme::Y0, weights);
    for node in 2..100 {
        assert!(overlay.neighbours(node).iter().all(|&link| link >= 2));
        for idle in [0, 1] {
            assert!(
                overlay
                    .neighbours(idle)
                    .contains(&overlay.next_hop(idle, node, |_| false))
            );
            assert_eq!(overlay.route(node, idle, |_| false).last(), Some(&idle));
        }
    }
}
