//! Which of an origin's limiters a request waits in, so that no kind of request starves another.

use std::collections::HashMap;
use std::time::Duration;

use parking_lot::Mutex;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::Metrics;
use super::limiter::{Limiter, Permit, Refused};
use crate::config;

/// After this many slow responses that were not stored, an endpoint's misses count as passes.
const NEVER_STORED: i8 = 8;
/// Where a stored response puts the count, so that a site's private pages alone do not lift the cap.
const JUST_STORED: i8 = -64;
const MOST_ENDPOINTS: usize = 1024;
/// A segment of a path that is this long, and has a digit, is taken for an id as a whole.
const LONG_ID: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Lane {
    /// Its response may be stored. A cold start makes a flood of these.
    Fill,
    /// It has no body, and its response is not expected to be stored.
    Pass,
    /// It has a body, whose pace the client sets.
    Upload,
}

/// The URLs that one handler of the origin is likely to answer: those that differ only in their
/// queries, and in the numbers and ids in their paths.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Endpoint {
    id: u64,
    /// The id of the path without its last segment.
    folder: u64,
}

impl Endpoint {
    pub fn of(host: &str, target: &str) -> Self {
        let path = target.split_once('?').map_or(target, |(path, _)| path);
        let add = |hash, segment: &[u8]| {
            let name = match segment.iter().position(u8::is_ascii_digit) {
                Some(_) if segment.len() >= LONG_ID => &[],
                Some(digit) => &segment[..digit],
                None => segment,
            };
            xxh3_64_with_seed(name, hash)
        };
        let (folder, name) = path.rsplit_once('/').unwrap_or(("", path));
        let segments = folder.as_bytes().split(|byte| *byte == b'/');
        let folder = segments.fold(xxh3_64(host.as_bytes()), add);
        let id = add(folder, name.as_bytes());
        Self { id, folder }
    }

    /// Stands for all endpoints of the same folder, for routes such as `/poll/alice`.
    pub(super) fn folder(self) -> Self {
        Self {
            id: self.folder,
            ..self
        }
    }
}

pub(super) struct Lanes {
    fills: Limiter,
    passes: Limiter,
    uploads: Limiter,
    timeout: Duration,
    /// For each endpoint, a count of responses that were not stored.
    unstored: Mutex<HashMap<Endpoint, i8>>,
}

impl Lanes {
    pub fn new(config: &config::Origin, metrics: &Metrics) -> Self {
        let limiter = |slots| Limiter::new(slots, config.queue, metrics);
        Self {
            fills: limiter(config.fetches),
            passes: limiter(config.passes),
            uploads: limiter(config.passes),
            timeout: config.first_byte,
            unstored: Mutex::default(),
        }
    }

    /// `None` if the origin is too busy.
    pub async fn enter(&self, lane: Lane, endpoint: Endpoint) -> Option<Permit<'_>> {
        let is_never_stored = || {
            let unstored = self.unstored.lock();
            let is_never = |it| unstored.get(&it) == Some(&NEVER_STORED);
            is_never(endpoint) || is_never(endpoint.folder())
        };
        let mut limiter = match lane {
            Lane::Fill if !is_never_stored() => &self.fills,
            Lane::Fill | Lane::Pass => &self.passes,
            Lane::Upload => &self.uploads,
        };
        loop {
            match limiter.enter(endpoint, self.timeout).await {
                Ok(permit) => return Some(permit),
                Err(Refused::Busy) => return None,
                Err(Refused::Evicted) => limiter = &self.passes,
            }
        }
    }

    /// Learns whether a fill's response could be stored. Until it is answered, a long poll looks
    /// like any other miss.
    pub fn note(&self, endpoint: Endpoint, is_storable: bool) {
        let unstored = &mut self.unstored.lock();
        // One route's polls say nothing of its neighbours, so each endpoint counts once for its folder.
        let is_new = !unstored.contains_key(&endpoint);
        let folder = (is_new || is_storable).then(|| endpoint.folder());
        for endpoint in [endpoint].into_iter().chain(folder) {
            if Self::count(unstored, endpoint, is_storable) == NEVER_STORED {
                self.fills.evict(endpoint);
            }
        }
    }

    fn count(unstored: &mut HashMap<Endpoint, i8>, endpoint: Endpoint, is_storable: bool) -> i8 {
        if unstored.len() >= MOST_ENDPOINTS && !unstored.contains_key(&endpoint) {
            let mut room = MOST_ENDPOINTS / 2;
            unstored.retain(|_, count| {
                let stays = (*count == NEVER_STORED || *count < 0) && room > 0;
                room -= usize::from(stays);
                stays
            });
        }
        let count = unstored.entry(endpoint).or_default();
        *count = match is_storable {
            true => JUST_STORED,
            false => NEVER_STORED.min(*count + 1),
        };
        *count
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn urls_that_differ_in_ids_and_queries_alone_are_one_endpoint() {
        for (a, b, is_one) in [
            ("/poll?id=a", "/poll", true),
            ("/user/7/feed", "/user/812/feed", true),
            ("/bus/a3f9c0de5b7e41aa/x", "/bus/fe00c0de5b7e41aa/x", true),
            ("/img/cat1.png", "/img/cat22.png", true),
            ("/user/7/feed", "/user/7/photo", false),
            ("/api/poll", "/api/products", false),
        ] {
            assert_eq!(Endpoint::of("a", a) == Endpoint::of("a", b), is_one, "{a}");
        }
        assert_ne!(Endpoint::of("a", "/"), Endpoint::of("b", "/"));
    }
}
