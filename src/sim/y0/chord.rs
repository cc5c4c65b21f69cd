//! Plain Chord's routing, the paper's baseline: sections II-C and III-D.
//!
//! Each virtual server is a peer with tables of its own. A node may use the tables of all its
//! virtual servers, but a link tells it one id of the neighbour, and not that neighbour's others.

use rand::RngExt;

use crate::placement::circle::{Circle, TURN};
use crate::sim::Random;

/// The links that routes may take.
#[derive(Clone, Copy)]
pub(super) enum Tables {
    /// As section III-D describes Chord.
    Fingers,
    /// Also the 2·log2(n) successors that each virtual server keeps.
    FingersAndSuccessors,
}

/// Virtual servers are known by their indices on the circle.
pub(super) struct Chord<'a> {
    circle: &'a Circle,
    /// How many successors of a virtual server a route may take.
    successors: usize,
    /// By node, in ascending order: its own virtual servers, and those that it links to.
    own: Vec<Vec<usize>>,
    links: Vec<Vec<usize>>,
}

impl<'a> Chord<'a> {
    /// The circle's ranks are nodes. It must have a point.
    pub fn new(circle: &'a Circle, capacities: &[f64], tables: Tables, rng: &mut Random) -> Self {
        let (nodes, servers) = (capacities.len(), circle.points().len());
        let log_n = (nodes as f64).log2();
        let successors = match tables {
            Tables::Fingers => 1,
            Tables::FingersAndSuccessors => (2.0 * log_n).round() as usize,
        };
        let owner = |at: u32| circle.before(at) % servers;
        let (mut own, mut links) = (vec![Vec::new(); nodes], vec![Vec::new(); nodes]);
        for (server, point) in circle.points().iter().enumerate() {
            let fingers = (0..u32::BITS).map(|bit| owner(point.at.wrapping_add(1 << bit)));
            let following = (1..=successors).map(|step| (server + step) % servers);
            own[point.rank as usize].push(server);
            links[point.rank as usize].extend(fingers.chain(following));
        }
        for (links, capacity) in links.iter_mut().zip(capacities) {
            if links.is_empty() {
                // A discarded node spreads its links evenly from a random point.
                let (start, count) = (rng.random::<u32>(), (3.0 * capacity * log_n).ceil());
                let target = |nth: u32| start.wrapping_add((f64::from(nth) / count * TURN) as u32);
                links.extend((0..count as u32).map(target).map(owner));
            }
            links.sort_unstable();
            links.dedup();
        }
        Self {
            circle,
            successors,
            own,
            links,
        }
    }

    /// The messages between nodes that take a request from `node` to the owner of `key`.
    pub fn hops(&self, mut node: usize, key: u32) -> u32 {
        let points = self.circle.points();
        let owner = self.circle.before(key) % points.len();
        let nearest_before = |servers: &[usize]| {
            let behind = &servers[..servers.partition_point(|&server| server < owner)];
            behind.last().or(servers.last()).copied()
        };
        let sees_owner = |server| (owner + points.len() - server) % points.len() <= self.successors;
        let mut hops = 0;
        while node != points[owner].rank as usize {
            let next = if nearest_before(&self.own[node]).is_some_and(sees_owner) {
                owner
            } else {
                nearest_before(&self.links[node]).expect("every node has a link")
            };
            node = points[next].rank as usize;
            hops += 1;
        }
        hops
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

    use super::*;

    /// Evenly spaced virtual servers, each on the node given. Returns the hops from node 0 to one.
    fn hops(nodes: &[usize], tables: Tables, to: u32) -> u32 {
        let spacing = (TURN / nodes.len() as f64) as u32;
        let mut ids = vec![Vec::new(); nodes.len()];
        for (server, &node) in (0..).zip(nodes) {
            ids[node].push(server * spacing);
        }
        let (circle, rng) = (Circle::of_ids(ids), &mut Random::seed_from_u64(1));
        Chord::new(&circle, &vec![1.0; nodes.len()], tables, rng).hops(0, to * spacing)
    }

    #[test]
    fn fingers_take_a_hop_for_each_bit_of_the_way_to_the_predecessor_and_one_more() {
        let nodes: Vec<usize> = (0..64).collect();
        assert_eq!(hops(&nodes, Tables::Fingers, 0), 0);
        for to in 1..64u32 {
            assert_eq!(hops(&nodes, Tables::Fingers, to), (to - 1).count_ones() + 1);
        }
        assert_eq!(hops(&nodes, Tables::FingersAndSuccessors, 12), 1);
        assert_eq!(hops(&nodes, Tables::FingersAndSuccessors, 13), 2);
    }

    #[test]
    fn a_node_knows_its_own_ids_but_not_the_other_ids_of_a_neighbour() {
        let mut nodes: Vec<usize> = (0..64).collect();
        nodes[63] = 1;
        assert_eq!(hops(&nodes, Tables::Fingers, 63), 6);
        nodes[62] = 0;
        assert_eq!(hops(&nodes, Tables::Fingers, 63), 1);
    }
}
