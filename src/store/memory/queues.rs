//! The order in which URLs leave memory: S3-FIFO (Yang et al., "FIFO queues are all you need for
//! cache eviction"), with one more queue for copies away from their root.
//!
//! A hit only raises a small counter. All reordering is done here, when room is needed.

use std::collections::{BTreeMap, HashSet, VecDeque};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::Url;

/// In a full store, URLs on trial keep one part in this many.
const TRIAL_SHARE: u64 = 4;
/// And copies away from the root one part in this many.
const EXTRAS_SHARE: u64 = 10;
/// Bounds the work of one eviction where every URL is in use.
const MOST_REPRIEVES: usize = 1024;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Line {
    /// New URLs. One that is not used again leaves from here, so a scan displaces little else.
    Trial,
    Main,
    Extras,
}

#[derive(Default)]
struct Queue {
    by_ticket: BTreeMap<u64, Arc<Url>>,
    bytes: u64,
}

impl Queue {
    /// Whether `share` has come in after its oldest URL. Leaving that URL's own size out gives a
    /// large body as long to find its second reader as a small one.
    fn exceeds(&self, share: u64) -> bool {
        let oldest = self.by_ticket.first_key_value();
        oldest.is_some_and(|(_, url)| self.bytes - url.size >= share)
    }

    fn oldest(&self) -> Option<u64> {
        self.by_ticket.keys().next().copied()
    }
}

#[derive(Default)]
pub(super) struct Queues {
    queues: [Queue; 3],
    next_ticket: u64,
    /// The URLs that lately failed their trial, as many as there are in the store.
    ghosts: HashSet<u64>,
    ghost_order: VecDeque<u64>,
}

impl Queues {
    pub fn bytes(&self) -> u64 {
        self.queues.iter().map(|queue| queue.bytes).sum()
    }

    pub fn len(&self) -> usize {
        self.queues.iter().map(|queue| queue.by_ticket.len()).sum()
    }

    /// Where `url` belongs, given where the entry that it replaces stood.
    pub fn line_for(&self, url: &Url, before: Option<Line>) -> Line {
        match before {
            _ if !url.is_at_root() => Line::Extras,
            Some(Line::Main | Line::Extras) => Line::Main,
            None if self.ghosts.contains(&url.key.local_hash()) => Line::Main,
            _ => Line::Trial,
        }
    }

    pub fn push(&mut self, line: Line, url: Arc<Url>) {
        self.next_ticket += 1;
        url.ticket.store(self.next_ticket, Relaxed);
        let queue = &mut self.queues[line as usize];
        queue.bytes += url.size;
        queue.by_ticket.insert(self.next_ticket, url);
    }

    pub fn remove(&mut self, url: &Url) -> Option<Line> {
        let ticket = url.ticket.load(Relaxed);
        [Line::Trial, Line::Main, Line::Extras]
            .into_iter()
            .find(|&line| self.take(line, ticket).is_some())
    }

    /// Takes out the URL that is next to go from a store of `room` bytes.
    pub fn evict(&mut self, room: u64) -> Option<Arc<Url>> {
        let mut reprieves = 0;
        loop {
            let line = self.next_to_give(room);
            let url = self.take(line, self.queues[line as usize].oldest()?)?;
            let uses = url.uses.load(Relaxed);
            let promoted = line == Line::Extras && url.is_at_root();
            if (uses <= 0 && !promoted) || reprieves == MOST_REPRIEVES {
                if line == Line::Trial {
                    self.remember(url.key.local_hash());
                }
                return Some(url);
            }
            reprieves += 1;
            let (line, uses) = match line {
                Line::Main => (Line::Main, uses - 1),
                Line::Extras if !promoted => (Line::Extras, 0),
                Line::Extras | Line::Trial => (Line::Main, 0),
            };
            url.uses.store(uses, Relaxed);
            self.push(line, url);
        }
    }

    fn next_to_give(&self, room: u64) -> Line {
        let [trial, main, extras] = &self.queues;
        if extras.exceeds(room / EXTRAS_SHARE) {
            return Line::Extras;
        }
        if trial.exceeds(room / TRIAL_SHARE) {
            return Line::Trial;
        }
        // Extras have no right to their share: an idle one goes before a younger root copy.
        match (main.oldest(), extras.oldest()) {
            (Some(main), Some(extra)) if extra < main => Line::Extras,
            (Some(_), _) => Line::Main,
            (None, Some(_)) => Line::Extras,
            (None, None) => Line::Trial,
        }
    }

    fn take(&mut self, line: Line, ticket: u64) -> Option<Arc<Url>> {
        let queue = &mut self.queues[line as usize];
        let url = queue.by_ticket.remove(&ticket)?;
        queue.bytes -= url.size;
        Some(url)
    }

    fn remember(&mut self, hash: u64) {
        if self.ghosts.insert(hash) {
            self.ghost_order.push_back(hash);
        }
        let surplus = self.ghost_order.len().saturating_sub(self.len());
        for forgotten in self.ghost_order.drain(..surplus) {
            self.ghosts.remove(&forgotten);
        }
    }
}
