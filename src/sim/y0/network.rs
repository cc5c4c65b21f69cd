//! One random cluster under one design, and its shares, links and routes.

use rand::RngExt;

use super::chord::{Chord, Tables};
use crate::placement::circle::{Circle, spot};
use crate::placement::y0::DISCARD_BELOW;
use crate::placement::{Placement, Scheme};
use crate::routing::overlay::{Overlay, Peer};
use crate::sim::{Lab, Random, greatest, mean, member};

#[derive(Clone, Copy, PartialEq, strum::IntoStaticStr, strum::VariantArray)]
pub(super) enum Dht {
    Chord,
    /// Chord with log2(n) virtual servers for each unit of capacity.
    #[strum(serialize = "virtual servers")]
    VirtualServers,
    Y0,
}

/// Y0 is the placement that serves; the others are the paper's Basic-VSS.
pub(super) struct Network {
    /// With a mean of 1.
    capacities: Vec<f64>,
    ring: Ring,
}

enum Ring {
    Clustered(Placement),
    Scattered(Vec<Vec<u32>>, Circle),
}

impl Network {
    /// Capacities follow a power law of this exponent, or are equal.
    pub fn new(dht: Dht, nodes: usize, exponent: Option<f64>, lab: &mut Lab) -> Self {
        let pareto = |exponent: f64, rng: &mut Random| {
            (1.0 - rng.random::<f64>()).powf(1.0 / (1.0 - exponent))
        };
        let weights: Vec<f64> = (0..nodes)
            .map(|_| exponent.map_or(1.0, |e| pareto(e, &mut lab.rng)))
            .collect();
        let unit = mean(weights.iter().copied());
        let capacities: Vec<f64> = weights.iter().map(|weight| weight / unit).collect();
        let ring = if dht == Dht::Y0 {
            let members: Vec<_> = weights
                .iter()
                .enumerate()
                .map(|(node, &w)| member(node, w))
                .collect();
            Ring::Clustered(Placement::new(Scheme::Y0, lab.seed(), &members))
        } else {
            let alpha = if dht == Dht::Chord {
                1.0
            } else {
                (nodes as f64).log2()
            };
            let scatter = |&capacity: &f64| {
                let count = if capacity < DISCARD_BELOW {
                    0.0
                } else {
                    capacity * alpha
                };
                (0..count.round() as u32)
                    .map(|_| lab.rng.random())
                    .collect()
            };
            let ids: Vec<Vec<u32>> = capacities.iter().map(scatter).collect();
            let circle = Circle::of_ids(ids.iter().map(|ids| ids.iter().copied()));
            Ring::Scattered(ids, circle)
        };
        Self { capacities, ring }
    }

    /// Each node's capacity, and its part of the circle.
    fn shares(&self) -> impl Iterator<Item = (f64, f64)> {
        let shares = match &self.ring {
            Ring::Clustered(placement) => placement.shares().to_vec(),
            Ring::Scattered(ids, circle) => circle.successor_shares(ids.len()),
        };
        self.capacities.iter().copied().zip(shares)
    }

    pub fn maximum_share(&self) -> f64 {
        let relative: Vec<f64> = self
            .shares()
            .map(|(capacity, share)| share / capacity)
            .collect();
        greatest(&relative) * relative.len() as f64
    }

    pub fn percent_discarded(&self) -> f64 {
        100.0
            * mean(
                self.shares()
                    .map(|(capacity, share)| if share == 0.0 { capacity } else { 0.0 }),
            )
    }

    fn overlay(&self) -> Overlay {
        match &self.ring {
            Ring::Clustered(placement) => Overlay::new(placement),
            Ring::Scattered(ids, _) => {
                // Each virtual server has a finger table of its own.
                let peer = |(node, ids): (u32, &Vec<u32>)| {
                    if ids.is_empty() {
                        Peer::new(Vec::new(), vec![node.reverse_bits()], DISCARD_BELOW)
                    } else {
                        Peer::new(ids.clone(), ids.clone(), 1.0)
                    }
                };
                Overlay::of_peers((0..).zip(ids).map(peer).collect())
            }
        }
    }

    /// Every node routes to a random point by Chord's own rules.
    pub fn mean_chord_route(&self, tables: Tables, rng: &mut Random) -> f64 {
        let Ring::Scattered(_, circle) = &self.ring else {
            unreachable!("Y0 has no finger table for each id");
        };
        let chord = Chord::new(circle, &self.capacities, tables, rng);
        mean((0..self.capacities.len()).map(|from| chord.hops(from, rng.random()).into()))
    }

    /// Every node routes to the owner of a random point, over the overlay that serves. That knows
    /// the owner from the start, and every id of each neighbour.
    pub fn mean_route(&self, rng: &mut Random) -> f64 {
        let overlay = self.overlay();
        mean((0..self.capacities.len()).filter_map(|from| {
            let to = match &self.ring {
                Ring::Clustered(placement) => placement.owner_of(rng.random(), |_| false),
                Ring::Scattered(_, circle) => circle.successors(spot(rng.random())).next(),
            };
            Some(overlay.route(from, to?, |_| false).len() as f64)
        }))
    }

    /// The mean, over nodes that are not discarded, of distinct peers over capacity.
    pub fn normalised_degree(&self) -> f64 {
        let overlay = self.overlay();
        let mut degrees = vec![0.0; self.capacities.len()];
        for node in 0..degrees.len() {
            for &peer in overlay.neighbours(node) {
                degrees[node] += 1.0;
                degrees[peer] += f64::from(overlay.neighbours(peer).binary_search(&node).is_err());
            }
        }
        let kept = degrees
            .iter()
            .zip(&self.capacities)
            .filter(|&(_, &capacity)| capacity >= DISCARD_BELOW);
        mean(kept.map(|(degree, capacity)| degree / capacity))
    }
}
