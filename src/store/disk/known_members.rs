//! Chooses the members from which a restarted node can fetch every purge that it missed.
//!
//! Not every member will do: one that has since started without its invalidations knows no more
//! than this node.

use std::collections::BTreeSet;

/// An incarnation that inherits an earlier one's invalidations keeps these bits of its id.
const LINEAGE: u64 = !0 << 40;

/// The incarnation ids of other members.
pub(crate) type Incarnations = BTreeSet<u64>;

pub(super) fn successor_of(incarnation: u64, random: u64) -> u64 {
    incarnation & LINEAGE | random & !LINEAGE
}

/// Members of `present` that between them have every invalidation issued since the members were
/// `former`: one that has run all along, or else the successors of them all.
pub(super) fn sync_sources(
    former: &Incarnations,
    present: &Incarnations,
    random: usize,
) -> Option<Vec<u64>> {
    let survivors: Vec<u64> = former.intersection(present).copied().collect();
    if !survivors.is_empty() {
        return Some(vec![survivors[random % survivors.len()]]);
    }
    let successor = |incarnation: &u64| {
        present
            .range(incarnation & LINEAGE..=incarnation | !LINEAGE)
            .next()
    };
    former
        .iter()
        .map(|incarnation| successor(incarnation).copied())
        .collect()
}
