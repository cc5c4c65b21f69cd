//! The objects that this node's clients ask for, and how often.

use std::cmp::Reverse;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::time::Duration;

use dashmap::DashMap;
use http::HeaderValue;

use super::exchange::Wanted;
use super::shares::in_turns;
use crate::semantics::Key;

/// An old rate's weight falls by a factor of e in this time.
const MEMORY: Duration = Duration::from_secs(10);
pub(super) const FORGET_AFTER: Duration = Duration::from_secs(600);
/// These keep a whole survey within what a peer reads.
const LONGEST_URL: usize = 400;
const LONGEST_ENCODING: usize = 48;

/// A class may use the room that others leave, but it always has its equal share. So for a while
/// the classes together may have up to twice the `most`.
pub(super) struct Popularity {
    classes: Vec<Table>,
    most: usize,
}

/// The objects of one class.
#[derive(Default)]
struct Table {
    objects: DashMap<Key, Object>,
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
    pub fn new(classes: usize, most: usize) -> Self {
        Self {
            classes: (0..classes).map(|_| Table::default()).collect(),
            most,
        }
    }

    /// Counts a request, unless there is no room for its URL.
    pub fn count(
        &self,
        (class, within): (usize, Duration),
        key: &Key,
        encoding: Option<&HeaderValue>,
    ) -> bool {
        let table = &self.classes[class];
        if let Some(object) = table.objects.get(key) {
            object.recent.fetch_add(1, Relaxed);
            return true;
        }
        if key.as_str().len() > LONGEST_URL {
            return false;
        }
        let known: usize = self.classes.iter().map(|it| it.objects.len()).sum();
        if known >= self.most && table.objects.len() >= self.most / self.classes.len() {
            table.turned_away.store(true, Relaxed);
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
        table.objects.insert(key.clone(), object);
        true
    }

    /// The known objects, once the requests of the time that has `passed` are in their rates.
    pub fn survey(&self, passed: Duration) -> Vec<Wanted> {
        let mut all = Vec::new();
        for (class, table) in self.classes.iter().enumerate() {
            all.extend(table.survey(passed).into_iter().map(|it| (class, it)));
        }
        if all.len() > self.most {
            all.sort_by(|(_, a), (_, b)| {
                (Reverse(a.an_hour), &a.key).cmp(&(Reverse(b.an_hour), &b.key))
            });
            all = in_turns(all, |(class, _)| *class);
        }
        let wanted = all.into_iter().map(|(_, wanted)| wanted);
        wanted.take(self.most).collect()
    }

    /// Forgets the objects that nobody asks for any more, and the coldest eighth of each class in
    /// which a newcomer has found no room. Says whether there were any.
    pub fn weed(&self) -> bool {
        self.classes.iter().map(Table::weed).sum::<usize>() > 0
    }
}

impl Table {
    fn survey(&self, passed: Duration) -> Vec<Wanted> {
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

    fn weed(&self) -> usize {
        let mut cold = Vec::new();
        if self.turned_away.swap(false, Relaxed) {
            let rates = self.objects.iter();
            cold.extend(rates.map(|object| (object.rate, object.key().clone())));
            cold.sort_by(|a, b| a.0.total_cmp(&b.0));
            cold.truncate(cold.len().div_ceil(8));
        }
        let idle = (self.objects.iter()).filter(|object| object.idle >= FORGET_AFTER);
        cold.extend(idle.map(|object| (0.0, object.key().clone())));
        for (_, key) in &cold {
            self.objects.remove(key);
        }
        cold.len()
    }
}
