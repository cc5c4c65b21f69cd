//! The most frequent URLs of a stream, in fixed memory: Space-Saving (Metwally, Agrawal and
//! El Abbadi, "Efficient Computation of Frequent and Top-k Elements in Data Streams"), with counts
//! that fade.

use std::time::Duration;

use xxhash_rust::xxh3::xxh3_64;

use crate::message::HotUrl;

/// A count falls by a factor of e in this time, so a steady rate r settles at r times it.
const MEMORY: Duration = Duration::from_secs(10);
/// Fading visits every slot, so it is done no more often than this.
const FADE_STEP: Duration = Duration::from_millis(100);
/// Below this a URL is not reported: half a minute after a single request.
const FAINTEST: f64 = 0.05;
/// Bytes kept of a URL. Its hash tells it from others that begin alike.
pub(super) const LONGEST_URL: usize = 512;

struct Slot {
    hash: u64,
    url: String,
    truncated: bool,
    count: f64,
    /// The part of `count` that was taken over from the URL which had this slot before.
    inherited: f64,
}

/// Holds every URL whose share of the faded total is above one in the number of slots.
pub(super) struct Top {
    slots: Vec<Slot>,
    faded_at: Duration,
}

impl Top {
    /// Makes every allocation that counting will need.
    pub fn new(slots: usize) -> Self {
        let empty = |_| Slot {
            hash: 0,
            url: String::with_capacity(LONGEST_URL),
            truncated: false,
            count: 0.0,
            inherited: 0.0,
        };
        Self {
            slots: (0..slots).map(empty).collect(),
            faded_at: Duration::ZERO,
        }
    }

    pub fn add(&mut self, url: &str, requests: u32, now: Duration) {
        self.fade(now);
        let hash = xxh3_64(url.as_bytes());
        if let Some(slot) = self.slots.iter_mut().find(|slot| slot.hash == hash) {
            slot.count += f64::from(requests);
        } else if let Some(slot) =
            (self.slots.iter_mut()).min_by(|a, b| a.count.total_cmp(&b.count))
        {
            slot.hash = hash;
            slot.url.clear();
            slot.url
                .push_str(&url[..url.floor_char_boundary(LONGEST_URL)]);
            slot.truncated = url.len() > LONGEST_URL;
            slot.inherited = slot.count;
            slot.count += f64::from(requests);
        }
    }

    /// In no order. A rate leaves out what its slot inherited, so a cold URL never looks hot.
    pub fn rates(&mut self, now: Duration) -> impl Iterator<Item = HotUrl> {
        self.fade(now);
        self.slots.iter().filter_map(|slot| {
            let own = slot.count - slot.inherited;
            (own >= FAINTEST).then(|| HotUrl {
                url: slot.url.clone(),
                truncated: slot.truncated,
                rate: own / MEMORY.as_secs_f64(),
            })
        })
    }

    fn fade(&mut self, now: Duration) {
        let passed = now.saturating_sub(self.faded_at);
        if passed < FADE_STEP {
            return;
        }
        self.faded_at = now;
        let left = (-passed.div_duration_f64(MEMORY)).exp();
        for slot in &mut self.slots {
            slot.count *= left;
            slot.inherited *= left;
        }
    }
}
