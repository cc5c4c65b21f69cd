//! Latency classes: each known object of a class is kept within its bound of every node.
//!
//! | file | job |
//! |---|---|
//! | `popularity` | what this node's clients ask for |
//! | `exchange` | trading surveys with the other members |
//! | `assignment` | this node's part in the plan that follows from them |
//! | `shares` | dividing the room in both among the classes |
//! | `hold`, `pinned` | keeping its objects fresh and pinned |
//!
//! Nodes may follow different plans for a moment. That costs time and never a wrong response, since
//! a holder that lacks a copy gets one as any other node does.

mod assignment;
mod exchange;
mod hold;
mod metrics;
mod pinned;
mod popularity;
mod shares;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::{ArcSwap, ArcSwapOption};
use dashmap::DashMap;
use http::header::ACCEPT_ENCODING;
use http::{HeaderMap, HeaderValue, Method, StatusCode};

use self::assignment::Assignment;
pub(crate) use self::exchange::Published;
use self::metrics::{ClassMetrics, Metrics};
use self::popularity::Popularity;
use crate::cache::{Admission, Cache, Upstream};
use crate::config::{Config, LatencyClass};
use crate::message::{Detail, LiveSettings, Rank, Report, Route, Stop, Way};
use crate::metrics::Registry;
use crate::peer::Peers;
use crate::semantics::Key;
use crate::store::{Store, Stored};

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
    peers: Arc<Peers>,
    capacity: u32,
    pin_limit: u64,
    popularity: Popularity,
    published: ArcSwapOption<Published>,
    /// The plans of the last rounds, the newest first.
    plans: ArcSwap<[Arc<Assignment>; 2 * LEAD + 1]>,
    pins: DashMap<Key, Vec<Arc<Stored>>>,
    metrics: Metrics,
}

struct Class {
    settings: LatencyClass,
    metrics: ClassMetrics,
}

/// A client's request in a class, until its response is known.
pub(crate) struct Bounded<'a> {
    latency: &'a Latency,
    class: usize,
    key: Key,
    accept_encoding: Option<HeaderValue>,
}

impl Latency {
    /// `None` if there is no class.
    pub fn new(config: &Config, peers: Arc<Peers>, registry: &Registry) -> Option<Self> {
        let mut classes = config.latency.classes.clone();
        if classes.is_empty() {
            return None;
        }
        classes.sort_by_key(|class| std::cmp::Reverse(class.prefix.specificity()));
        let metrics = Metrics::new(registry);
        let class = |settings: LatencyClass| Class {
            metrics: metrics.of_class(&settings.name),
            settings,
        };
        let objects = (config.memory.limit / MEMORY_AN_OBJECT).min(MOST_OBJECTS as u64);
        Some(Self {
            popularity: Popularity::new(classes.len(), objects as usize),
            classes: classes.into_iter().map(class).collect(),
            peers,
            capacity: config.latency.capacity,
            pin_limit: config.memory.limit / PINNED_SHARE,
            published: ArcSwapOption::empty(),
            plans: ArcSwap::default(),
            pins: DashMap::new(),
            metrics,
        })
    }

    /// An index into `classes`.
    fn class_of(&self, key: &Key) -> Option<usize> {
        let covers = |class: &Class| class.settings.prefix.covers(key);
        self.classes.iter().position(covers)
    }

    /// Plans and keeps the objects of the classes. It never returns.
    pub async fn run(
        &self,
        cache: &Arc<Cache<impl Upstream, impl Admission>>,
        settings: &LiveSettings,
    ) {
        tokio::join!(self.follow_surveys(), self.hold(cache, settings));
    }

    pub fn begin(&self, key: &Key, method: &Method, headers: &HeaderMap) -> Option<Bounded<'_>> {
        let class = self.class_of(key)?;
        matches!(*method, Method::GET | Method::HEAD).then(|| Bounded {
            latency: self,
            class,
            key: key.clone(),
            accept_encoding: headers.get(ACCEPT_ENCODING).cloned(),
        })
    }

    /// The route from the edge to the first holder within the bound that is not known to be dead.
    pub fn to_holder(&self, key: &Key, given_up: &[Arc<str>]) -> Option<Route> {
        let plans = self.plans.load();
        let mut holders = plans[LEAD].holders.get(key)?.iter();
        let holder = holders.find(|holder| !self.peers.avoids(holder, given_up))?;
        Some(match self.peers.is_me(&holder.name) {
            true => Route::new(Rank::HOLDER, Way::Up(Vec::new())),
            false => Route::new(Rank::EDGE, Way::Up(vec![Stop::new(Rank::HOLDER, holder)])),
        })
    }

    /// Puts back the pinned copies of `key` that the store has evicted, and returns all its copies.
    pub fn restore_pins(&self, key: &Key, store: &Store, now: Instant) -> Vec<Arc<Stored>> {
        let copies = store.copies(key, now);
        let pins = self.pins.get(key);
        let mut restored = false;
        for pin in pins.iter().flat_map(|pins| pins.iter()) {
            if copies.iter().any(|copy| Arc::ptr_eq(copy, pin)) {
                continue;
            }
            let fields = pin.head.variant.request_fields();
            if !copies.iter().any(|copy| copy.head.variant.matches(&fields)) {
                // The store refuses it if it has been purged.
                store.insert(key, &fields, Arc::clone(pin), now);
                restored = true;
            }
        }
        if restored {
            store.copies(key, now)
        } else {
            copies
        }
    }
}

impl Bounded<'_> {
    pub fn end(self, report: &Report, status: StatusCode, took: Duration) {
        let Class { settings, metrics } = &self.latency.classes[self.class];
        let within = settings.within;
        metrics.requests.inc();
        if took > within {
            metrics.misses.inc();
        }
        // So a URL that vanishes or turns uncacheable is forgotten, however often it is asked for.
        let is_kept = report.ttl.is_some()
            && status.as_u16() < 400
            && !matches!(report.detail, Some(Detail::Uncached(_)));
        let (popularity, encoding) = (&self.latency.popularity, self.accept_encoding.as_ref());
        if is_kept && !popularity.count((self.class, within), &self.key, encoding) {
            metrics.unknown.inc();
        }
    }
}
