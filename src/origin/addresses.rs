//! An origin's addresses, and which of them have lately failed.

use std::collections::{HashMap, HashSet};
use std::io;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::names::Names;

/// How long an address that failed a request is tried late.
const REST: Duration = Duration::from_secs(10);

pub(super) struct Addresses {
    names: Names,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    known: Vec<SocketAddr>,
    resting_until: HashMap<SocketAddr, Instant>,
    unhealthy: HashSet<SocketAddr>,
    turn: usize,
}

/// From best to worst. A failed request may be due to its URL, so it counts for less than a check.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Standing {
    Up,
    FailedARequest,
    FailsItsCheck,
}

impl Addresses {
    pub fn new(names: &[String]) -> Self {
        Self {
            names: Names::new(names),
            state: Mutex::default(),
        }
    }

    /// The addresses, in the order in which to try them.
    pub async fn resolve(&self, timeout: Duration) -> io::Result<Vec<SocketAddr>> {
        let found = self.names.addresses(timeout).await?;
        let mut state = self.state.lock();
        state.learn(found);
        Ok(state.order(Instant::now()))
    }

    pub fn note_failure(&self, address: SocketAddr) {
        (self.state.lock().resting_until).insert(address, Instant::now() + REST);
    }

    pub fn note_check(&self, address: SocketAddr, passed: bool) {
        let mut state = self.state.lock();
        if passed {
            state.unhealthy.remove(&address);
            state.resting_until.remove(&address);
        } else {
            state.unhealthy.insert(address);
        }
    }

    /// Whether an open connection to `address` should give way to one elsewhere.
    pub fn avoids(&self, address: SocketAddr) -> bool {
        self.state.lock().avoids(address, Instant::now())
    }
}

impl State {
    fn learn(&mut self, mut found: Vec<SocketAddr>) {
        found.sort_unstable();
        found.dedup();
        (self.resting_until).retain(|address, _| found.contains(address));
        self.unhealthy.retain(|address| found.contains(address));
        self.known = found;
    }

    fn standing(&self, address: &SocketAddr, now: Instant) -> Standing {
        if self.unhealthy.contains(address) {
            Standing::FailsItsCheck
        } else if (self.resting_until.get(address)).is_some_and(|until| now < *until) {
            Standing::FailedARequest
        } else {
            Standing::Up
        }
    }

    /// The best take turns to be first. The others are still tried, last.
    fn order(&mut self, now: Instant) -> Vec<SocketAddr> {
        let mut order = self.known.clone();
        order.sort_by_key(|address| self.standing(address, now));
        let best = order.partition_point(|address| !self.avoids(*address, now));
        order[..best].rotate_left(self.turn.checked_rem(best).unwrap_or(0));
        self.turn = self.turn.wrapping_add(1);
        order
    }

    fn avoids(&self, address: SocketAddr, now: Instant) -> bool {
        let own = self.standing(&address, now);
        own > Standing::Up && (self.known.iter()).any(|other| self.standing(other, now) < own)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_take_turns_and_one_that_is_down_comes_last() {
        let [a, b] = [1, 2].map(|port| SocketAddr::from(([127, 0, 0, 1], port)));
        let (mut state, now) = (State::default(), Instant::now());
        let later = now + Duration::from_secs(1);
        state.learn(vec![a, b]);
        assert_eq!([state.order(now), state.order(now)], [[a, b], [b, a]]);
        state.resting_until.insert(a, later);
        assert_eq!([state.order(now), state.order(now)], [[b, a], [b, a]]);
        assert!(state.avoids(a, now) && !state.avoids(a, later));
        state.resting_until.insert(b, later);
        assert!(!state.avoids(a, now) && state.order(now).len() == 2);
        state.unhealthy.insert(b);
        assert_eq!([state.order(now), state.order(now)], [[a, b], [a, b]]);
    }
}
