//! Copies within a latency bound of every node: Huang, Zhou, Abdelzaher, Son and Stankovic, "Load
//! Balancing in Bounded-Latency Content Distribution".
//!
//! The paper's servers take turns by passing messages. Here each node publishes a [`Survey`] and
//! plays out everyone's turns for itself. The same surveys give the same [`Plan`], in whatever
//! order they come, so there is no coordinator. A node publishes again only when its survey
//! [`is_outdated_by`](Survey::is_outdated_by) a fresh one, so the plan does not flap.
//!
//! ```
//! use std::time::Duration;
//! use treering::routing::latency::{Plan, Survey};
//!
//! let ms = Duration::from_millis;
//! let mut surveys = ["lisbon", "porto", "lima"].map(|name| Survey::new(name, 1000.0));
//! surveys[0].set_round_trip("porto", ms(8));
//! surveys[0].set_round_trip("lima", ms(190));
//! surveys[0].set_demand("/prices", ms(50), 20.0);
//!
//! let plan = Plan::new(&surveys);
//! assert_eq!(plan.holders(0, &"/prices").len(), 2);
//! assert_eq!(plan.source(2, &"/prices"), Some(2));
//! ```

mod adjust;
mod survey;
#[cfg(test)]
mod tests;
mod turns;

use std::collections::BTreeMap;
use std::time::Duration;

pub use survey::Survey;

/// Who holds which object, and whom each node asks for it. Nodes are indices into the surveys.
///
/// `K` names an object. Every object in any survey is held by each node or one of its neighbours.
#[derive(Clone, Debug)]
pub struct Plan<K> {
    /// Sorted; an object's number is its place here.
    keys: Vec<K>,
    /// Each node's rank by name. The planner knows nodes only by rank, so that the order of the
    /// surveys decides no tie and no rounding.
    ranks: Vec<usize>,
    nodes: Vec<usize>,
    state: State,
}

#[derive(Clone, Debug)]
struct State {
    servers: Vec<Server>,
    objects: Vec<Object>,
}

#[derive(Clone, Debug)]
struct Server {
    name: String,
    capacity: f64,
    load: f64,
    /// By rank. Unmeasured is `Duration::MAX`.
    distances: Vec<Duration>,
}

#[derive(Clone, Debug)]
struct Object {
    bound: Duration,
    /// By rank: requests a second from that node's clients, and the holder that serves them. A
    /// holder serves itself.
    rates: Vec<f64>,
    sources: Vec<usize>,
}

impl<K: Ord + Clone> Plan<K> {
    /// Plans the classes tightest first. A class is the objects that share a bound.
    pub fn new(surveys: &[Survey<K>]) -> Self {
        Self::with_classes_sorted_by(surveys, |bound| bound)
    }

    pub(crate) fn with_classes_sorted_by<O: Ord>(
        surveys: &[Survey<K>],
        order: impl Fn(Duration) -> O,
    ) -> Self {
        let mut nodes: Vec<usize> = (0..surveys.len()).collect();
        nodes.sort_by_key(|&node| &surveys[node].name);
        let mut ranks: Vec<usize> = (0..surveys.len()).collect();
        ranks.sort_by_key(|&rank| nodes[rank]);
        let ranked: Vec<&Survey<K>> = nodes.iter().map(|&node| &surveys[node]).collect();

        // Nodes disagree on an object's bound while new settings roll out.
        let mut bounds: BTreeMap<&K, Duration> = BTreeMap::new();
        for (key, &(bound, _)) in surveys.iter().flat_map(|survey| &survey.demand) {
            let tightest = bounds.entry(key).or_insert(bound);
            *tightest = bound.min(*tightest);
        }
        let server = |survey: &&Survey<K>| Server {
            name: survey.name.clone(),
            capacity: survey.capacity,
            load: 0.0,
            distances: ranked.iter().map(|peer| survey.distance(peer)).collect(),
        };
        let object = |(key, &bound): (&&K, &Duration)| Object {
            bound,
            rates: ranked.iter().map(|survey| survey.rate(key)).collect(),
            sources: (0..ranked.len()).collect(),
        };
        let mut state = State {
            servers: ranked.iter().map(server).collect(),
            objects: bounds.iter().map(object).collect(),
        };
        let mut classes: Vec<Duration> = bounds.values().copied().collect();
        classes.sort_by_key(|&bound| order(bound));
        classes.dedup();
        for bound in classes {
            turns::allocate(&mut state, bound);
        }
        Self {
            keys: bounds.into_keys().cloned().collect(),
            ranks,
            nodes,
            state,
        }
    }

    /// The paper's post-adjustment. Takes the demand in `surveys`, which may be newer than the
    /// plan's, and has each node above `tolerance` times its capacity push its hottest objects to
    /// its least loaded neighbours. Returns the number of copies added; none is taken away.
    ///
    /// Nodes and objects that the plan does not know are ignored.
    pub fn adjust(&mut self, surveys: &[Survey<K>], tolerance: f64) -> usize {
        let State { servers, objects } = &mut self.state;
        for (rank, server) in servers.iter_mut().enumerate() {
            server.load = 0.0;
            if let Some(survey) = surveys.iter().find(|survey| survey.name == server.name) {
                for (key, object) in self.keys.iter().zip(objects.iter_mut()) {
                    object.rates[rank] = survey.rate(key);
                }
            }
        }
        for object in objects {
            for (&source, rate) in object.sources.iter().zip(&object.rates) {
                servers[source].load += rate;
            }
        }
        adjust::shed_load(&mut self.state, tolerance)
    }

    /// Moves each node's requests to the nearest holder that has the capacity for them. The turns
    /// leave a node with the first neighbour that took the object, which need not be the nearest.
    pub fn prefer_nearest(&mut self) {
        let State { servers, objects } = &mut self.state;
        for object in objects {
            let holders: Vec<usize> = (0..servers.len())
                .filter(|&rank| object.is_held_by(rank))
                .collect();
            for (client, source) in object.sources.iter_mut().enumerate() {
                let (rate, distances) = (object.rates[client], &servers[client].distances);
                let has_room = |rank: usize| servers[rank].load + rate <= servers[rank].capacity;
                let nearer = (holders.iter().copied())
                    .filter(|&rank| distances[rank] < distances[*source] && has_room(rank));
                if let Some(nearest) = nearer.min_by_key(|&rank| distances[rank]) {
                    servers[*source].load -= rate;
                    servers[nearest].load += rate;
                    *source = nearest;
                }
            }
        }
    }

    /// The holder that should serve `node`'s requests for an object: itself or a neighbour, chosen
    /// with their capacities in mind. None for an unknown object.
    ///
    /// # Panics
    /// If `node` is not one of the surveys. So do the other methods.
    pub fn source(&self, node: usize, key: &K) -> Option<usize> {
        let object = self.object(key)?;
        Some(self.nodes[object.sources[self.ranks[node]]])
    }

    /// Every holder of an object, nearest to `node` first.
    pub fn holders(&self, node: usize, key: &K) -> Vec<usize> {
        let Some(object) = self.object(key) else {
            return Vec::new();
        };
        let from = self.ranks[node];
        let mut holders: Vec<usize> = (0..self.nodes.len())
            .filter(|&rank| object.is_held_by(rank))
            .collect();
        holders.sort_by_key(|&rank| (self.state.servers[from].distances[rank], rank != from));
        holders.into_iter().map(|rank| self.nodes[rank]).collect()
    }

    /// The holders that meet an object's bound for `node`: its [`source`](Self::source), and then
    /// the others, nearest first.
    pub fn holders_within_bound(&self, node: usize, key: &K) -> Vec<usize> {
        let Some(object) = self.object(key) else {
            return Vec::new();
        };
        let from = self.ranks[node];
        let distances = &self.state.servers[from].distances;
        let mut holders = self.holders(node, key);
        holders.retain(|&holder| distances[self.ranks[holder]] <= object.bound);
        holders.sort_by_key(|&holder| self.ranks[holder] != object.sources[from]);
        holders
    }

    /// The objects that a node must keep.
    pub fn held_by(&self, node: usize) -> impl Iterator<Item = &K> {
        let rank = self.ranks[node];
        let objects = self.keys.iter().zip(&self.state.objects);
        objects.filter_map(move |(key, object)| object.is_held_by(rank).then_some(key))
    }

    /// The requests a second that the plan sends a node. Above its capacity, bounds will be missed.
    pub fn load(&self, node: usize) -> f64 {
        self.state.servers[self.ranks[node]].load
    }

    fn object(&self, key: &K) -> Option<&Object> {
        Some(&self.state.objects[self.keys.binary_search(key).ok()?])
    }
}

impl State {
    /// The other servers within `bound` of one.
    fn neighbours(&self, rank: usize, bound: Duration) -> impl Iterator<Item = usize> {
        let distances = &self.servers[rank].distances;
        (0..distances.len()).filter(move |&peer| peer != rank && distances[peer] <= bound)
    }
}

impl Object {
    fn is_held_by(&self, rank: usize) -> bool {
        self.sources[rank] == rank
    }
}
