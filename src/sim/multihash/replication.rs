//! One file's replicas under Poisson requests, and the rules by which they come and go.

use std::time::Duration;

use rand::RngExt;

use super::{HASH_FUNCTIONS, end_of_prefix, search};
use crate::routing::multihash::{Family, Meter, Thresholds, Verdict};
use crate::sim::Random;

/// The requests a second above which a replica pushes, in both papers.
pub(super) const THRESHOLD: f64 = 1.0;

pub(super) trait Replication {
    fn request(&mut self, now: Duration, rng: &mut Random);
    /// Replicates at the end of an interval, and returns the number of replicas.
    fn review(&mut self, now: Duration) -> usize;
}

/// The number of replicas at the start and after each interval, at `demand` requests a second.
pub(super) fn history(
    mut scheme: Box<dyn Replication>,
    demand: f64,
    interval: Duration,
    rng: &mut Random,
) -> impl Iterator<Item = f64> {
    let mut next = Duration::ZERO;
    let counts = (1..).map(move |nth| {
        while next < interval * nth {
            scheme.request(next, rng);
            next += Duration::from_secs_f64(-(1.0 - rng.random::<f64>()).ln() / demand);
        }
        scheme.review(interval * nth) as f64
    });
    std::iter::once(1.0).chain(counts)
}

/// The replica that a request finds, in a prefix without gaps.
fn find(replicas: usize, rng: &mut Random) -> usize {
    let holds = |index| (index as usize) < replicas;
    let search = search(Family::whole(HASH_FUNCTIONS), rng, holds);
    search.found().unwrap_or(0) as usize
}

fn has_free_index(replicas: usize) -> bool {
    let holds = |index| (index as usize) < replicas;
    end_of_prefix(Family::whole(HASH_FUNCTIONS), holds).is_some()
}

/// Which replicas go when their rate is low. Replica 0 always stays.
#[derive(Clone, Copy)]
pub(super) enum Retiring {
    /// As in the journal paper.
    Never,
    /// As in section 2.1 of the conference paper. The gap is taken to close at once.
    Any,
    /// As on a node.
    Last,
}

/// Multihash on a node's smoothed rates. Where requests come from makes no difference to it.
pub(super) struct Multihash {
    thresholds: Thresholds,
    retiring: Retiring,
    meters: Vec<Meter>,
}

impl Multihash {
    pub fn new(thresholds: Thresholds, retiring: Retiring) -> Self {
        Self {
            thresholds,
            retiring,
            meters: vec![Meter::new(thresholds, Duration::ZERO)],
        }
    }
}

impl Replication for Multihash {
    fn request(&mut self, now: Duration, rng: &mut Random) {
        let index = find(self.meters.len(), rng);
        self.meters[index].record(now);
    }

    fn review(&mut self, now: Duration) -> usize {
        let last = self.meters.len() - 1;
        // Backwards, so that a removal moves no replica that is still to be reviewed.
        for index in (0..=last).rev() {
            let may_retire = match self.retiring {
                Retiring::Never => false,
                Retiring::Any => true,
                Retiring::Last => index == last,
            };
            match self.meters[index].review(now) {
                Verdict::Push if has_free_index(self.meters.len()) => {
                    self.meters.push(Meter::new(self.thresholds, now));
                }
                Verdict::Retire if may_retire && index > 0 => {
                    self.meters.remove(index);
                }
                _ => {}
            }
        }
        self.meters.len()
    }
}

/// Multihash as the conference paper measures it: by each interval's plain count of requests.
pub(super) struct Counted {
    interval: Duration,
    /// By replica, in this interval.
    served: Vec<u32>,
}

impl Counted {
    pub fn new(interval: Duration) -> Self {
        Self {
            interval,
            served: vec![0],
        }
    }
}

impl Replication for Counted {
    fn request(&mut self, _: Duration, rng: &mut Random) {
        let index = find(self.served.len(), rng);
        self.served[index] += 1;
    }

    fn review(&mut self, _: Duration) -> usize {
        let limit = THRESHOLD * self.interval.as_secs_f64();
        for index in 0..self.served.len() {
            if f64::from(self.served[index]) > limit && has_free_index(self.served.len()) {
                self.served.push(0);
            }
        }
        self.served.fill(0);
        self.served.len()
    }
}
