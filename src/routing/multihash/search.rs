//! The two searches over a family: for any replica, and for the end of the prefix.

use rand::{Rng, RngExt};

use super::Family;

/// Random binary search, which finds each replica of a prefix equally often.
///
/// Send each round of [`probes`](Self::probes), [`report`](Self::report) the answers, and repeat
/// until a round is empty. Report a peer that fails to answer as not holding the key.
#[derive(Clone, Debug)]
pub struct Search {
    family: Family,
    parallel: u32,
    /// The lowest place known to be free, or the family's length.
    free: u32,
    found: Option<u32>,
    draws: u32,
}

impl Search {
    /// A search that sends up to `parallel` probes a round.
    pub fn new(family: Family, parallel: u32) -> Self {
        Self {
            family,
            parallel: parallel.max(1),
            free: family.len,
            found: None,
            draws: 0,
        }
    }

    /// The distinct indices to probe next; none once the search is over.
    pub fn probes(&mut self, rng: &mut impl Rng) -> Vec<u32> {
        let mut probes = Vec::new();
        if self.found.is_some() || self.free == 0 {
            return probes;
        }
        for _ in 0..self.parallel {
            let probe = self.family.index_at(self.draw(rng));
            probes.extend(probe.filter(|index| !probes.contains(index)));
        }
        probes
    }

    /// Takes one probe's answer. Of a round's hits, the first reported is the one found.
    pub fn report(&mut self, index: u32, holds: bool) {
        match self.family.place_of(index) {
            Some(_) if holds => self.found = self.found.or(Some(index)),
            Some(place) => self.free = self.free.min(place),
            None => {}
        }
    }

    /// The replica that holds the key, if one has said so.
    pub fn found(&self) -> Option<u32> {
        self.found
    }

    /// The steps that the paper's Algorithm 1 would have taken.
    pub(crate) fn steps(&self) -> u32 {
        self.draws
    }

    /// Algorithm 1 may draw the index that it has just found free. That needs no second probe.
    fn draw(&mut self, rng: &mut impl Rng) -> u32 {
        loop {
            self.draws += 1;
            let place = rng.random_range(0..=self.free.min(self.family.len - 1));
            if place < self.free {
                return place;
            }
        }
    }
}

/// Binary search for the end of a family's prefix, one probe at a time.
///
/// In a prefix with gaps it may end at a gap, which is as good a place for a new replica.
#[derive(Clone, Debug)]
pub struct EndSearch {
    family: Family,
    /// The first free place is in `low..=high`.
    low: u32,
    high: u32,
}

impl EndSearch {
    /// A search that knows nothing yet.
    pub fn new(family: Family) -> Self {
        Self {
            family,
            low: 0,
            high: family.len,
        }
    }

    /// The index to probe next; none once the search is over.
    pub fn probe(&self) -> Option<u32> {
        let middle = self.family.index_at(self.low.midpoint(self.high));
        middle.filter(|_| self.low < self.high)
    }

    /// Takes a probe's answer, or anything else known, such as the caller's own index.
    pub fn report(&mut self, index: u32, holds: bool) {
        match self.family.place_of(index) {
            Some(place) if holds => self.low = (place + 1).clamp(self.low, self.high),
            Some(place) => self.high = place.clamp(self.low, self.high),
            None => {}
        }
    }

    /// Where the next replica goes, once the search is over; nowhere if the family is full.
    pub fn first_free(&self) -> Option<u32> {
        self.family.index_at(self.high)
    }
}
