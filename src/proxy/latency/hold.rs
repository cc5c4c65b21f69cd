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
use super::duty::{Duty, Fetched};
use super::instruments::Unplaced;
use crate::message::{CacheRequest, Content, StaleReason};
use crate::message::{Rank, Route, Way};
use crate::metrics::Label;
use crate::proxy::Proxy;
use crate::semantics::Key;
use crate::store::Head;

const REVIEW_EVERY: Duration = Duration::from_millis(250);
const AT_ONCE: usize = 32;
const WARN_EVERY: Duration = Duration::from_secs(10);

impl Proxy {
    pub(super) async fn hold(self: &Arc<Self>, latency: &Latency) {
        let mut duties = HashMap::<Key, Duty>::new();
        let mut fetches = FuturesUnordered::new();
        let mut due = Vec::new();
        let mut warned = None;
        let mut reviews = tokio::time::interval(REVIEW_EVERY);
        reviews.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                _ = reviews.tick() => {
                    due = self.review(latency, &mut duties, &mut warned);
                    due.reverse();
                }
                Some((key, variant, fetched)) = fetches.next() => {
                    if let Some(duty) = duties.get_mut(&key) {
                        duty.conclude(variant, fetched, Instant::now());
                    }
                }
            }
            while fetches.len() < AT_ONCE
                && let Some((key, variant)) = due.pop()
                && let Some(duty) = duties.get_mut(&key)
            {
                duty.is_fetching = true;
                let fields = duty.variants[variant].clone();
                fetches.push(async move {
                    let fetched = self.renew(&key, fields).await;
                    (key, variant, fetched)
                });
            }
        }
    }

    /// Pins what fits, and returns the variants to fetch, the most important first.
    fn review(
        &self,
        latency: &Latency,
        duties: &mut HashMap<Key, Duty>,
        warned: &mut Option<Instant>,
    ) -> Vec<(Key, usize)> {
        let (mut plans, now) = (latency.plans.load().to_vec(), Instant::now());
        plans.dedup_by(|a, b| Arc::ptr_eq(a, b));
        let (mut seen, mut due) = (HashSet::new(), Vec::new());
        let mut room = latency.pin_limit;
        let mut tallies = vec![Tally::default(); latency.classes.len()];
        for held in plans.iter().flat_map(|plan| &plan.held) {
            let key = &held.key;
            let Some(class) = latency.class_of(key).filter(|_| seen.insert(key)) else {
                continue;
            };
            let duty = duties.entry(key.clone()).or_insert_with(|| Duty::new(held));
            let (pins, wanted) = duty.review(&self.restore_pins(key, now), room, now);
            due.extend(wanted.map(|variant| (key.clone(), variant)));

            if let Some(reason) = duty.trouble {
                tallies[class].unplaced.push(reason);
                if warned.is_none_or(|last| now >= last + WARN_EVERY) {
                    *warned = Some(now);
                    tracing::warn!(
                        "the bound of latency class {:?} cannot be met for {:?}: {}",
                        latency.classes[class].settings.name,
                        key.as_str(),
                        reason.explain(),
                    );
                }
            }
            if pins.is_empty() {
                latency.pins.remove(key);
            } else {
                room -= duty.size;
                tallies[class].objects += 1;
                tallies[class].bytes += duty.size;
                // It may be the only copy within the bound: neither spare nor idle, to the store.
                self.store.lookup(key, &HeaderMap::new(), now);
                pins.iter().for_each(|pin| self.store.promote(key, pin));
                latency.pins.insert(key.clone(), pins);
            }
        }
        duties.retain(|key, duty| duty.is_fetching || seen.contains(key));
        latency.pins.retain(|key, _| seen.contains(key));
        for (class, tally) in latency.classes.iter().zip(tallies) {
            let instruments = &class.instruments;
            instruments.pinned_objects.set(tally.objects);
            instruments.pinned_bytes.set(tally.bytes as i64);
            for reason in Unplaced::all() {
                let objects = tally.unplaced.iter().filter(|&&found| found == reason);
                instruments.unplaced[reason].set(objects.count() as i64);
            }
        }
        due
    }

    /// Gets one variant through an ordinary flight, which stores it. All the holders of an object
    /// find it due at the same age, so their flights meet at the root.
    async fn renew(self: &Arc<Self>, key: &Key, mut fields: HeaderMap) -> Fetched {
        self.cluster.current().await;
        self.settings.load().describe_own_request(key, &mut fields);
        (fields.entry(USER_AGENT)).or_insert(HeaderValue::from_static("treering"));
        let ask = Arc::new(CacheRequest {
            refresh: true,
            ahead: true,
            ..self
                .settings
                .load()
                .request(key.clone(), fields)
                .ok_or(Unplaced::Failing)?
        });
        let route = Route::new(Rank::HOLDER, Way::Up(Vec::new()));
        let answer = self.obtain(&ask, route).await;
        let failed = answer.failure().is_some();
        let mut shared = match answer.content {
            Content::Shared(shared) => shared,
            _ if failed => return Err(Unplaced::Failing),
            _ => return Err(Unplaced::Uncacheable),
        };
        if shared.head.status.as_u16() >= 400
            || shared.stale_reason == Some(StaleReason::OriginFailed)
        {
            return Err(Unplaced::Failing);
        }
        let mut room = self.flights.largest_body();
        if shared.head.slices.is_some() || shared.body.length().is_some_and(|size| size > room) {
            return Err(Unplaced::TooLarge);
        }
        while let Some(frame) = shared.body.frame().await {
            let frame = frame.map_err(|_| Unplaced::Failing)?;
            let size = frame.data_ref().map_or(0, |data| data.len() as u64);
            room = room.checked_sub(size).ok_or(Unplaced::TooLarge)?;
        }
        let is_fresh = |head: &Arc<Head>| !head.time_left(Instant::now()).is_zero();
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
