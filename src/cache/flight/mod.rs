//! Flights: fetches under way, which later requests for the same URL may join.
//!
//! No wait can form a cycle. Every request and flight has a [`Rank`], fixed when it starts; every
//! hop lowers the rank, and a request joins only a flight of at most its own.

mod reader;
mod spool;
mod task;

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use dashmap::DashMap;
use dashmap::mapref::entry::Entry;
use smallvec::SmallVec;
use tokio::sync::Notify;

use self::spool::{Reader, Spool};
pub(super) use self::task::FlightTask;
use super::unshared::ErrorPage;
use crate::budget::MemoryBudget;
use crate::clock;
use crate::message::{CacheRequest, Failure, Rank, Report, StaleReason, Trail, Withheld};
use crate::semantics::{Key, KeyHasher, Refusal};
use crate::store::Head;
use crate::store::invalidation::Epoch;

/// How many waiters may stop waiting for a slow flight, and fetch for themselves.
const MOST_LEAVERS: u32 = 16;

pub(super) struct Flight {
    /// The leader's request, whose headers it sends.
    pub request: Arc<CacheRequest>,
    pub rank: Rank,
    pub born: Epoch,
    pub began: Instant,
    /// Whether its response is to be stored at this node.
    keep: AtomicBool,
    /// It passes on a slice from a transfer at this node, and so waits for no other flight.
    is_a_loan: bool,
    leavers: AtomicU32,
    spool: Arc<Spool>,
    result: OnceLock<FlightResult>,
    published: Notify,
}

/// Made once a fetch has reached the origin. Until then, one that nobody waits for is dropped.
#[derive(Default)]
pub(super) struct Commitment(AtomicBool);

impl Commitment {
    pub fn make(&self) {
        self.0.store(true, Ordering::Relaxed);
    }

    fn is_made(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }
}

/// How a flight turned out, as its waiters learn it.
#[derive(Clone)]
pub(super) enum FlightResult {
    Shared {
        head: Arc<Head>,
        stale_reason: Option<StaleReason>,
        report: Report,
        trail: Trail,
    },
    Unshareable(Withheld),
    /// The origin refused the leader's client, which says nothing of other clients.
    Refused(Refusal),
    ErrorPage(Arc<ErrorPage>),
    Failed(Failure),
}

/// One request's part in a flight.
pub(super) struct Handle {
    pub flight: Arc<Flight>,
    /// Taken on joining, so that no byte is dropped before this request has seen it.
    pub reader: Reader,
}

pub(super) enum Joined {
    /// The flight is new, and the caller must start its task.
    Leader(Handle),
    /// `early` if it had no result yet.
    Waiter { handle: Handle, early: bool },
}

impl Flight {
    pub fn result(&self) -> Option<&FlightResult> {
        self.result.get()
    }

    pub async fn wait(&self) -> FlightResult {
        loop {
            // Made first, so that a result which comes after the check wakes it.
            let published = self.published.notified();
            if let Some(result) = self.result() {
                return result.clone();
            }
            published.await;
        }
    }

    pub fn lets_one_leave(&self) -> bool {
        self.leavers.fetch_add(1, Ordering::Relaxed) < MOST_LEAVERS
    }

    pub fn keep_if(&self, keep: bool) {
        if keep {
            self.keep.store(true, Ordering::Relaxed);
        }
    }

    fn keeps(&self) -> bool {
        self.keep.load(Ordering::Relaxed)
    }

    /// Tells the waiters, unless they have been told already.
    fn publish(&self, result: FlightResult) {
        if self.result.set(result).is_ok() {
            self.published.notify_waiters();
        }
    }
}

impl Handle {
    /// For a leader that has not started the task yet.
    pub fn second_reader(&self) -> Reader {
        (self.flight.spool.reader()).expect("nothing is written yet")
    }
}

pub(super) struct Flights {
    open: DashMap<Key, SmallVec<[Arc<Flight>; 2]>, KeyHasher>,
    budget: Arc<MemoryBudget>,
}

impl Flights {
    pub fn new(budget: MemoryBudget) -> Self {
        Self {
            open: DashMap::default(),
            budget: Arc::new(budget),
        }
    }

    /// Joins a flight that `suits` and whose rank allows it, or opens one that others may join.
    pub fn join(
        &self,
        request: &Arc<CacheRequest>,
        rank: Rank,
        epoch: Epoch,
        suits: impl Fn(&Flight) -> bool,
    ) -> Joined {
        self.join_or_open(request, (rank, false), epoch, suits)
    }

    /// As [`Self::join`], among loans, which no other request joins.
    pub fn join_loan(&self, request: &Arc<CacheRequest>, epoch: Epoch) -> Joined {
        self.join_or_open(request, (Rank::EDGE, true), epoch, |_| true)
    }

    fn join_or_open(
        &self,
        request: &Arc<CacheRequest>,
        (rank, is_a_loan): (Rank, bool),
        epoch: Epoch,
        suits: impl Fn(&Flight) -> bool,
    ) -> Joined {
        let mut flights = self.open.entry(request.key.clone()).or_default();
        let is_alike = |flight: &Flight| flight.is_a_loan == is_a_loan;
        for flight in flights.iter().filter(|it| it.rank <= rank && is_alike(it)) {
            // Read first: a result that comes after this was fetched for this request too.
            let early = flight.result().is_none();
            if suits(flight)
                && let Some(reader) = flight.spool.reader()
            {
                let flight = Arc::clone(flight);
                let handle = Handle { flight, reader };
                return Joined::Waiter { handle, early };
            }
        }
        let handle = self.new_flight(request, rank, epoch, is_a_loan);
        flights.push(Arc::clone(&handle.flight));
        Joined::Leader(handle)
    }

    /// A flight that nobody can join.
    pub fn private(&self, request: &Arc<CacheRequest>, rank: Rank, born: Epoch) -> Handle {
        self.new_flight(request, rank, born, false)
    }

    fn new_flight(
        &self,
        request: &Arc<CacheRequest>,
        rank: Rank,
        born: Epoch,
        is_a_loan: bool,
    ) -> Handle {
        let (spool, reader) = Spool::new(Arc::clone(&self.budget));
        let flight = Arc::new(Flight {
            request: Arc::clone(request),
            rank,
            born,
            began: clock::now(),
            keep: AtomicBool::new(false),
            is_a_loan,
            leavers: AtomicU32::new(0),
            spool,
            result: OnceLock::new(),
            published: Notify::new(),
        });
        Handle { flight, reader }
    }

    fn close(&self, flight: &Arc<Flight>) {
        if let Entry::Occupied(mut flights) = self.open.entry(flight.request.key.clone()) {
            flights.get_mut().retain(|open| !Arc::ptr_eq(open, flight));
            if flights.get().is_empty() {
                flights.remove();
            }
        }
    }
}
