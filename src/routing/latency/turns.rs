//! Tokens and allocation for one class: sections 3.1 and 3.2 of the paper.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::time::Duration;

use super::State;
use crate::placement::{KeyHash, Seed};

/// A rate's bits, which sort as rates do since none is negative, and an object.
type Wanted = (u64, Reverse<usize>);

/// Gives every server a source for each object with this bound.
pub(super) fn allocate(state: &mut State, bound: Duration) {
    let ranks = 0..state.servers.len();
    let seed = Seed::new("turns");
    let draws: Vec<KeyHash> = state
        .servers
        .iter()
        .map(|server| seed.hash(server.name.as_bytes()))
        .collect();
    let mut class = Class::new(state, bound);
    let mut tokens = Vec::new();
    for round in (0..=u32::MAX).cycle() {
        if class.available.iter().all(BTreeSet::is_empty) {
            break;
        }
        tokens.clear();
        tokens.extend(ranks.clone().map(|rank| (draws[rank].point(round), rank)));
        for rank in ranks.clone() {
            if class.neighbours[rank]
                .iter()
                .all(|&peer| tokens[peer] < tokens[rank])
            {
                // A winning number is large, but its remainder is as random as any.
                class.take_turn(rank, tokens[rank].0 % ranks.len() as u64);
            }
        }
    }
}

struct Class<'a> {
    state: &'a mut State,
    /// Each server's neighbours, those with the fewest of their own first.
    neighbours: Vec<Vec<usize>>,
    /// The objects that each server has no source for yet.
    available: Vec<BTreeSet<Wanted>>,
}

impl<'a> Class<'a> {
    fn new(state: &'a mut State, bound: Duration) -> Self {
        let ranks = 0..state.servers.len();
        let mut neighbours: Vec<Vec<usize>> = ranks
            .clone()
            .map(|rank| state.neighbours(rank, bound).collect())
            .collect();
        let degrees: Vec<usize> = neighbours.iter().map(Vec::len).collect();
        for peers in &mut neighbours {
            peers.sort_by_key(|&peer| degrees[peer]);
        }
        let wanted_by = |rank: usize| {
            let class = state
                .objects
                .iter()
                .enumerate()
                .filter(|(_, object)| object.bound == bound);
            class
                .map(|(number, object)| (object.rates[rank].to_bits(), Reverse(number)))
                .collect()
        };
        let available = ranks.map(wanted_by).collect();
        Self {
            state,
            neighbours,
            available,
        }
    }

    /// `lot` is uniform below the number of servers.
    fn take_turn(&mut self, rank: usize, lot: u64) {
        let available = &self.available[rank];
        let fitting = available
            .range(..=(self.spare(rank).to_bits(), Reverse(0)))
            .next_back();
        // When nothing fits, the least popular is taken with a chance in proportion to degree.
        let forced = available
            .first()
            .filter(|_| lot <= self.neighbours[rank].len() as u64);
        let Some(&(_, Reverse(object))) = fitting.or(forced) else {
            return;
        };
        self.serve(object, rank, rank);
        for index in 0..self.neighbours[rank].len() {
            let peer = self.neighbours[rank][index];
            if self.state.objects[object].rates[peer] <= self.spare(rank) {
                self.serve(object, peer, rank);
            }
        }
    }

    fn spare(&self, rank: usize) -> f64 {
        let server = &self.state.servers[rank];
        server.capacity - server.load.min(server.capacity)
    }

    /// Makes `holder` the source for `client`, unless that has one.
    fn serve(&mut self, number: usize, client: usize, holder: usize) {
        let object = &mut self.state.objects[number];
        let rate = object.rates[client];
        if self.available[client].remove(&(rate.to_bits(), Reverse(number))) {
            object.sources[client] = holder;
            self.state.servers[holder].load += rate;
        }
    }
}
