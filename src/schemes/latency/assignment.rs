//! One node's part in the plan. No I/O and no clock: the same surveys give every node the same plan.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use super::MOST_OBJECTS;
use super::exchange::Surveys;
use super::shares::in_turns;
use crate::cluster::Member;
use crate::config::LatencyClass;
use crate::routing::latency::Plan;
use crate::semantics::Key;

/// The load, over capacity, above which a node pushes objects to its neighbours.
const TOLERANCE: f64 = 1.0;
/// The holders of an object that a request tries before it turns to the trees.
const HOLDERS_TRIED: usize = 3;

#[derive(Default)]
pub(super) struct Assignment {
    /// For each object, holders within its bound, in the order in which to ask them.
    pub holders: HashMap<Key, Vec<Arc<Member>>>,
    /// The objects to hold. The classes take turns, the tightest first, each with its most popular.
    pub held: Vec<Held>,
    /// In requests a second.
    pub load: f64,
    /// By class, the known objects for which the plan had no room.
    pub left_out: Vec<usize>,
}

pub(super) struct Held {
    pub key: Key,
    /// The `Accept-Encoding` values that it is asked for with.
    pub encodings: BTreeSet<Option<Arc<str>>>,
}

/// What all the surveys say of one object.
#[derive(Default)]
struct Object {
    within_ms: u64,
    an_hour: u64,
    encodings: BTreeSet<Option<Arc<str>>>,
}

impl Assignment {
    /// Empty for a node that is not among `surveys`, as when it drains.
    pub fn new(name: &str, surveys: &Surveys, classes: &[LatencyClass]) -> Self {
        let Some(me) = surveys.iter().position(|(node, _)| &*node.name == name) else {
            return Self::default();
        };
        // A peer may have other classes. Their objects share the last place.
        let class_of = |(key, _): &(&Key, Object)| {
            let class = classes.iter().position(|class| class.prefix.covers(key));
            class.unwrap_or(classes.len())
        };
        let mut objects = in_turns(known_objects(surveys), class_of);
        let mut left_out = vec![0; classes.len() + 1];
        for object in objects.drain(objects.len().min(MOST_OBJECTS)..) {
            left_out[class_of(&object)] += 1;
        }
        let planned: BTreeSet<&Key> = objects.iter().map(|(key, _)| *key).collect();
        let inputs: Vec<_> = (surveys.iter())
            .map(|(node, published)| published.survey(&node.name, |key| planned.contains(key)))
            .collect();
        let mut plan = Plan::new(&inputs);
        plan.adjust(&inputs, TOLERANCE);
        plan.prefer_nearest();

        let mut assignment = Self {
            load: plan.load(me),
            left_out,
            ..Self::default()
        };
        for (key, object) in objects {
            let mut holders = plan.holders_within_bound(me, key);
            if holders.first() == Some(&me) {
                assignment.held.push(Held {
                    key: key.clone(),
                    encodings: object.encodings,
                });
            }
            holders.truncate(HOLDERS_TRIED);
            let members = holders.iter().map(|&node| Arc::clone(&surveys[node].0));
            assignment.holders.insert(key.clone(), members.collect());
        }
        assignment
    }
}

/// The tightest bound first, and then the most popular.
fn known_objects(surveys: &Surveys) -> Vec<(&Key, Object)> {
    let mut objects = BTreeMap::new();
    for wanted in surveys.iter().flat_map(|(_, published)| &published.objects) {
        let object = objects.entry(&wanted.key).or_insert_with(|| Object {
            within_ms: wanted.within_ms,
            ..Object::default()
        });
        object.within_ms = object.within_ms.min(wanted.within_ms);
        object.an_hour = object.an_hour.saturating_add(wanted.an_hour);
        object.encodings.insert(wanted.accept_encoding.clone());
    }
    let mut objects: Vec<_> = objects.into_iter().collect();
    objects.sort_by_key(|(_, object)| (object.within_ms, Reverse(object.an_hour)));
    objects
}
