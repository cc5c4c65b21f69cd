use std::collections::{BTreeMap, BTreeSet};

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::placement::{Member, Scheme, Seed};

/// The caches in these zones as node `me` sees them. Nodes 1 and 2 are dead.
struct Seen<'a> {
    placement: &'a Placement,
    zones: Zones,
    me: usize,
}

impl<'a> Seen<'a> {
    fn by(me: usize, zones: &[String], placement: &'a Placement) -> Self {
        let zones = Zones::new(Some(&zones[me]), zones.iter().map(|zone| Some(&**zone)));
        Self {
            placement,
            zones,
            me,
        }
    }
}

impl Caches for Seen<'_> {
    fn placement(&self) -> &Placement {
        self.placement
    }

    fn is_me(&self, node: usize) -> bool {
        node == self.me
    }

    fn avoids(&self, node: usize) -> bool {
        node == 1 || node == 2
    }

    fn zones(&self) -> &Zones {
        &self.zones
    }
}

fn ring(nodes: usize) -> Placement {
    let members = Vec::from_iter((0..nodes).map(|n| Member::new(n.to_string(), 1.0)));
    Placement::new(Scheme::Ring, Seed::new("plan"), &members)
}

fn keys(count: u8) -> impl Iterator<Item = KeyHash> {
    (0..count).map(|url| Seed::new("plan").hash(&[url]))
}

#[test]
fn a_path_falls_in_rank_passes_over_the_dead_and_leaves_its_zone_only_for_the_root() {
    let (ring, rng) = (ring(12), &mut StdRng::seed_from_u64(1));
    let zones = Vec::from_iter((0..12).map(|node| (node % 2).to_string()));
    let caches = Seen::by(0, &zones, &ring);
    for key in keys(200) {
        let path = path(&caches, 2, key, LEAVES, rng);
        let (&(rank, root), below) = path.split_last().unwrap();
        let first_alive = ring.owners(key, 0).find(|&node| !caches.avoids(node));
        assert_eq!((rank, Some(root)), (Rank::ROOT, first_alive));
        assert!(path.is_sorted_by(|a, b| a.0 > b.0));
        for &(rank, node) in below {
            assert!(rank >= Rank::ZONE_ROOT && [0, 4, 6, 8, 10].contains(&node));
        }
        assert!(path[1..].iter().all(|&(_, node)| node != 0));
    }
}

/// One node at one rank makes one flight of all the requests that leave a zone.
#[test]
fn all_paths_leave_each_zone_from_one_node_at_one_rank_however_the_zones_nest() {
    let (ring, rng) = (ring(40), &mut StdRng::seed_from_u64(2));
    for key in keys(100) {
        let mut draw = |_| {
            let parts = (0..rng.random_range(1..=4)).map(|_| ["a", "b"][rng.random_range(0..2)]);
            Vec::from_iter(parts).join("/")
        };
        let zones = Vec::from_iter((0..40).map(&mut draw));
        let mut exits = BTreeMap::<&str, BTreeSet<_>>::new();
        for edge in 3..40 {
            let level = rng.random_range(0..4);
            let path = path(&Seen::by(edge, &zones, &ring), 2, key, level, rng);
            assert!(path.is_sorted_by(|a, b| a.0 > b.0));
            for (&(rank, from), &(_, to)) in path.iter().zip(&path[1..]) {
                let (from_zone, to_zone) = (&*zones[from], &*zones[to]);
                let Nearness(shared) = Nearness::between(Some(from_zone), Some(to_zone));
                let depth = from_zone.split('/').count() as u8;
                for parts in shared..depth {
                    let left = Nearness(parts + 1).around(from_zone);
                    exits.entry(left).or_default().insert((rank, from));
                }
            }
        }
        assert!(!exits.is_empty());
        assert!(exits.values().all(|exits| exits.len() == 1), "{exits:?}");
    }
}

/// Peers send them to each other.
#[test]
fn ranks_are_as_recorded() {
    let rank = |(parts, position)| Rank::in_zone(Nearness(parts), position);
    let ranks = [(0, 0), (0, 7), (1, 0), (2, 0), (255, 0), (255, 7)].map(rank);
    let numbers = [0, 7, 536_870_913, 536_870_914, 1 << 30, (1 << 30) + 7];
    assert_eq!(ranks.map(|rank| rank.0), numbers);
    assert_eq!(ranks.map(Rank::position), [0, 7, 0, 0, 0, 7].map(Some));
}
