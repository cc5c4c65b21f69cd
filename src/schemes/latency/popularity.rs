//! The objects that this node's clients ask for, and how often.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::time::Duration;

use dashmap::DashMap;
use http::HeaderValue;

use super::exchange::Wanted;
use crate::semantics::Key;

/// An old rate's weight falls by a factor of e in this time.
const MEMORY: Duration = Duration::from_secs(10);
pub(super) const FORGET_AFTER: Duration = Duration::from_secs(600);
/// These keep a whole survey within what a peer reads.
const LONGEST_URL: usize = 400;
const LONGEST_ENCODING: usize = 48;

pub(super) struct Popularity {
    objects: DashMap<Key, Object>,
    most: usize,
    turned_away: AtomicBool,
}

struct Object {
    within: Duration,
    accept_encoding: Option<Arc<str>>,
    /// Requests that are not yet in `rate`.
    recent: AtomicU32,
    rate: f64,
    idle: Duration,
}

impl Popularity {
    pub fn new(most: usize) -> Self {
        Self {
            objects: DashMap::new(),
            most,
            turned_away: AtomicBool::new(false),
        }
    }

    /// Counts a request, unless there is no room for its URL.
    pub fn count(&self, key: &Key, within: Duration, encoding: Option<&HeaderValue>) -> bool {
        if let Some(object) = self.objects.get(key) {
            object.recent.fetch_add(1, Relaxed);
            return true;
        }
        if key.as_str().len() > LONGEST_URL {
            return false;
        }
        if self.objects.len() >= self.most {
            self.turned_away.store(true, Relaxed);
            return false;
        }
        let encoding = encoding.filter(|value| value.len() <= LONGEST_ENCODING);
        let object = Object {
            within,
            accept_encoding: encoding.and_then(|value| Some(value.to_str().ok()?.into())),
            recent: AtomicU32::new(1),
            rate: 0.0,
            idle: Duration::ZERO,
        };
        self.objects.insert(key.clone(), object);
        true
    }

    /// Every known object, once the requests of the time that has `passed` are in its rate.
    pub fn survey(&self, passed: Duration) -> Vec<Wanted> {
        let weight = 1.0 - (-passed.div_duration_f64(MEMORY)).exp();
        let mut wanted = Vec::new();
        for mut entry in self.objects.iter_mut() {
            let (key, object) = entry.pair_mut();
            let requests = std::mem::take(object.recent.get_mut());
            object.rate += weight * (f64::from(requests) / passed.as_secs_f64() - object.rate);
            object.idle = match requests {
                0 => object.idle + passed,
                _ => Duration::ZERO,
            };
            wanted.push(Wanted {
                key: key.clone(),
                within_ms: object.within.as_millis() as u64,
                an_hour: (object.rate * 3600.0) as u64,
                accept_encoding: object.accept_encoding.clone(),
            });
        }
        wanted
    }

    /// Forgets the objects that nobody asks for any more, and the coldest eighth if a newcomer has
    /// found no room. Says whether there were any.
    pub fn weed(&self) -> bool {
        let mut cold = Vec::new();
        if self.turned_away.swap(false, Relaxed) {
            let rates = self.objects.iter();
            cold.extend(rates.map(|object| (object.rate, object.key().clone())));
            cold.sort_by(|a, b| a.0.total_cmp(&b.0));
            cold.truncate(self.most.div_ceil(8));
        }
        let idle = (self.objects.iter()).filter(|object| object.idle >= FORGET_AFTER);
        cold.extend(idle.map(|object| (0.0, object.key().clone())));
        for (_, key) in &cold {
            self.objects.remove(key);
        }
        !cold.is_empty()
    }
}
