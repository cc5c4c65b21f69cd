//! For one object that this node holds: which copies to pin, and when to fetch. No I/O and no clock.

use std::sync::Arc;
use std::time::{Duration, Instant};

use http::HeaderMap;
use http::header::{ACCEPT_ENCODING, AUTHORIZATION, COOKIE};

use super::assignment::Held;
use super::metrics::Unplaced;
use crate::store::{Head, Stored};

const MOST_VARIANTS: usize = 4;
const FIRST_BACK_OFF: Duration = Duration::from_secs(1);
const LONGEST_BACK_OFF: Duration = Duration::from_secs(64);

/// One object that this node is to hold.
#[derive(Default)]
pub(super) struct PinnedObject {
    /// For each variant to keep, the request fields that select it.
    pub variants: Vec<HeaderMap>,
    /// Its bytes, when it was last seen.
    pub size: u64,
    pub is_fetching: bool,
    pub trouble: Option<Unplaced>,
    back_off: Duration,
    /// Until then, a copy that is fresh is not renewed.
    renew_from: Option<Instant>,
    retry_from: Option<Instant>,
}

pub(super) type Fetched = Result<Arc<Head>, Unplaced>;

impl PinnedObject {
    pub fn new(held: &Held) -> Self {
        let fields = |encoding: &Option<Arc<str>>| {
            let value = encoding.as_ref().and_then(|text| text.parse().ok());
            (value.into_iter().map(|value| (ACCEPT_ENCODING, value))).collect()
        };
        let variants = held.encodings.iter().take(MOST_VARIANTS);
        Self {
            variants: variants.map(fields).collect(),
            ..Self::default()
        }
    }

    /// The copies to pin within `room`, and a variant to fetch now.
    pub fn review(
        &mut self,
        copies: &[Arc<Stored>],
        room: u64,
        now: Instant,
    ) -> (Vec<Arc<Stored>>, Option<usize>) {
        copies
            .iter()
            .for_each(|copy| self.learn_variant(&copy.head));
        let (mut pins, mut missing, mut expiring) = (Vec::new(), None, None);
        for (index, fields) in self.variants.iter().enumerate() {
            let copy = copies.iter().find(|copy| copy.head.variant.matches(fields));
            let Some(copy) = copy.filter(|copy| is_worth_pinning(&copy.head, now)) else {
                missing.get_or_insert(index);
                continue;
            };
            if copy.head.is_expiring(now) {
                expiring.get_or_insert(index);
            }
            if !pins.iter().any(|pin| Arc::ptr_eq(pin, copy)) {
                pins.push(Arc::clone(copy));
            }
        }
        if !pins.is_empty() {
            let size = |pin: &Arc<Stored>| (pin.head.size() + pin.body.len()) as u64;
            self.size = pins.iter().map(size).sum();
        }
        if self.size > room {
            self.trouble = Some(Unplaced::Memory);
            return (Vec::new(), None);
        }
        self.trouble.take_if(|trouble| *trouble == Unplaced::Memory);
        if missing.is_none() && (expiring.is_none() || self.trouble.is_none()) {
            (self.trouble, self.retry_from, self.back_off) = (None, None, Duration::ZERO);
        }
        let has_come = |time: Option<Instant>| time.is_none_or(|time| now >= time);
        let wanted = missing.or(expiring.filter(|_| has_come(self.renew_from)));
        let may_fetch = !self.is_fetching && has_come(self.retry_from);
        (pins, wanted.filter(|_| may_fetch))
    }

    /// Takes on a variant that a client has brought here, unless it is that client's own.
    fn learn_variant(&mut self, head: &Head) {
        let is_known = (self.variants.iter()).any(|fields| head.variant.matches(fields));
        if !is_known && self.variants.len() < MOST_VARIANTS {
            let fields = head.variant.request_fields();
            if !fields.contains_key(COOKIE) && !fields.contains_key(AUTHORIZATION) {
                self.variants.push(fields);
            }
        }
    }

    pub fn conclude(&mut self, variant: usize, fetched: Fetched, now: Instant) {
        self.is_fetching = false;
        // Only a copy that is found in the store ends the back-off: a fetch may leave none there.
        self.retry_from = Some(now + self.back_off);
        self.back_off = (self.back_off * 2).clamp(FIRST_BACK_OFF, LONGEST_BACK_OFF);
        self.trouble = fetched.as_ref().err().copied();
        if let Ok(head) = fetched {
            // It may vary by a field that this node added to the request.
            if !head.variant.matches(&self.variants[variant]) {
                self.variants[variant] = head.variant.request_fields();
            }
            // An origin that is itself a cache has nothing younger until this has expired.
            self.renew_from = head.is_expiring(now).then(|| now + head.time_left(now));
        }
    }
}

fn is_worth_pinning(head: &Head, now: Instant) -> bool {
    head.status.as_u16() < 400 && head.slices.is_none() && !head.time_left(now).is_zero()
}
