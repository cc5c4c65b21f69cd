//! Schedules echoes and keeps their round-trip samples. No I/O and no clock.

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

/// The time between echoes: while any distance is unsettled, and once all are settled.
pub(super) const QUICK: Duration = Duration::from_millis(50);
pub(super) const SLOW: Duration = Duration::from_secs(2);
/// The least time between calls to one peer, so that one busy moment cannot spoil every sample.
const SPACING: Duration = Duration::from_millis(200);
/// A distance is the least of this many samples, since queues and busy CPUs only ever add time.
pub(super) const WINDOW: usize = 8;
/// Fewer samples than this give no distance.
const ENOUGH: usize = 3;
/// Quick calls that may go unanswered in a row.
pub(super) const TRIES: u8 = 16;
/// A sample confirms a distance if it is longer by no more than a quarter and this.
const JITTER: Duration = Duration::from_millis(2);

#[derive(Default)]
pub(super) struct Table {
    peers: BTreeMap<Arc<str>, Peer>,
    last_call: Option<Duration>,
}

struct Peer {
    address: SocketAddr,
    samples: VecDeque<Duration>,
    /// The quick calls that it may still get. Zero once its distance is settled.
    tries: u8,
    last_call: Option<Duration>,
}

impl Table {
    /// Tracks exactly these peers. A peer whose address changed loses its samples.
    pub fn follow<'a>(&mut self, peers: impl Iterator<Item = (&'a Arc<str>, SocketAddr)>) {
        let mut known = std::mem::take(&mut self.peers);
        for (name, address) in peers {
            let same = known.remove(name).filter(|peer| peer.address == address);
            let peer = same.unwrap_or_else(|| Peer {
                address,
                samples: VecDeque::with_capacity(WINDOW),
                tries: TRIES,
                last_call: None,
            });
            self.peers.insert(Arc::clone(name), peer);
        }
    }

    /// The peer to call now, if it is time for a call.
    pub fn call(&mut self, now: Duration) -> Option<Arc<str>> {
        let passed = |pause, since: Option<Duration>| since.is_none_or(|then| now >= then + pause);
        let (quick, slow) = (passed(QUICK, self.last_call), passed(SLOW, self.last_call));
        let (name, peer) = (self.peers.iter_mut())
            .filter(|(_, peer)| {
                slow || (quick && peer.tries > 0 && passed(SPACING, peer.last_call))
            })
            .min_by_key(|(_, peer)| peer.last_call)?;
        peer.tries = peer.tries.saturating_sub(1);
        (peer.last_call, self.last_call) = (Some(now), Some(now));
        Some(Arc::clone(name))
    }

    /// How long until the next call can be due.
    pub fn pause(&self, now: Duration) -> Duration {
        if self.peers.values().any(|peer| peer.tries > 0) {
            return QUICK;
        }
        let next = self
            .last_call
            .and_then(|last| (last + SLOW).checked_sub(now));
        next.unwrap_or(SLOW)
    }

    /// Takes a sample, and says whether the peer's distance is in doubt.
    pub fn record(&mut self, name: &str, sample: Duration) -> bool {
        let Some(peer) = self.peers.get_mut(name) else {
            return false;
        };
        if peer.samples.len() == WINDOW {
            peer.samples.pop_front();
        }
        peer.samples.push_back(sample);
        let confirms = (peer.distance()).is_some_and(|least| sample <= least + least / 4 + JITTER);
        let in_doubt = peer.samples.len() < WINDOW || !confirms;
        peer.tries = if in_doubt { TRIES } else { 0 };
        in_doubt
    }

    pub fn round_trip(&self, name: &str) -> Option<Duration> {
        self.peers.get(name)?.distance()
    }
}

impl Peer {
    fn distance(&self) -> Option<Duration> {
        let least = self.samples.iter().min().copied();
        least.filter(|_| self.samples.len() >= ENOUGH)
    }
}
