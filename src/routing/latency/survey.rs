//! What one node publishes for the plan, and when that is out of date.

use std::collections::BTreeMap;
use std::time::Duration;

/// A measurement has changed once it has moved by this part of the greater figure.
const CHANGE: f64 = 0.25;
/// Round trips on one site vary by more than any part of themselves.
const JITTER: Duration = Duration::from_millis(5);
/// Demand that moves by less than this part of a node's capacity cannot overload anyone.
const SLIGHT_DEMAND: f64 = 0.05;

/// One node's capacity, its distances to others, and its clients' demand.
#[derive(Clone, Debug, PartialEq)]
pub struct Survey<K> {
    pub(super) name: String,
    pub(super) capacity: f64,
    round_trips: BTreeMap<String, Duration>,
    /// Each object's bound and rate.
    pub(super) demand: BTreeMap<K, (Duration, f64)>,
}

impl<K: Ord> Survey<K> {
    /// A node with a unique name, that can serve `capacity` requests a second in good time.
    pub fn new(name: impl Into<String>, capacity: f64) -> Self {
        Self {
            name: name.into(),
            capacity: as_rate(capacity).max(f64::MIN_POSITIVE),
            round_trips: BTreeMap::new(),
            demand: BTreeMap::new(),
        }
    }

    /// Notes how long a fetch from a peer takes. Of a pair's two figures the longer counts, and a
    /// pair with neither are not neighbours.
    pub fn set_round_trip(&mut self, peer: impl Into<String>, time: Duration) {
        self.round_trips.insert(peer.into(), time);
    }

    /// Notes that this node's clients ask for an object `rate` times a second, and that it must be
    /// within a round trip of `bound`.
    pub fn set_demand(&mut self, object: K, bound: Duration, rate: f64) {
        self.demand.insert(object, (bound, as_rate(rate)));
    }

    /// Whether `fresh` should be published in place of this. It should when:
    ///
    /// - the capacity or the set of peers differs, or an object is new or has a new bound;
    /// - a round trip has moved by a quarter and 5 ms, or has risen past a bound;
    /// - rates have moved, all told, by a quarter of the demand and a twentieth of the capacity.
    pub fn is_outdated_by(&self, fresh: &Self) -> bool {
        self.capacity != fresh.capacity
            || self.distances_differ(fresh)
            || self.demand_differs(fresh)
    }

    /// A rise past a bound counts at once and a fall only when it is large, so a round trip that
    /// hovers at a bound settles above it.
    fn distances_differ(&self, fresh: &Self) -> bool {
        let differ = |(&old, &new): (&Duration, &Duration)| {
            let broken = |&(bound, _): &(Duration, f64)| old <= bound && bound < new;
            old.abs_diff(new) > old.max(new).mul_f64(CHANGE).max(JITTER)
                || fresh.demand.values().any(broken)
        };
        self.round_trips.keys().ne(fresh.round_trips.keys())
            || self
                .round_trips
                .values()
                .zip(fresh.round_trips.values())
                .any(differ)
    }

    fn demand_differs(&self, fresh: &Self) -> bool {
        let known = |(key, &(bound, _)): (&K, &(Duration, f64))| {
            self.demand.get(key).is_some_and(|old| old.0 == bound)
        };
        let total = |survey: &Self| survey.demand.values().map(|&(_, rate)| rate).sum::<f64>();
        let moved: f64 = self
            .demand
            .iter()
            .map(|(key, (_, rate))| (rate - fresh.rate(key)).abs())
            .sum();
        !fresh.demand.iter().all(known)
            || moved > (CHANGE * total(self).max(total(fresh))).max(SLIGHT_DEMAND * self.capacity)
    }

    pub(super) fn rate(&self, object: &K) -> f64 {
        self.demand.get(object).map_or(0.0, |&(_, rate)| rate)
    }

    pub(super) fn distance(&self, peer: &Self) -> Duration {
        if self.name == peer.name {
            return Duration::ZERO;
        }
        let (there, back) = (
            self.round_trips.get(&peer.name),
            peer.round_trips.get(&self.name),
        );
        there.max(back).copied().unwrap_or(Duration::MAX)
    }
}

/// Finite and not negative, whatever a peer sent.
fn as_rate(number: f64) -> f64 {
    if number > 0.0 { number.min(1e12) } else { 0.0 }
}
