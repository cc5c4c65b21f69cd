//! Who can tell a restarted node of every purge that it missed.
//!
//! Not any member can: one that has started since, without its marks, knows no more than we do.

use std::collections::BTreeSet;

/// A life that inherits the marks of an earlier one keeps these bits of its number.
const LINEAGE: u64 = !0 << 40;

/// Other members, each by the number of its life.
pub(crate) type Lives = BTreeSet<u64>;

pub(super) fn heir_of(life: u64, random: u64) -> u64 {
    life & LINEAGE | random & !LINEAGE
}

/// Members of `present` that between them have every mark issued since the members were `former`:
/// one that has run all along, or else the heirs of them all.
pub(super) fn witnesses(former: &Lives, present: &Lives, random: usize) -> Option<Vec<u64>> {
    let survivors: Vec<u64> = former.intersection(present).copied().collect();
    if !survivors.is_empty() {
        return Some(vec![survivors[random % survivors.len()]]);
    }
    let heir = |life: &u64| present.range(life & LINEAGE..=life | !LINEAGE).next();
    former.iter().map(|life| heir(life).copied()).collect()
}
