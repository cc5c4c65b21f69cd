//! An origin's addresses, and which of them have lately failed.

use std::collections::{HashMap, HashSet};
use std::io;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::names::Names;
use super::socket::Address;
use crate::config;

/// How long an address that failed a request is tried late.
const REST: Duration = Duration::from_secs(10);

pub(super) struct Addresses {
    names: Names,
    sockets: Vec<Address>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    known: Vec<Address>,
    resting_until: HashMap<Address, Instant>,
    unhealthy: HashSet<Address>,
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
    pub fn new(origin: &config::Origin) -> Self {
        let socket = |path: &PathBuf| Address::Unix(path.as_path().into());
        Self {
            names: Names::new(&origin.addresses),
            sockets: origin.sockets.iter().map(socket).collect(),
            state: Mutex::default(),
        }
    }

    /// The addresses, in the order in which to try them.
    pub async fn resolve(&self, timeout: Duration) -> io::Result<Vec<Address>> {
        let mut found = self.sockets.clone();
        match self.names.addresses(timeout).await {
            Ok(ports) => found.extend(ports.into_iter().map(Address::Tcp)),
            Err(error) if found.is_empty() => return Err(error),
            Err(_) => {}
        }
        let mut state = self.state.lock();
        state.learn(found);
        Ok(state.order(Instant::now()))
    }

    pub fn note_failure(&self, address: &Address) {
        (self.state.lock().resting_until).insert(address.clone(), Instant::now() + REST);
    }

    pub fn note_check(&self, address: &Address, passed: bool) {
        let mut state = self.state.lock();
        if passed {
            state.unhealthy.remove(address);
            state.resting_until.remove(address);
        } else {
            state.unhealthy.insert(address.clone());
        }
    }

    /// Whether an open connection to `address` should give way to one elsewhere.
    pub fn avoids(&self, address: &Address) -> bool {
        self.state.lock().avoids(address, Instant::now())
    }
}

impl State {
    fn learn(&mut self, mut found: Vec<Address>) {
        found.sort_unstable();
        found.dedup();
        (self.resting_until).retain(|address, _| found.contains(address));
        self.unhealthy.retain(|address| found.contains(address));
        self.known = found;
    }

    fn standing(&self, address: &Address, now: Instant) -> Standing {
        if self.unhealthy.contains(address) {
            Standing::FailsItsCheck
        } else if (self.resting_until.get(address)).is_some_and(|until| now < *until) {
            Standing::FailedARequest
        } else {
            Standing::Up
        }
    }

    /// The best take turns to be first. The others are still tried, last.
    fn order(&mut self, now: Instant) -> Vec<Address> {
        let mut order = self.known.clone();
        order.sort_by_key(|address| self.standing(address, now));
        let best = order.partition_point(|address| !self.avoids(address, now));
        order[..best].rotate_left(self.turn.checked_rem(best).unwrap_or(0));
        self.turn = self.turn.wrapping_add(1);
        order
    }

    fn avoids(&self, address: &Address, now: Instant) -> bool {
        let own = self.standing(address, now);
        own > Standing::Up && (self.known.iter()).any(|other| self.standing(other, now) < own)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_take_turns_and_one_that_is_down_comes_last() {
        let [a, b] = [1, 2].map(|port| Address::Tcp(([127, 0, 0, 1], port).into()));
        let (mut state, now) = (State::default(), Instant::now());
        let later = now + Duration::from_secs(1);
        state.learn(vec![a.clone(), b.clone()]);
        let (ab, ba) = (&state.known.clone(), &vec![b.clone(), a.clone()]);
        assert_eq!([&state.order(now), &state.order(now)], [ab, ba]);
        state.resting_until.insert(a.clone(), later);
        assert_eq!([&state.order(now), &state.order(now)], [ba, ba]);
        assert!(state.avoids(&a, now) && !state.avoids(&a, later));
        state.resting_until.insert(b.clone(), later);
        assert!(!state.avoids(&a, now) && state.order(now).len() == 2);
        state.unhealthy.insert(b);
        assert_eq!([&state.order(now), &state.order(now)], [ab, ab]);
    }
}
