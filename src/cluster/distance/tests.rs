use std::sync::Arc;

use super::table::{SLOW, TRIES, WINDOW};
use super::*;

const fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

struct Bench {
    table: Table,
    now: Duration,
}

impl Bench {
    /// With peers named `0`, `1` and so on.
    fn new(peers: usize) -> Self {
        let mut bench = Self {
            table: Table::default(),
            now: Duration::ZERO,
        };
        bench.follow(peers, 7000);
        bench
    }

    fn follow(&mut self, peers: usize, port: u16) {
        let names: Vec<Arc<str>> = (0..peers).map(|peer| peer.to_string().into()).collect();
        let address = ([10, 0, 0, 1], port).into();
        self.table.follow(names.iter().map(|name| (name, address)));
    }

    /// Lets time pass, and returns the number of calls.
    fn run(&mut self, time: Duration, mut answer: impl FnMut() -> Option<Duration>) -> usize {
        let (end, mut calls) = (self.now + time, 0);
        while self.now < end {
            if let Some(name) = self.table.call(self.now) {
                calls += 1;
                answer().map(|sample| self.table.record(&name, sample));
            }
            self.now += ms(10);
        }
        calls
    }
}

#[test]
fn calls_are_quick_at_first_and_slow_once_settled_however_many_the_peers() {
    let mut bench = Bench::new(47);
    assert_eq!(bench.run(ms(1000), || Some(ms(30))), 20);
    bench.run(ms(20_000), || Some(ms(30)));
    assert!((0..47).all(|peer| bench.table.round_trip(&peer.to_string()) == Some(ms(30))));
    assert_eq!(bench.run(SLOW * 50, || Some(ms(30))), 50);
    assert!(bench.table.pause(bench.now) <= SLOW);
}

#[test]
fn a_busy_peer_is_no_farther_for_it() {
    let mut bench = Bench::new(1);
    let mut samples = [90, 400, 30, 250, 70].map(ms).into_iter().cycle();
    bench.run(ms(300), || samples.next());
    assert_eq!(bench.table.round_trip("0"), None);
    for _ in 0..100 {
        bench.run(ms(200), || samples.next());
        assert_eq!(bench.table.round_trip("0"), Some(ms(30)));
    }
}

#[test]
fn a_longer_route_shows_soon_after_its_first_sample() {
    let mut bench = Bench::new(1);
    bench.run(ms(10_000), || Some(ms(30)));
    bench.run(SLOW + ms(200) * WINDOW as u32, || Some(ms(80)));
    assert_eq!(bench.table.round_trip("0"), Some(ms(80)));
}

#[test]
fn a_silent_peer_is_soon_called_slowly() {
    let mut bench = Bench::new(1);
    assert_eq!(bench.run(ms(4000), || None), usize::from(TRIES));
    assert_eq!(bench.run(SLOW * 10, || None), 10);
    assert_eq!(bench.table.round_trip("0"), None);
}

#[test]
fn a_distance_goes_when_its_peer_leaves_or_moves() {
    let mut bench = Bench::new(2);
    bench.run(ms(5000), || Some(ms(30)));
    bench.follow(1, 7000);
    assert_eq!(bench.table.round_trip("0"), Some(ms(30)));
    assert_eq!(bench.table.round_trip("1"), None);
    bench.follow(1, 7001);
    assert_eq!(bench.table.round_trip("0"), None);
}

#[test]
fn the_encoding_is_as_recorded() {
    let left = Duration::new(5, 6);
    assert_eq!(Echo::Call(left).encode(), [0, 0, 5, 6]);
    assert_eq!(Echo::Return(left).encode(), [0, 1, 5, 6]);
    assert!(Echo::decode(&[1, 0, 5, 6]).is_none());
}
