//! What a holder does on its own: it pins its objects, and fetches each anew before it expires and
//! after it is purged.
//!
//! A pinned copy stays in the store, which counts it toward the memory limit and applies purges to
//! it. The pin is one more reference, from which an evicted copy is put back.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use http::header::USER_AGENT;
use http::{HeaderMap, HeaderValue};
use http_body_util::BodyExt;
use tokio::time::MissedTickBehavior;

use super::Latency;
use super::metrics::Unplaced;
use super::pinned::{Fetched, PinnedObject};
use crate::cache::{Admission, Cache, Upstream};
use crate::clock;
use crate::message::{CacheRequest, Content, LiveSettings, Rank, Route, StaleReason, Way};
use crate::metrics::Label;
use crate::semantics::Key;
use crate::store::{Head, Store};

const REVIEW_EVERY: Duration = Duration::from_millis(250);
const AT_ONCE: usize = 32;
const WARN_EVERY: Duration = Duration::from_secs(10);

impl Latency {
    pub(super) async fn hold(
        &self,
        cache: &Arc<Cache<impl Upstream, impl Admission>>,
        settings: &LiveSettings,
    ) {
        let mut objects = HashMap::<Key, PinnedObject>::new();
        let mut fetches = FuturesUnordered::new();
        let mut due = Vec::new();
        let mut warned = None;
        let mut reviews = tokio::time::interval(REVIEW_EVERY);
        reviews.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                _ = reviews.tick() => {
                    due = self.review(cache.store(), settings, &mut objects, &mut warned, clock::now());
                    due.reverse();
                }
                Some((key, variant, fetched)) = fetches.next() => {
                    if let Some(object) = objects.get_mut(&key) {
                        object.conclude(variant, fetched, clock::now());
                    }
                }
            }
            while fetches.len() < AT_ONCE
                && let Some((key, variant)) = due.pop()
                && let Some(object) = objects.get_mut(&key)
            {
                object.is_fetching = true;
                let fields = object.variants[variant].clone();
                fetches.push(async move {
                    let fetched = self.renew(cache, settings, &key, fields).await;
                    (key, variant, fetched)
                });
            }
        }
    }

    /// Pins what fits, and returns the variants to fetch, the most important first.
    fn review(
        &self,
        store: &Store,
        settings: &LiveSettings,
        objects: &mut HashMap<Key, PinnedObject>,
        warned: &mut Option<Instant>,
        now: Instant,
    ) -> Vec<(Key, usize)> {
        let mut plans = self.plans.load().to_vec();
        plans.dedup_by(|a, b| Arc::ptr_eq(a, b));
        let (mut seen, mut due) = (HashSet::new(), Vec::new());
        let mut room = self.pin_limit;
        let mut tallies = vec![Tally::default(); self.classes.len()];
        for held in plans.iter().flat_map(|plan| &plan.held) {
            let key = &held.key;
            let Some(class) = self.class_of(key).filter(|_| seen.insert(key)) else {
                continue;
            };
            let object = objects
                .entry(key.clone())
                .or_insert_with(|| PinnedObject::new(held));
            let request = settings.load().request(key.clone(), HeaderMap::new());
            let shape = request.map(|request| request.stamp().url.shape);
            let mut copies = self.restore_pins(key, store, now);
            copies.retain(|copy| Some(copy.stamp.url.shape) == shape);
            let (pins, wanted) = object.review(&copies, room, now);
            due.extend(wanted.map(|variant| (key.clone(), variant)));

            if let Some(reason) = object.trouble {
                tallies[class].unplaced.push(reason);
                if warned.is_none_or(|last| now >= last + WARN_EVERY) {
                    *warned = Some(now);
                    tracing::warn!(
                        "the bound of latency class {:?} cannot be met for {:?}: {}",
                        self.classes[class].settings.name,
                        key.as_str(),
                        reason.explain(),
                    );
                }
            }
            if pins.is_empty() {
                self.pins.remove(key);
            } else {
                room -= object.size;
                tallies[class].objects += 1;
                tallies[class].bytes += object.size;
                // It may be the only copy within the bound: neither spare nor idle, to the store.
                store.lookup(key, &HeaderMap::new(), pins[0].stamp, now);
                pins.iter().for_each(|pin| store.promote(key, pin));
                self.pins.insert(key.clone(), pins);
            }
        }
        objects.retain(|key, object| object.is_fetching || seen.contains(key));
        self.pins.retain(|key, _| seen.contains(key));
        for (class, tally) in self.classes.iter().zip(tallies) {
            let metrics = &class.metrics;
            metrics.pinned_objects.set(tally.objects);
            metrics.pinned_bytes.set(tally.bytes as i64);
            for reason in Unplaced::all() {
                let objects = tally.unplaced.iter().filter(|&&found| found == reason);
                metrics.unplaced[reason].set(objects.count() as i64);
            }
        }
        due
    }

    /// Gets one variant through an ordinary flight, which stores it. All the holders of an object
    /// find it due at the same age, so their flights meet at the root.
    async fn renew(
        &self,
        cache: &Arc<Cache<impl Upstream, impl Admission>>,
        settings: &LiveSettings,
        key: &Key,
        mut fields: HeaderMap,
    ) -> Fetched {
        self.peers.cluster().current().await;
        settings.load().describe_own_request(key, &mut fields);
        (fields.entry(USER_AGENT)).or_insert(HeaderValue::from_static("treering"));
        let request = Arc::new(CacheRequest {
            refresh: true,
            ahead: true,
            ..settings
                .load()
                .request(key.clone(), fields)
                .ok_or(Unplaced::Failing)?
        });
        let route = Route::new(Rank::HOLDER, Way::Up(Vec::new()));
        let response = cache.get(&request, Some(route)).await;
        let failed = response.failure().is_some();
        let mut shared = match response.content {
            Content::Shared(shared) => shared,
            _ if failed => return Err(Unplaced::Failing),
            _ => return Err(Unplaced::Uncacheable),
        };
        if shared.head.status.as_u16() >= 400
            || shared.stale_reason == Some(StaleReason::OriginFailed)
        {
            return Err(Unplaced::Failing);
        }
        let mut room = cache.largest_body();
        if shared.head.slices.is_some() || shared.body.length().is_some_and(|size| size > room) {
            return Err(Unplaced::TooLarge);
        }
        while let Some(frame) = shared.body.frame().await {
            let frame = frame.map_err(|_| Unplaced::Failing)?;
            let size = frame.data_ref().map_or(0, |data| data.len() as u64);
            room = room.checked_sub(size).ok_or(Unplaced::TooLarge)?;
        }
        let is_fresh = |head: &Arc<Head>| !head.time_left(clock::now()).is_zero();
        Some(shared.head)
            .filter(is_fresh)
            .ok_or(Unplaced::Uncacheable)
    }
}

#[derive(Clone, Default)]
struct Tally {
    objects: i64,
    bytes: u64,
    unplaced: Vec<Unplaced>,
}
