//! Which node holds a key and position. No I/O and no clock.
//!
//! ```
//! use treering::placement::{Member, Placement, Scheme, Seed};
//!
//! let seed = Seed::new("example");
//! let members = [Member::new("small", 1.0), Member::new("large", 3.0)];
//! let placement = Placement::new(Scheme::Ring, seed, &members);
//!
//! let key = seed.hash(b"https://example.org/logo.png");
//! assert_eq!(placement.place(key, 0), placement.owners(key, 0).next());
//! assert!((placement.shares()[1] - 0.75).abs() < 0.03);
//! ```

mod circle;
mod hash;
mod ring;
#[cfg(test)]
mod tests;

use std::sync::OnceLock;

pub use hash::{KeyHash, Seed};
use ring::Ring;

/// A way to place keys on nodes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Scheme {
    /// A weighted consistent-hash ring.
    Ring,
}

/// What a node publishes about itself. Placement depends on nothing else.
#[derive(Clone, Debug, PartialEq)]
pub struct Member {
    name: String,
    weight: f64,
}

impl Member {
    /// A member with a name, which must be unique, and a relative capacity.
    ///
    /// Only the ratios between weights matter. A member whose weight is not a positive, finite
    /// number holds nothing.
    pub fn new(name: impl Into<String>, weight: f64) -> Self {
        let usable = weight.is_normal() && weight > 0.0;
        Self {
            name: name.into(),
            weight: if usable { weight } else { 0.0 },
        }
    }
}

/// One view's answer to "who holds this?". Nodes are indices into the members it was built from.
#[derive(Clone, Debug)]
pub struct Placement {
    len: usize,
    /// The nodes that may hold keys, sorted by name. Schemes know a node by its rank here, so
    /// that ties fall the same way whatever order the members came in.
    ranked: Vec<usize>,
    layout: Layout,
    shares: OnceLock<Vec<f64>>,
}

#[derive(Clone, Debug)]
enum Layout {
    Ring(Ring),
}

impl Placement {
    /// Places `members`, in time and memory linear in their number.
    pub fn new(scheme: Scheme, seed: Seed, members: &[Member]) -> Self {
        let mut ranked: Vec<usize> = (0..members.len())
            .filter(|&node| members[node].weight > 0.0)
            .collect();
        ranked.sort_by_key(|&node| &members[node].name);
        let holders: Vec<&Member> = ranked.iter().map(|&node| &members[node]).collect();
        let layout = match scheme {
            Scheme::Ring => Layout::Ring(Ring::new(seed, &holders)),
        };
        Self {
            len: members.len(),
            ranked,
            layout,
            shares: OnceLock::new(),
        }
    }

    /// The number of members.
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether there are no members.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The node that holds a position of a key, if any node can.
    pub fn place(&self, key: KeyHash, position: u32) -> Option<usize> {
        self.place_avoiding(key, position, |_| false)
    }

    /// Distinct nodes in order of succession: each is the owner once those before it are gone.
    pub fn owners(&self, key: KeyHash, position: u32) -> impl Iterator<Item = usize> {
        let mut gone = Vec::new();
        std::iter::from_fn(move || {
            let owner = self.place_avoiding(key, position, |n| gone.binary_search(&n).is_ok())?;
            gone.insert(gone.partition_point(|&n| n < owner), owner);
            Some(owner)
        })
    }

    /// The fraction of all keys that each node holds. Worked out on first use.
    pub fn shares(&self) -> &[f64] {
        self.shares.get_or_init(|| {
            let by_rank = match &self.layout {
                Layout::Ring(ring) => ring.shares(),
            };
            let mut shares = vec![0.0; self.len];
            for (&node, share) in self.ranked.iter().zip(by_rank) {
                shares[node] = share;
            }
            shares
        })
    }

    /// The first of [`Self::owners`] that is not avoided.
    pub(crate) fn place_avoiding(
        &self,
        key: KeyHash,
        position: u32,
        avoid: impl Fn(usize) -> bool,
    ) -> Option<usize> {
        let point = key.point(position);
        let avoid = |rank: usize| avoid(self.ranked[rank]);
        let rank = match &self.layout {
            Layout::Ring(ring) => ring.owner(point, avoid),
        }?;
        Some(self.ranked[rank])
    }
}
