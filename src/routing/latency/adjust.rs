//! The post-adjustment: section 3.4 of the paper.

use std::collections::BTreeSet;

use super::{Object, Server, State};

/// Pushes until no push helps, and returns the number of new copies.
pub(super) fn shed_load(state: &mut State, tolerance: f64) -> usize {
    let copies = |state: &State| -> usize {
        let held = |object: &Object| {
            (0..object.sources.len())
                .filter(|&rank| object.is_held_by(rank))
                .count()
        };
        state.objects.iter().map(held).sum()
    };
    let before = copies(state);
    // By server and object. A hot potato is an object that came back to a server that had pushed
    // it, and stays there. Every push takes a client from its pusher, so this ends.
    let (mut pushed, mut hot_potatoes) = (BTreeSet::new(), BTreeSet::new());
    let mut settled = false;
    while !settled {
        settled = true;
        for rank in 0..state.servers.len() {
            if state.servers[rank].fullness(0.0) <= tolerance {
                continue;
            }
            let mut objects = hottest_first(state, rank)
                .into_iter()
                .filter(|&object| !hot_potatoes.contains(&(rank, object)));
            let Some((target, object)) =
                objects.find_map(|object| Some((push(state, rank, object)?, object)))
            else {
                continue;
            };
            settled = false;
            pushed.insert((rank, object));
            if pushed.contains(&(target, object)) {
                hot_potatoes.insert((target, object));
            }
        }
    }
    copies(state) - before
}

/// The objects that a server holds, by the requests that it serves for them.
fn hottest_first(state: &State, rank: usize) -> Vec<usize> {
    let served = |object: &Object| -> f64 {
        let clients = object.sources.iter().zip(&object.rates);
        clients
            .filter(|&(&source, _)| source == rank)
            .map(|(_, rate)| rate)
            .sum()
    };
    let held = state
        .objects
        .iter()
        .enumerate()
        .filter(|(_, object)| object.is_held_by(rank));
    let mut held: Vec<_> = held
        .map(|(number, object)| (served(object), number))
        .collect();
    held.sort_by(|a, b| b.0.total_cmp(&a.0));
    held.into_iter().map(|(_, number)| number).collect()
}

/// Has the least loaded neighbour hold an object too, if clients can then move to it. The paper
/// leaves open which do: here, those within its bound, while it stays the less full of the two.
fn push(state: &mut State, from: usize, number: usize) -> Option<usize> {
    let (servers, object) = (&state.servers, &state.objects[number]);
    let fullness = |rank: usize| servers[rank].fullness(0.0);
    let to = state
        .neighbours(from, object.bound)
        .min_by(|&a, &b| fullness(a).total_cmp(&fullness(b)))?;

    // A holder serves its own clients, wherever they went before.
    let mut gained = if object.is_held_by(to) {
        0.0
    } else {
        object.rates[to]
    };
    let mut shed = if object.sources[to] == from {
        gained
    } else {
        0.0
    };
    let mut moving = vec![to];
    for client in state.neighbours(to, object.bound) {
        let rate = object.rates[client];
        let evens_out = servers[to].fullness(gained + rate) <= servers[from].fullness(-shed - rate);
        if client != from && object.sources[client] == from && evens_out {
            (gained, shed) = (gained + rate, shed + rate);
            moving.push(client);
        }
    }
    if shed == 0.0 || servers[to].fullness(gained) >= fullness(from) {
        return None;
    }
    let object = &mut state.objects[number];
    for client in moving {
        state.servers[object.sources[client]].load -= object.rates[client];
        state.servers[to].load += object.rates[client];
        object.sources[client] = to;
    }
    Some(to)
}

impl Server {
    /// Load over capacity, with `extra` more requests a second.
    fn fullness(&self, extra: f64) -> f64 {
        (self.load + extra) / self.capacity
    }
}
