//! Limits the requests that await their response's head, with a bounded queue.
//!
//! Endpoints share both fairly, so that one which hangs, as long polls do, leaves room for the rest.

use std::collections::hash_map::Entry;
use std::collections::{BTreeMap, HashMap, VecDeque};
use std::time::Duration;

use parking_lot::Mutex;
use prometheus::IntGauge;
use tokio::sync::oneshot;

use super::{Endpoint, Metrics};
use crate::metrics::Counted;

/// An endpoint may hold this many slots for each one that is free, so alone it gets eight ninths
/// (Choudhury and Hahne, "Dynamic Queue Length Thresholds for Shared-Memory Packet Switches").
const HELD_PER_FREE: usize = 8;
/// While a folder has this many endpoints here, any further ones count as one.
const MOST_IN_FOLDER: usize = 32;

pub(super) struct Limiter {
    state: Mutex<State>,
    awaiting: IntGauge,
    queued: IntGauge,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Refused {
    /// The queue is full, or the request has waited there too long.
    Busy,
    /// See [`Limiter::evict`].
    Evicted,
}

type Outcome = Result<(), Refused>;
type Queue = BTreeMap<u64, oneshot::Sender<Outcome>>;

#[derive(Default)]
struct State {
    free_slots: usize,
    free_places: usize,
    endpoints: HashMap<Endpoint, Usage>,
    /// How many of those each folder has.
    folders: HashMap<Endpoint, usize>,
    /// The endpoints that have a queue. They are served round-robin.
    waiting: VecDeque<Endpoint>,
    next_ticket: u64,
}

#[derive(Default)]
struct Usage {
    held: usize,
    /// By ticket, and so in order of arrival.
    queue: Queue,
}

/// A slot.
pub(super) struct Permit<'a> {
    limiter: &'a Limiter,
    endpoint: Endpoint,
    _counted: Counted,
}

/// A place in the queue.
struct Place<'a> {
    limiter: &'a Limiter,
    endpoint: Endpoint,
    ticket: u64,
    outcome: oneshot::Receiver<Outcome>,
}

impl Limiter {
    pub fn new(slots: usize, places: usize, metrics: &Metrics) -> Self {
        Self {
            state: Mutex::new(State {
                free_slots: slots,
                free_places: places,
                ..State::default()
            }),
            awaiting: metrics.awaiting.clone(),
            queued: metrics.queued.clone(),
        }
    }

    /// Waits for a slot, for at most `timeout`.
    pub async fn enter(
        &self,
        endpoint: Endpoint,
        timeout: Duration,
    ) -> Result<Permit<'_>, Refused> {
        let (endpoint, place) = self.take_or_queue(endpoint)?;
        if let Some(mut place) = place {
            let _counted = Counted::new(&self.queued);
            match tokio::time::timeout(timeout, &mut place.outcome).await {
                Ok(Ok(outcome)) => outcome?,
                _ => return Err(Refused::Busy),
            }
        }
        Ok(Permit {
            limiter: self,
            endpoint,
            _counted: Counted::new(&self.awaiting),
        })
    }

    /// The endpoint that it counts as, and its place unless it has taken a slot.
    fn take_or_queue(&self, endpoint: Endpoint) -> Result<(Endpoint, Option<Place<'_>>), Refused> {
        let mut state = self.state.lock();
        let endpoint = state.grouped(endpoint);
        if state.take(endpoint) {
            return Ok((endpoint, None));
        }
        let (ticket, outcome) = state.enqueue(endpoint).ok_or(Refused::Busy)?;
        let place = Place {
            limiter: self,
            endpoint,
            ticket,
            outcome,
        };
        Ok((endpoint, Some(place)))
    }

    /// Turns away the queued requests of `endpoint`, which are to try another limiter.
    pub fn evict(&self, endpoint: Endpoint) {
        let mut state = self.state.lock();
        while state.dequeue(endpoint, BTreeMap::pop_first, Err(Refused::Evicted)) {}
    }
}

impl State {
    fn grouped(&self, endpoint: Endpoint) -> Endpoint {
        let is_crowded = self.folders.get(&endpoint.folder()) >= Some(&MOST_IN_FOLDER);
        match is_crowded && !self.endpoints.contains_key(&endpoint) {
            true => endpoint.folder(),
            false => endpoint,
        }
    }

    fn usage(&mut self, endpoint: Endpoint) -> &mut Usage {
        self.endpoints.entry(endpoint).or_insert_with(|| {
            *self.folders.entry(endpoint.folder()).or_default() += 1;
            Usage::default()
        })
    }

    fn take(&mut self, endpoint: Endpoint) -> bool {
        if self.free_slots == 0 {
            return false;
        }
        let most = HELD_PER_FREE * self.free_slots;
        let usage = self.usage(endpoint);
        let may_take = usage.held < most;
        if may_take {
            usage.held += 1;
            self.free_slots -= 1;
        }
        may_take
    }

    fn release(&mut self, endpoint: Endpoint) {
        self.free_slots += 1;
        if let Some(usage) = self.endpoints.get_mut(&endpoint) {
            usage.held -= 1;
        }
        self.forget_if_idle(endpoint);
        let mut passed_over = 0;
        while self.free_slots > 0 && passed_over < self.waiting.len() {
            let next = self.waiting[0];
            self.waiting.rotate_left(1);
            if self.take(next) {
                self.dequeue(next, BTreeMap::pop_first, Ok(()));
            } else {
                passed_over += 1;
            }
        }
    }

    /// In a full queue, it takes the last place of an endpoint that has clearly more of them.
    fn enqueue(&mut self, endpoint: Endpoint) -> Option<(u64, oneshot::Receiver<Outcome>)> {
        if self.free_places == 0 {
            let length = |it: &Endpoint| self.endpoints.get(it).map_or(0, |it| it.queue.len());
            let longest = self.waiting.iter().copied().max_by_key(length)?;
            if length(&longest) <= length(&endpoint) + 1 {
                return None;
            }
            self.dequeue(longest, BTreeMap::pop_last, Err(Refused::Busy));
        }
        if self.usage(endpoint).queue.is_empty() {
            self.waiting.push_back(endpoint);
        }
        let ((sender, outcome), ticket) = (oneshot::channel(), self.next_ticket);
        self.next_ticket += 1;
        self.free_places -= 1;
        self.usage(endpoint).queue.insert(ticket, sender);
        Some((ticket, outcome))
    }

    /// Gives `outcome` to the request that `pick` takes from the queue. False if there is none.
    fn dequeue(
        &mut self,
        endpoint: Endpoint,
        pick: impl FnOnce(&mut Queue) -> Option<(u64, oneshot::Sender<Outcome>)>,
        outcome: Outcome,
    ) -> bool {
        let Some(usage) = self.endpoints.get_mut(&endpoint) else {
            return false;
        };
        let Some((_, request)) = pick(&mut usage.queue) else {
            return false;
        };
        // It is still listening, since a place leaves the queue before it is dropped.
        let _ = request.send(outcome);
        self.free_places += 1;
        if usage.queue.is_empty() {
            self.waiting.retain(|other| *other != endpoint);
            self.forget_if_idle(endpoint);
        }
        true
    }

    fn forget_if_idle(&mut self, endpoint: Endpoint) {
        let is_idle = |usage: &Usage| usage.held == 0 && usage.queue.is_empty();
        if self.endpoints.get(&endpoint).is_some_and(is_idle) {
            self.endpoints.remove(&endpoint);
            if let Entry::Occupied(mut count) = self.folders.entry(endpoint.folder()) {
                *count.get_mut() -= 1;
                if *count.get() == 0 {
                    count.remove();
                }
            }
        }
    }
}

impl Drop for Permit<'_> {
    fn drop(&mut self) {
        self.limiter.state.lock().release(self.endpoint);
    }
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        let mut state = self.limiter.state.lock();
        let own = |queue: &mut Queue| queue.remove_entry(&self.ticket);
        state.dequeue(self.endpoint, own, Err(Refused::Busy));
        // It was given a slot just as it left.
        if self.outcome.try_recv() == Ok(Ok(())) {
            state.release(self.endpoint);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::pin::Pin;

    use futures_util::FutureExt;
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::metrics::Registry;

    type Entering<'a> = Pin<Box<dyn Future<Output = Result<Permit<'a>, Refused>> + 'a>>;

    fn enter<'a>(limiter: &'a Limiter, path: &str) -> Entering<'a> {
        let entering = limiter.enter(Endpoint::of("a", path), Duration::from_secs(3600));
        Box::pin(tokio::task::unconstrained(entering))
    }

    #[tokio::test]
    async fn one_endpoint_gets_eight_ninths_and_a_freed_slot_goes_to_each_endpoint_in_turn() {
        let limiter = Limiter::new(90, 1000, &Metrics::new(&Registry::new()));
        let take = |path| enter(&limiter, path).now_or_never().map(Result::unwrap);
        let polls: Vec<_> = std::iter::from_fn(|| take("/poll")).collect();
        assert_eq!(polls.len(), 80);
        assert!(take("/page").is_some());

        let limiter = Limiter::new(1, 1000, &Metrics::new(&Registry::new()));
        let mut permit = enter(&limiter, "/a").await;
        let mut queue = ["/a", "/a", "/b"].map(|path| enter(&limiter, path));
        assert!(queue.iter_mut().all(|it| it.now_or_never().is_none()));
        for next in [0, 2, 1] {
            drop(permit);
            permit = (&mut queue[next]).now_or_never().unwrap();
        }
    }

    #[tokio::test]
    async fn polls_that_differ_in_a_name_leave_room_for_other_folders() {
        let limiter = Limiter::new(256, 1000, &Metrics::new(&Registry::new()));
        let take = |path: &str| enter(&limiter, path).now_or_never().map(Result::unwrap);
        let names = ('a'..='z').flat_map(|a| ('a'..='z').map(move |b| format!("/poll/{a}{b}")));
        let _polls: Vec<_> = names.filter_map(|path| take(&path)).collect();
        assert!(take("/news/today").is_some());
    }

    #[tokio::test]
    async fn no_order_of_coming_and_leaving_exceeds_the_limit_or_loses_a_slot() {
        let rng = &mut StdRng::seed_from_u64(1);
        let limiter = Limiter::new(12, 9, &Metrics::new(&Registry::new()));
        let (mut waiting, mut permits) = (Vec::<Entering<'_>>::new(), Vec::new());
        for _ in 0..20_000 {
            let path = ["/a", "/a", "/a", "/b", "/c"][rng.random_range(0..5)];
            let some = rng.random_range(0..1000);
            match rng.random_range(0..20) {
                0..9 => waiting.push(enter(&limiter, path)),
                9..14 if !permits.is_empty() => drop(permits.swap_remove(some % permits.len())),
                14..16 if !waiting.is_empty() => drop(waiting.swap_remove(some % waiting.len())),
                16 => limiter.evict(Endpoint::of("a", path)),
                _ => waiting
                    .retain_mut(|it| it.now_or_never().map(|it| permits.extend(it)).is_none()),
            }
            assert!(permits.len() <= 12);
        }
        drop((waiting, permits));

        let state = limiter.state.lock();
        assert_eq!((state.free_slots, state.free_places), (12, 9));
        assert!(state.endpoints.is_empty() && state.waiting.is_empty() && state.folders.is_empty());
    }
}
