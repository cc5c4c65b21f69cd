//! Flights: fetches under way, which later requests for the same URL may join.
//!
//! No wait can form a cycle. Every request and flight has a [`Rank`], fixed when it starts; every
//! hop lowers the rank, and a request joins only a flight of at most its own.

mod fly;
mod resume;
mod spool;
mod unshared;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use dashmap::DashMap;
use dashmap::mapref::entry::Entry;
use tokio::sync::watch;

use self::spool::Spool;
pub(super) use self::spool::{Budget, Reader};
use self::unshared::ErrorPage;
use crate::message::Rank;
use crate::message::{CacheRequest, StaleReason, Trail, Withheld};
use crate::message::{Failure, Report};
use crate::semantics::{Key, KeyHasher, Refusal};
use crate::store::Head;
use crate::store::invalidation::Epoch;

pub(super) struct Flight {
    /// The request whose headers it sends.
    pub ask: Arc<CacheRequest>,
    pub rank: Rank,
    pub born: Epoch,
    /// Whether the count of any of its requests has reached the threshold.
    keep: AtomicBool,
    spool: Arc<Spool>,
    landing: watch::Sender<Option<Landing>>,
}

/// How a flight turned out, as its waiters learn it.
#[derive(Clone)]
pub(super) enum Landing {
    Shared {
        head: Arc<Head>,
        stale_reason: Option<StaleReason>,
        report: Report,
        trail: Trail,
    },
    Unshareable(Withheld),
    /// The origin turned its client away, which says nothing of other clients.
    Refused(Refusal),
    ErrorPage(Arc<ErrorPage>),
    Failed(Failure),
}

/// A place on a flight.
pub(super) struct Ticket {
    pub flight: Arc<Flight>,
    /// Taken when boarding, so that no byte is dropped before its holder has seen it.
    pub reader: Reader,
}

pub(super) enum Boarded {
    /// The flight is new, and its holder must launch it.
    First(Ticket),
    /// `early` if it had not landed yet.
    Waiter { ticket: Ticket, early: bool },
}

impl Flight {
    pub fn landing(&self) -> Option<Landing> {
        self.landing.borrow().clone()
    }

    pub async fn landed(&self) -> Landing {
        let mut landing = self.landing.subscribe();
        let landed = landing
            .wait_for(Option::is_some)
            .await
            .ok()
            .and_then(|landed| landed.clone());
        landed.expect("the flight holds the sender")
    }

    pub fn keep(&self) {
        self.keep.store(true, Ordering::Relaxed);
    }

    fn keeps(&self) -> bool {
        self.keep.load(Ordering::Relaxed)
    }

    /// Tells the waiters, unless they have been told already.
    fn land(&self, landing: Landing) {
        self.landing.send_if_modified(|landed| {
            let first = landed.is_none();
            landed.get_or_insert(landing);
            first
        });
    }
}

pub(super) struct Flights {
    open: DashMap<Key, Vec<Arc<Flight>>, KeyHasher>,
    budget: Arc<Budget>,
}

impl Flights {
    pub fn new(budget: Budget) -> Self {
        Self {
            open: DashMap::default(),
            budget: Arc::new(budget),
        }
    }

    /// The largest body that a flight keeps whole, and so the largest that is stored.
    pub fn largest_body(&self) -> u64 {
        self.budget.each
    }

    /// Whether there is memory for fetches that nobody needs yet.
    pub fn has_room(&self) -> bool {
        self.budget.held.get() as u64 <= self.budget.total / 2
    }

    /// Joins a flight that `suits` and whose rank allows it, or starts one that others may join.
    pub fn board(
        &self,
        ask: &Arc<CacheRequest>,
        rank: Rank,
        now: Epoch,
        suits: impl Fn(&Flight) -> bool,
    ) -> Boarded {
        let mut flights = self.open.entry(ask.key.clone()).or_default();
        for flight in flights.iter().filter(|flight| flight.rank <= rank) {
            // Read first: a flight that lands after this was landed for this request too.
            let early = flight.landing.borrow().is_none();
            if suits(flight)
                && let Some(reader) = flight.spool.reader()
            {
                let flight = Arc::clone(flight);
                let ticket = Ticket { flight, reader };
                return Boarded::Waiter { ticket, early };
            }
        }
        let ticket = self.charter(ask, rank, now);
        flights.push(Arc::clone(&ticket.flight));
        Boarded::First(ticket)
    }

    /// Starts a flight that nobody can join.
    fn charter(&self, ask: &Arc<CacheRequest>, rank: Rank, born: Epoch) -> Ticket {
        let (spool, reader) = Spool::new(Arc::clone(&self.budget));
        let flight = Arc::new(Flight {
            ask: Arc::clone(ask),
            rank,
            born,
            keep: AtomicBool::new(false),
            spool,
            landing: watch::Sender::new(None),
        });
        Ticket { flight, reader }
    }

    fn close(&self, flight: &Arc<Flight>) {
        if let Entry::Occupied(mut flights) = self.open.entry(flight.ask.key.clone()) {
            flights.get_mut().retain(|open| !Arc::ptr_eq(open, flight));
            if flights.get().is_empty() {
                flights.remove();
            }
        }
    }
}
