//! Latency classes: each known object of a class is kept within its bound of every node.
//!
//! | file | job |
//! |---|---|
//! | `popularity` | what this node's clients ask for |
//! | `exchange` | trading surveys with the other members |
//! | `assignment` | this node's part in the plan that follows from them |
//! | `hold`, `duty` | keeping its objects fresh and pinned |
//!
//! Nodes may follow different plans for a moment. That costs time and never a wrong answer, since
//! a holder that lacks a copy gets one as any other node does.

mod assignment;
mod duty;
mod exchange;
mod hold;
mod instruments;
mod popularity;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::{ArcSwap, ArcSwapOption};
use dashmap::DashMap;
use http::header::ACCEPT_ENCODING;
use http::{HeaderValue, Method};

use self::assignment::Assignment;
use self::exchange::Published;
use self::instruments::{ClassInstruments, Instruments};
use self::popularity::Popularity;
use super::Proxy;
use super::client::Client;
use super::reply::Reply;
use crate::config::{Config, LatencyClass};
use crate::message::CacheRequest;
use crate::message::Detail;
use crate::message::{Rank, Route, Stop, Way};
use crate::metrics::Registry;
use crate::semantics::Key;
use crate::store::Stored;

/// The objects in one survey, and in one plan.
const MOST_OBJECTS: usize = 4096;
/// A node knows of one object for each so many bytes of `memory.limit`.
const MEMORY_AN_OBJECT: u64 = 64 * 1024;
/// Pinned copies take at most one part in this many of `memory.limit`.
const PINNED_SHARE: u64 = 4;
/// Holders act on a plan this many rounds before requests do, and as many after, so that no
/// request is sent to a copy that is yet to come or has just gone.
const LEAD: usize = 2;

pub(super) struct Latency {
    /// The most specific prefix first.
    classes: Vec<Class>,
    capacity: u32,
    pin_limit: u64,
    popularity: Popularity,
    published: ArcSwapOption<Published>,
    /// The plans of the last rounds, the newest first.
    plans: ArcSwap<[Arc<Assignment>; 2 * LEAD + 1]>,
    pins: DashMap<Key, Vec<Arc<Stored>>>,
    instruments: Instruments,
}

struct Class {
    settings: LatencyClass,
    instruments: ClassInstruments,
}

/// A client's request in a class, until its answer is known.
pub(super) struct Bounded<'a> {
    latency: &'a Latency,
    class: &'a Class,
    key: Key,
    accept_encoding: Option<HeaderValue>,
}

impl Latency {
    /// `None` if there is no class.
    pub fn new(config: &Config, registry: &Registry) -> Option<Self> {
        let mut classes = config.latency.classes.clone();
        if classes.is_empty() {
            return None;
        }
        classes.sort_by_key(|class| std::cmp::Reverse(class.prefix.specificity()));
        let instruments = Instruments::new(registry);
        let class = |settings: LatencyClass| Class {
            instruments: instruments.of_class(&settings.name),
            settings,
        };
        let objects = (config.memory.limit / MEMORY_AN_OBJECT).min(MOST_OBJECTS as u64);
        Some(Self {
            classes: classes.into_iter().map(class).collect(),
            capacity: config.latency.capacity,
            pin_limit: config.memory.limit / PINNED_SHARE,
            popularity: Popularity::new(objects as usize),
            published: ArcSwapOption::empty(),
            plans: ArcSwap::default(),
            pins: DashMap::new(),
            instruments,
        })
    }

    /// An index into `classes`.
    fn class_of(&self, key: &Key) -> Option<usize> {
        let covers = |class: &Class| class.settings.prefix.covers(key);
        self.classes.iter().position(covers)
    }

    pub fn begin(&self, client: &Client) -> Option<Bounded<'_>> {
        let class = &self.classes[self.class_of(&client.key)?];
        matches!(client.parts.method, Method::GET | Method::HEAD).then(|| Bounded {
            latency: self,
            class,
            key: client.key.clone(),
            accept_encoding: client.parts.headers.get(ACCEPT_ENCODING).cloned(),
        })
    }
}

impl Bounded<'_> {
    pub fn end(self, reply: &Reply, took: Duration) {
        let (within, instruments) = (self.class.settings.within, &self.class.instruments);
        instruments.requests.inc();
        if took > within {
            instruments.misses.inc();
        }
        // So a URL that vanishes or turns uncacheable is forgotten, however often it is asked for.
        let is_kept = reply.report.ttl.is_some()
            && reply.response.status().as_u16() < 400
            && !matches!(reply.report.detail, Some(Detail::Uncached(_)));
        let popularity = &self.latency.popularity;
        if is_kept && !popularity.count(&self.key, within, self.accept_encoding.as_ref()) {
            instruments.unknown.inc();
        }
    }
}

impl Proxy {
    /// Plans and keeps the objects of the latency classes for as long as it runs, if there are any.
    pub async fn keep_bounds(self: Arc<Self>) {
        if let Some(latency) = &self.latency {
            tokio::join!(self.follow_surveys(latency), self.hold(latency));
        }
    }

    /// The route from the edge to the first holder within the bound that is not known to be dead.
    pub(super) fn to_holder(&self, ask: &CacheRequest, given_up: &[Arc<str>]) -> Option<Route> {
        let plans = self.latency.as_ref()?.plans.load();
        let mut holders = plans[LEAD].holders.get(&ask.key)?.iter();
        let holder = holders.find(|holder| !self.avoids(holder, given_up))?;
        Some(if holder.name == self.name {
            Route::new(Rank::HOLDER, Way::Up(Vec::new()))
        } else {
            Route::new(Rank::EDGE, Way::Up(vec![Stop::new(Rank::HOLDER, holder)]))
        })
    }

    /// Puts back the pinned copies of `key` that the store has evicted, and returns all its copies.
    pub(super) fn restore_pins(&self, key: &Key, now: Instant) -> Vec<Arc<Stored>> {
        let copies = self.store.copies(key, now);
        let pins = (self.latency.as_ref()).and_then(|latency| latency.pins.get(key));
        let mut restored = false;
        for pin in pins.iter().flat_map(|pins| pins.iter()) {
            if copies.iter().any(|copy| Arc::ptr_eq(copy, pin)) {
                continue;
            }
            let fields = pin.head.variant.request_fields();
            if !copies.iter().any(|copy| copy.head.variant.matches(&fields)) {
                // The store refuses it if it has been purged.
                self.store.insert(key, &fields, Arc::clone(pin), now);
                restored = true;
            }
        }
        if restored {
            self.store.copies(key, now)
        } else {
            copies
        }
    }
}
