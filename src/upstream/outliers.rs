//! Outlier detection: which half-broken members are ejected, and for how long. No I/O, no clock.
//!
//! Each node judges by its own requests. All walk the same ring, so they turn to the same next owner.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

/// This many detours, each within [`STRIKES_WITHIN`] of the last, eject a member.
const STRIKES: u32 = 3;
const STRIKES_WITHIN: Duration = Duration::from_secs(60);
/// The first ejection lasts this long, and each further one as much longer.
const EJECTION: Duration = Duration::from_secs(30);
/// Also how long a member must have been back for its ejections to be forgotten.
const LONGEST_EJECTION: Duration = Duration::from_secs(300);
/// At most one in this many caches is ejected for any one URL, but one always may be.
const SHARE: usize = 3;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, strum::IntoStaticStr, thiserror::Error)]
#[strum(serialize_all = "kebab-case")]
pub(crate) enum Cause {
    #[error("its link is far slower than the others'")]
    SlowLink,
    /// It is ejected for this origin's URLs only.
    #[error("it cannot reach {0}")]
    OriginUnreachable(String),
}

/// By cause, and then by member.
#[derive(Default)]
pub(super) struct Outliers(BTreeMap<Cause, BTreeMap<Arc<str>, Record>>);

struct Record {
    strikes: u32,
    ejections: u32,
    /// When it returns; or, if it has not been ejected, its last strike.
    until: Instant,
}

pub(crate) struct Ejection {
    pub member: Arc<str>,
    pub cause: Cause,
    pub left: Duration,
}

impl Record {
    fn is_forgotten(&self, now: Instant) -> bool {
        match self.ejections {
            0 => now >= self.until + STRIKES_WITHIN,
            _ => now >= self.until + LONGEST_EJECTION,
        }
    }
}

impl Outliers {
    /// Notes that `member`, one of `caches`, has done worse than others. Returns for how long that
    /// ejects it.
    pub fn strike(
        &mut self,
        cause: &Cause,
        member: &Arc<str>,
        caches: usize,
        now: Instant,
    ) -> Option<Duration> {
        self.forget(now);
        let is_slow = *cause == Cause::SlowLink;
        let overlaps = |other: &&Cause| is_slow || *other == cause || **other == Cause::SlowLink;
        let causes = self.0.keys().filter(overlaps);
        let mut others = BTreeSet::from_iter(causes.flat_map(|it| self.ejected(it, now)));
        others.remove(member);
        if self.ejected(cause, now).contains(member) || others.len() >= (caches / SHARE).max(1) {
            return None;
        }
        let members = self.0.entry(cause.clone()).or_default();
        let record = members.entry(Arc::clone(member)).or_insert(Record {
            strikes: 0,
            ejections: 0,
            until: now,
        });
        // A link has lagged for long by the time that it is noticed.
        record.strikes += if is_slow { STRIKES } else { 1 };
        record.ejections += u32::from(record.strikes >= STRIKES);
        let time = (EJECTION * record.ejections).min(LONGEST_EJECTION);
        record.until = now + time;
        (!time.is_zero()).then_some(time)
    }

    pub fn ejected(&self, cause: &Cause, now: Instant) -> Vec<Arc<str>> {
        let members = self.0.get(cause).into_iter().flatten();
        let ejected = members.filter(|(_, record)| record.ejections > 0 && now < record.until);
        ejected.map(|(member, _)| Arc::clone(member)).collect()
    }

    pub fn all(&self, now: Instant) -> Vec<Ejection> {
        let of = |(cause, members): (&Cause, &BTreeMap<_, Record>)| {
            let ejection = |member| Ejection {
                left: members[&member].until - now,
                cause: cause.clone(),
                member,
            };
            Vec::from_iter(self.ejected(cause, now).into_iter().map(ejection))
        };
        self.0.iter().flat_map(of).collect()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn forget(&mut self, now: Instant) {
        self.0.retain(|_, members| {
            members.retain(|_, record| !record.is_forgotten(now));
            !members.is_empty()
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn origin(name: &str) -> Cause {
        Cause::OriginUnreachable(name.into())
    }

    #[test]
    fn ejections_grow_and_are_forgotten() {
        let (mut outliers, start) = (Outliers::default(), Instant::now());
        let mut strike = |at| {
            let now = start + Duration::from_secs(at);
            let time = outliers.strike(&origin("one"), &"a".into(), 4, now);
            time.map_or(0, |time| time.as_secs())
        };
        // Far apart; close together; while ejected; just after each return; and much later.
        let strikes = [0, 100, 200, 201, 202, 210, 232, 292, 1000];
        assert_eq!(strikes.map(&mut strike), [0, 0, 0, 0, 30, 0, 60, 90, 0]);
    }

    #[test]
    fn at_most_a_third_are_ejected_and_only_for_the_origin_that_they_cannot_reach() {
        for (caches, most) in [(2, 1), (5, 1), (9, 3)] {
            let (mut outliers, now) = (Outliers::default(), Instant::now());
            for member in (0..caches).cycle().take(100) {
                outliers.strike(&origin("one"), &member.to_string().into(), caches, now);
            }
            assert_eq!(outliers.ejected(&origin("one"), now).len(), most);
            assert!(outliers.ejected(&origin("another"), now).is_empty());
            assert!((outliers.strike(&Cause::SlowLink, &"slow".into(), caches, now)).is_none());
        }
    }
}
