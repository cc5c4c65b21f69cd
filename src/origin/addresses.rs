//! An origin's addresses, and which of them have lately failed.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use parking_lot::Mutex;

pub(super) struct Addresses {
    names: Vec<String>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    known: Vec<SocketAddr>,
    down_until: HashMap<SocketAddr, Instant>,
    turn: usize,
}

impl Addresses {
    pub fn new(names: Vec<String>) -> Self {
        Self {
            names,
            state: Mutex::default(),
        }
    }

    /// Resolves the names anew, and gives the order in which to try their addresses. While no
    /// name resolves, the last addresses stand.
    pub async fn resolve(&self, timeout: Duration) -> io::Result<Vec<SocketAddr>> {
        let lookup = |name| tokio::time::timeout(timeout, tokio::net::lookup_host(name));
        let lookups: Vec<_> = self.names.iter().cloned().map(lookup).collect();
        let (mut found, mut failure) = (Vec::new(), io::Error::other("its name did not resolve"));
        for answer in join_all(lookups).await.into_iter().flatten() {
            match answer {
                Ok(addresses) => found.extend(addresses),
                Err(error) => failure = error,
            }
        }
        let mut state = self.state.lock();
        state.learn(found);
        let order = state.order(Instant::now());
        if order.is_empty() {
            Err(failure)
        } else {
            Ok(order)
        }
    }

    pub fn mark_down(&self, address: SocketAddr, rest: Duration) {
        let (mut state, until) = (self.state.lock(), Instant::now() + rest);
        let marked = state.down_until.entry(address).or_insert(until);
        *marked = until.max(*marked);
    }

    pub fn mark_up(&self, address: SocketAddr) {
        self.state.lock().down_until.remove(&address);
    }

    /// Whether an open connection to `address` should give way to one elsewhere.
    pub fn avoids(&self, address: SocketAddr) -> bool {
        self.state.lock().avoids(address, Instant::now())
    }
}

impl State {
    fn learn(&mut self, mut found: Vec<SocketAddr>) {
        if !found.is_empty() {
            found.sort_unstable();
            found.dedup();
            self.down_until.retain(|address, _| found.contains(address));
            self.known = found;
        }
    }

    fn is_down(&self, address: &SocketAddr, now: Instant) -> bool {
        self.down_until
            .get(address)
            .is_some_and(|until| now < *until)
    }

    /// Those that are up take turns to be first. Those that are down are still tried, last.
    fn order(&mut self, now: Instant) -> Vec<SocketAddr> {
        let known = self.known.iter().copied();
        let (down, mut up): (Vec<_>, Vec<_>) = known.partition(|one| self.is_down(one, now));
        let first = self.turn.checked_rem(up.len()).unwrap_or(0);
        self.turn = self.turn.wrapping_add(1);
        up.rotate_left(first);
        up.extend(down);
        up
    }

    fn avoids(&self, address: SocketAddr, now: Instant) -> bool {
        let another_is_up = || self.known.iter().any(|other| !self.is_down(other, now));
        self.is_down(&address, now) && another_is_up()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_followed_to_its_new_address_and_outlasts_its_resolver() {
        let [old, new] = [1, 2].map(|port| SocketAddr::from(([127, 0, 0, 1], port)));
        let (mut state, now) = (State::default(), Instant::now());
        state.learn(vec![old]);
        state.learn(vec![new]);
        state.learn(Vec::new());
        assert_eq!(state.order(now), [new]);
    }

    #[test]
    fn addresses_take_turns_and_one_that_is_down_comes_last() {
        let [a, b] = [1, 2].map(|port| SocketAddr::from(([127, 0, 0, 1], port)));
        let (mut state, now) = (State::default(), Instant::now());
        let later = now + Duration::from_secs(1);
        state.learn(vec![a, b]);
        assert_eq!([state.order(now), state.order(now)], [[a, b], [b, a]]);
        state.down_until.insert(a, later);
        assert_eq!([state.order(now), state.order(now)], [[b, a], [b, a]]);
        assert!(state.avoids(a, now) && !state.avoids(a, later));
        state.down_until.insert(b, later);
        assert!(!state.avoids(a, now) && state.order(now).len() == 2);
    }
}
