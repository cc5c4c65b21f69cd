//! Replicas that follow demand: Xia, Chen, Cho and Korgaonkar, "Algorithms and performance of
//! load-balancing with multiple hash functions in massive content distribution".
//!
//! Replica i of a key lives at hash i, and the indices in use are a prefix of their [`Family`].
//! Nobody records how long that prefix is. Everything here finds out by probes, which the caller
//! sends: "does replica i hold it?"
//!
//! | to | do |
//! |---|---|
//! | find a copy | run a [`Search`]; if it finds none, ask replica 0 |
//! | grow | on [`Verdict::Push`], run an [`EndSearch`] and send a copy to its first free index |
//! | shrink | on [`Verdict::Retire`], drop the copy unless it is replica 0 or [`Family::after`] is held |
//! | mend gaps | now and then probe [`Family::compact`], and move the copy there if it is free |
//!
//! With two choices, search both families and let [`less_loaded`] pick: by the key's rate for a
//! request, and by the node's whole load for a push.

mod meter;
mod search;
#[cfg(test)]
mod tests;

use rand::{Rng, RngExt};

use crate::placement::{KeyHash, Placement};
pub use meter::{Meter, Thresholds, Verdict};
pub use search::{EndSearch, Search};

/// The nodes that a key's replicas would live on, by index. No node appears twice.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Replicas {
    nodes: Vec<usize>,
}

impl Replicas {
    /// At most `limit` replicas (the paper's m), none on an avoided node. Replica 0 is the root.
    pub fn new(
        placement: &Placement,
        key: KeyHash,
        limit: u32,
        avoid: impl Fn(usize) -> bool,
    ) -> Self {
        let mut taken = vec![false; placement.len()];
        let nodes = (0..limit).map_while(|index| {
            let node = placement.place_avoiding(key, index, |node| taken[node] || avoid(node))?;
            taken[node] = true;
            Some(node)
        });
        Self {
            nodes: nodes.collect(),
        }
    }

    /// Each replica's node, by index.
    pub fn nodes(&self) -> &[usize] {
        &self.nodes
    }

    /// The index of the replica that a node would hold.
    pub fn index_of(&self, node: usize) -> Option<u32> {
        let index = self.nodes.iter().position(|&other| other == node)?;
        Some(index as u32)
    }

    /// The indices dealt out in turn to `choices` families: 1 for the plain scheme, 2 for two
    /// choices. So no two families share a node, and an index is a rank across all of them.
    pub fn families(&self, choices: u32) -> impl Iterator<Item = Family> + use<> {
        let (indices, stride) = (self.nodes.len() as u32, choices.max(1));
        (0..stride.min(indices)).map(move |first| Family {
            first,
            stride,
            len: (indices - first).div_ceil(stride),
        })
    }
}

/// A sequence of replica indices that fills from its start.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Family {
    first: u32,
    stride: u32,
    len: u32,
}

impl Family {
    /// The one family of indices `0..len`.
    pub(crate) fn whole(len: u32) -> Self {
        Self {
            first: 0,
            stride: 1,
            len,
        }
    }

    /// Whether an index is one of this family's.
    pub fn contains(self, index: u32) -> bool {
        self.place_of(index).is_some()
    }

    /// The index that follows another. A replica is the last when that one is free or absent.
    pub fn after(self, index: u32) -> Option<u32> {
        self.index_at(self.place_of(index)? + 1)
    }

    /// The paper's compact(p): the lower index that a replica should check for a gap. It is the
    /// one just below with probability `p`, and otherwise any. The first has none.
    pub fn compact(self, index: u32, p: f64, rng: &mut impl Rng) -> Option<u32> {
        let below = self.place_of(index)?.checked_sub(1)?;
        if rng.random::<f64>() < p {
            self.index_at(below)
        } else {
            self.index_at(rng.random_range(0..=below))
        }
    }

    fn index_at(self, place: u32) -> Option<u32> {
        (place < self.len).then(|| self.first + place * self.stride)
    }

    fn place_of(self, index: u32) -> Option<u32> {
        let place = index.checked_sub(self.first)? / self.stride;
        (self.index_at(place) == Some(index)).then_some(place)
    }
}

/// The candidate with the least load, and the earlier of equals.
pub fn less_loaded<T>(candidates: impl IntoIterator<Item = (T, f64)>) -> Option<T> {
    let least = candidates.into_iter().min_by(|a, b| a.1.total_cmp(&b.1));
    least.map(|(candidate, _)| candidate)
}
