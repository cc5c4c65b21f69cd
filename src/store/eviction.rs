//! The order in which URLs leave memory: S3-FIFO (Yang et al., "FIFO queues are all you need for
//! cache eviction"), with one more queue for copies away from their root.
//!
//! A hit only raises a small counter. All reordering is done here, when room is needed.

use std::collections::{BTreeMap, HashSet, VecDeque};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI8, AtomicU64};

/// In a full store, URLs on trial keep one part in this many.
const TRIAL_SHARE: u64 = 4;
/// And copies away from the root one part in this many.
const EXTRAS_SHARE: u64 = 10;
/// Bounds the work of one eviction where every URL is in use.
const MOST_REQUEUES: usize = 1024;

/// Uses are counted up to here. Past it a hot URL is only read, by every core at once.
const MOST_USES: i8 = 3;

/// One URL's copies, in a node's memory or in the simulator.
pub(crate) trait Entry {
    /// What it is remembered by once it has been evicted.
    fn id(&self) -> u64;
    fn is_at_root(&self) -> bool;
    fn usage(&self) -> &Usage;
}

pub(crate) struct Usage {
    pub size: u64,
    uses: AtomicI8,
    /// Its place in its queue.
    place: AtomicU64,
}

impl Usage {
    pub fn new(size: u64, uses: i8) -> Self {
        Self {
            size,
            uses: uses.into(),
            place: 0.into(),
        }
    }

    /// The uses that an entry starts with in place of `old`. An extra copy is made only of a URL that
    /// has been asked for more than once.
    pub fn inherited(old: Option<&Self>, is_extra: bool) -> i8 {
        old.map_or(is_extra.into(), |old| old.uses.load(Relaxed))
    }

    pub fn count_use(&self) {
        let uses = self.uses.load(Relaxed);
        if uses < MOST_USES {
            self.uses.store(uses + 1, Relaxed);
        }
    }

    pub fn forget_use(&self) {
        let _ = (self.uses).try_update(Relaxed, Relaxed, |uses| (uses >= 0).then_some(uses - 1));
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Queue {
    /// New URLs. One that is not used again leaves from here, so a scan displaces little else.
    Trial,
    Main,
    Extras,
}

struct Fifo<E> {
    by_place: BTreeMap<u64, Arc<E>>,
    bytes: u64,
}

impl<E: Entry> Fifo<E> {
    /// Whether `share` has come in after its oldest URL. Leaving that URL's own size out gives a
    /// large body as long to find its second reader as a small one.
    fn exceeds(&self, share: u64) -> bool {
        let oldest = self.by_place.first_key_value();
        oldest.is_some_and(|(_, url)| self.bytes - url.usage().size >= share)
    }

    fn oldest(&self) -> Option<u64> {
        self.by_place.keys().next().copied()
    }
}

pub(crate) struct Queues<E> {
    queues: [Fifo<E>; 3],
    next_place: u64,
    /// The URLs that lately failed their trial, as many as there are in the store.
    ghosts: HashSet<u64>,
    ghost_order: VecDeque<u64>,
}

impl<E> Default for Queues<E> {
    fn default() -> Self {
        Self {
            queues: std::array::from_fn(|_| Fifo {
                by_place: BTreeMap::new(),
                bytes: 0,
            }),
            next_place: 0,
            ghosts: HashSet::new(),
            ghost_order: VecDeque::new(),
        }
    }
}

impl<E: Entry> Queues<E> {
    pub fn bytes(&self) -> u64 {
        self.queues.iter().map(|fifo| fifo.bytes).sum()
    }

    pub fn len(&self) -> usize {
        self.queues.iter().map(|fifo| fifo.by_place.len()).sum()
    }

    /// Where `url` belongs, given where the entry that it replaces stood.
    pub fn queue_for(&self, url: &E, before: Option<Queue>) -> Queue {
        match before {
            _ if !url.is_at_root() => Queue::Extras,
            Some(Queue::Main | Queue::Extras) => Queue::Main,
            None if self.ghosts.contains(&url.id()) => Queue::Main,
            _ => Queue::Trial,
        }
    }

    pub fn push(&mut self, queue: Queue, url: Arc<E>) {
        self.next_place += 1;
        url.usage().place.store(self.next_place, Relaxed);
        let fifo = &mut self.queues[queue as usize];
        fifo.bytes += url.usage().size;
        fifo.by_place.insert(self.next_place, url);
    }

    pub fn remove(&mut self, url: &E) -> Option<Queue> {
        let place = url.usage().place.load(Relaxed);
        [Queue::Trial, Queue::Main, Queue::Extras]
            .into_iter()
            .find(|&queue| self.take(queue, place).is_some())
    }

    /// Takes out the URL that is next to go from a store of `room` bytes.
    pub fn evict(&mut self, room: u64) -> Option<Arc<E>> {
        let mut requeues = 0;
        loop {
            let queue = self.next_to_give(room);
            let url = self.take(queue, self.queues[queue as usize].oldest()?)?;
            let uses = url.usage().uses.load(Relaxed);
            let promoted = queue == Queue::Extras && url.is_at_root();
            if (uses <= 0 && !promoted) || requeues == MOST_REQUEUES {
                if queue == Queue::Trial {
                    self.remember(url.id());
                }
                return Some(url);
            }
            requeues += 1;
            let (queue, uses) = match queue {
                Queue::Main => (Queue::Main, uses - 1),
                Queue::Extras if !promoted => (Queue::Extras, 0),
                Queue::Extras | Queue::Trial => (Queue::Main, 0),
            };
            url.usage().uses.store(uses, Relaxed);
            self.push(queue, url);
        }
    }

    fn next_to_give(&self, room: u64) -> Queue {
        let [trial, main, extras] = &self.queues;
        if extras.exceeds(room / EXTRAS_SHARE) {
            return Queue::Extras;
        }
        if trial.exceeds(room / TRIAL_SHARE) {
            return Queue::Trial;
        }
        // Extras have no right to their share: an idle one goes before a younger root copy.
        match (main.oldest(), extras.oldest()) {
            (Some(main), Some(extra)) if extra < main => Queue::Extras,
            (Some(_), _) => Queue::Main,
            (None, Some(_)) => Queue::Extras,
            (None, None) => Queue::Trial,
        }
    }

    fn take(&mut self, queue: Queue, place: u64) -> Option<Arc<E>> {
        let fifo = &mut self.queues[queue as usize];
        let url = fifo.by_place.remove(&place)?;
        fifo.bytes -= url.usage().size;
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
