//! Everything about a shareable response but its body, parsed once.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use http::header::{ACCEPT_RANGES, AGE, CONTENT_LENGTH, TRAILER};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use serde::{Deserialize, Serialize};

use super::fields::Fields;
use super::invalidation::{Epoch, Invalidations, Tag, Validity};
use crate::semantics::{self, Key, Requester, Slices, Terms, Validators, Variant};

/// Identifies one body as it left the origin, and survives revalidation. Peers compare these rather
/// than validators, which may be weak or absent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct BodyId(pub u64);

/// What a node learns about a response besides its status and headers.
pub(crate) struct Provenance {
    pub terms: Terms,
    pub body_id: BodyId,
    /// The response's age at `received`.
    pub age: Duration,
    pub received: Instant,
    /// The local epoch when its fetch began. Only later invalidations can purge it.
    pub born: Epoch,
}

pub(crate) struct Head {
    pub status: StatusCode,
    /// Without `Age` and `Content-Length`, which each reply gets anew.
    pub fields: Fields,
    pub variant: Variant,
    pub validators: Validators,
    pub body_id: BodyId,
    /// Set when its body is not with it, but in slices.
    pub slices: Option<Slices>,
    pub is_compressible: bool,
    /// The client for which this node fetched it, if others may have it only after revalidation.
    requester: Option<Requester>,
    terms: Terms,
    age: Duration,
    received: Instant,
    tags: Box<[Tag]>,
    /// The epoch up to which invalidations are reflected in the two fields below.
    checked: AtomicU64,
    purged: AtomicBool,
    distrusted: AtomicBool,
    /// Its age when it was found to be softly purged.
    expired_at: OnceLock<Duration>,
}

impl Head {
    pub fn new(
        request: &HeaderMap,
        status: StatusCode,
        headers: &HeaderMap,
        provenance: Provenance,
    ) -> Self {
        let is_kept = |name: &HeaderName| ![AGE, CONTENT_LENGTH, TRAILER].contains(name);
        let fields = Fields::new(headers.iter().filter(|(name, _)| is_kept(name)));
        // An earlier release made such a part, and left out whatever plug-ins' tags there were.
        let lacks_tags = status == StatusCode::PARTIAL_CONTENT && !fields.has_plug_in_tags();
        Self {
            status,
            is_compressible: semantics::is_compressible(status, headers),
            variant: Variant::of(request, headers),
            validators: Validators::of(headers),
            tags: semantics::tags(headers)
                .iter()
                .map(|tag| Tag::new(tag))
                .chain(lacks_tags.then(Tag::unknown))
                .collect(),
            fields,
            body_id: provenance.body_id,
            slices: None,
            requester: None,
            terms: provenance.terms.checked_against(headers),
            age: provenance.age,
            received: provenance.received,
            checked: AtomicU64::new(provenance.born.0),
            purged: AtomicBool::new(false),
            distrusted: AtomicBool::new(false),
            expired_at: OnceLock::new(),
        }
    }

    /// For a slice or a compressed form of `response`. Its key names the very bytes, so it stays
    /// fresh; the URL's own head settles who may see them. It keeps only the tags, for purges,
    /// and what makes it [irreplaceable](Self::is_irreplaceable).
    pub fn of_part(response: &HeaderMap, body_id: BodyId, born: Epoch, now: Instant) -> Self {
        let provenance = Provenance {
            terms: Terms {
                lifetime: Duration::from_secs(1 << 31),
                authorized: true,
                ..Terms::default()
            },
            body_id,
            age: Duration::ZERO,
            received: now,
            born,
        };
        let mut tags = semantics::tag_fields(response);
        // Even an empty field tells it from a part whose plug-ins' tags are unknown.
        tags.entry("xkey").or_insert(HeaderValue::from_static(""));
        let no_ranges = response.get(ACCEPT_RANGES).filter(|it| *it == "none");
        tags.extend(no_ranges.map(|none| (ACCEPT_RANGES, none.clone())));
        Self::new(
            &HeaderMap::new(),
            StatusCode::PARTIAL_CONTENT,
            &tags,
            provenance,
        )
    }

    /// Whether it is of a slice that the origin gives only with the whole file.
    pub fn is_irreplaceable(&self) -> bool {
        self.status == StatusCode::PARTIAL_CONTENT
            && self.fields.to_map().contains_key(ACCEPT_RANGES)
    }

    #[must_use]
    pub fn sliced(self, slices: Option<Slices>) -> Self {
        Self { slices, ..self }
    }

    /// Records the `request` for which the origin sent this response.
    #[must_use]
    pub fn fetched_by(self, request: &HeaderMap) -> Self {
        let requester = (self.is_validated_at_every_use()).then(|| Requester::of(request));
        Self { requester, ..self }
    }

    /// The validators by which the origin can say that it suits `request`, if there are any.
    pub fn validators_for(&self, request: &HeaderMap) -> Option<Validators> {
        let may_be_anothers =
            self.is_validated_at_every_use() && self.requester != Some(Requester::of(request));
        let validators = match may_be_anothers {
            true => self.validators.without_date(),
            false => self.validators.clone(),
        };
        validators.any().then_some(validators)
    }

    /// Its age, never less than its age at a soft purge. Another thread may have applied that purge
    /// with a later `now` than the caller's, to whom the copy would otherwise still look fresh.
    pub fn age(&self, now: Instant) -> Duration {
        let held = now.saturating_duration_since(self.received);
        let least = self.expired_at.get().copied().unwrap_or_default();
        self.age.saturating_add(held).max(least)
    }

    /// Its terms, as cut short by the invalidations seen at the last [`Head::validity`].
    pub fn terms(&self) -> Terms {
        if self.distrusted.load(Ordering::Relaxed) {
            return self.terms.withdrawn();
        }
        match self.expired_at.get() {
            Some(age) => self.terms.expired_at(*age),
            None => self.terms,
        }
    }

    /// Allows no use before validation.
    pub(super) fn distrust(&self) {
        self.distrusted.store(true, Ordering::Relaxed);
    }

    pub(super) fn tags(&self) -> &[Tag] {
        &self.tags
    }

    /// Whether the lifetime that it was stored with is over.
    pub(super) fn has_expired(&self, now: Instant) -> bool {
        !self.terms.is_fresh(self.age(now))
    }

    /// Whole seconds of freshness left; negative once stale.
    pub fn ttl(&self, now: Instant) -> i64 {
        let seconds = |time: Duration| i64::try_from(time.as_secs()).unwrap_or(i64::MAX);
        seconds(self.terms().lifetime) - seconds(self.age(now))
    }

    /// Zero once stale.
    pub fn time_left(&self, now: Instant) -> Duration {
        self.terms().lifetime.saturating_sub(self.age(now))
    }

    /// Whether it is time to renew a copy that must never be stale.
    pub fn is_expiring(&self, now: Instant) -> bool {
        self.time_left(now) <= (self.terms.lifetime / 4).min(Duration::from_secs(10))
    }

    /// By its terms as they came, whatever has been purged since.
    pub fn is_validated_at_every_use(&self) -> bool {
        self.terms.is_validated_at_every_use()
    }

    /// Whether it has been invalidated. Unless a new invalidation has come, this only reads two
    /// counters.
    pub fn validity(&self, key: &Key, invalidations: &Invalidations, now: Instant) -> Validity {
        self.validity_by(Invalidations::validity, key, invalidations, now)
    }

    /// The first validity check of a head that was just read from disk.
    pub(super) fn validity_on_disk(
        &self,
        key: &Key,
        invalidations: &Invalidations,
        now: Instant,
    ) -> Validity {
        self.validity_by(Invalidations::validity_on_disk, key, invalidations, now)
    }

    fn validity_by(
        &self,
        judge: impl FnOnce(&Invalidations, &str, &[Tag], Epoch) -> Validity,
        key: &Key,
        invalidations: &Invalidations,
        now: Instant,
    ) -> Validity {
        let epoch = invalidations.epoch();
        let checked = Epoch(self.checked.load(Ordering::Acquire));
        if checked < epoch {
            match judge(invalidations, key.schemeless(), &self.tags, checked) {
                Validity::Valid => {}
                // Revalidating the URL's head decides whether its parts are still wanted.
                Validity::Soft if key.is_of_a_part() => {}
                Validity::Soft => drop(self.expired_at.set(self.age(now))),
                Validity::Revalidate => self.distrust(),
                Validity::Hard => self.purged.store(true, Ordering::Relaxed),
            }
            self.checked.fetch_max(epoch.0, Ordering::Release);
        }
        if self.purged.load(Ordering::Relaxed) {
            Validity::Hard
        } else if self.distrusted.load(Ordering::Relaxed) {
            Validity::Revalidate
        } else if self.expired_at.get().is_some() {
            Validity::Soft
        } else {
            Validity::Valid
        }
    }

    /// The bytes that it occupies.
    pub fn size(&self) -> usize {
        size_of::<Self>()
            + self.fields.size()
            + self.variant.size()
            + self.validators.size()
            + size_of_val(&*self.tags)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::invalidation::Invalidation;

    #[test]
    fn a_soft_purge_holds_for_a_request_that_read_the_clock_before_the_purge_was_found() {
        let (invalidations, now) = (Invalidations::new(1, 0), Instant::now());
        let key = Key::from_peer("http://site/").unwrap();
        let head = Head::of_part(&HeaderMap::new(), BodyId(1), invalidations.epoch(), now);
        assert!(head.terms().is_fresh(head.age(now)));
        invalidations.issue(Invalidation::all().soft());

        head.validity(&key, &invalidations, now + Duration::from_secs(1));

        assert_eq!(head.validity(&key, &invalidations, now), Validity::Soft);
        assert!(!head.terms().is_fresh(head.age(now)));
    }
}
