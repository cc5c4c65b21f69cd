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

pub(crate) mod circle;
mod hash;
mod rendezvous;
mod ring;
#[cfg(test)]
mod tests;
pub(crate) mod y0;

use std::sync::OnceLock;

pub use hash::{KeyHash, Seed};
use rendezvous::Rendezvous;
use ring::Ring;
pub use y0::Estimates;
use y0::Y0;

/// A way to place keys on nodes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, strum::IntoStaticStr, strum::VariantArray)]
#[strum(serialize_all = "lowercase")]
#[non_exhaustive]
pub enum Scheme {
    /// A weighted consistent-hash ring.
    Ring,
    /// Weighted rendezvous hashing: exact shares, but a look-up weighs every node.
    Rendezvous,
    /// Godfrey and Stoica's clustered virtual servers. See [`Estimates`].
    Y0,
}

/// What a node publishes about itself. Placement depends on nothing else.
#[derive(Clone, Debug, PartialEq)]
pub struct Member {
    name: String,
    weight: f64,
    estimates: Option<Estimates>,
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
            estimates: None,
        }
    }

    /// Adds the estimates behind the member's ids under [`Scheme::Y0`].
    ///
    /// A member without them gets the view's exact figures, so its ids shift as others come and go.
    #[must_use]
    pub fn with_estimates(mut self, estimates: Estimates) -> Self {
        self.estimates = Some(estimates);
        self
    }
}

/// A member as the schemes see it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Node {
    pub name: KeyHash,
    pub weight: f64,
    pub estimates: Estimates,
}

/// One view's answer to "who holds this?". Nodes are indices into the members it was built from.
#[derive(Clone, Debug)]
pub struct Placement {
    nodes: Vec<Node>,
    /// The nodes that may hold keys, sorted by name. Schemes know a node by its rank here, so
    /// that ties fall the same way whatever order the members came in.
    ranked: Vec<usize>,
    layout: Layout,
    shares: OnceLock<Vec<f64>>,
}

#[derive(Clone, Debug)]
enum Layout {
    Ring(Ring),
    Rendezvous(Rendezvous),
    Y0(Y0),
}

impl Placement {
    /// Places `members`, in time and memory about linear in their number.
    pub fn new(scheme: Scheme, seed: Seed, members: &[Member]) -> Self {
        let mut ranked: Vec<usize> = (0..members.len())
            .filter(|&node| members[node].weight > 0.0)
            .collect();
        ranked.sort_by_key(|&node| &members[node].name);
        // Summed by rank, since rounding would otherwise let the members' order show.
        let total = ranked.iter().map(|&node| members[node].weight).sum();
        let node = |member: &Member| {
            let exact = Estimates::exact(member.weight, ranked.len(), total);
            let published = member.estimates.filter(|_| scheme == Scheme::Y0);
            Node {
                name: seed.hash(member.name.as_bytes()),
                weight: member.weight,
                estimates: published.unwrap_or(exact),
            }
        };
        let nodes: Vec<Node> = members.iter().map(node).collect();
        let holders: Vec<Node> = ranked.iter().map(|&node| nodes[node]).collect();
        let layout = match scheme {
            Scheme::Ring => Layout::Ring(Ring::new(&holders)),
            Scheme::Rendezvous => Layout::Rendezvous(Rendezvous::new(&holders)),
            Scheme::Y0 => Layout::Y0(Y0::new(&holders)),
        };
        Self {
            nodes,
            ranked,
            layout,
            shares: OnceLock::new(),
        }
    }

    /// The number of members.
    pub fn len(&self) -> usize {
        self.nodes.len()
    }

    /// Whether there are no members.
    pub fn is_empty(&self) -> bool {
        self.nodes.is_empty()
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
                Layout::Rendezvous(rendezvous) => rendezvous.shares(),
                Layout::Y0(y0) => y0.shares(),
            };
            let mut shares = vec![0.0; self.len()];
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
        self.owner_of(key.point(position), avoid)
    }

    /// The owner of a point that is already hashed.
    pub(crate) fn owner_of(&self, point: u64, avoid: impl Fn(usize) -> bool) -> Option<usize> {
        let avoid = |rank: usize| avoid(self.ranked[rank]);
        let rank = match &self.layout {
            Layout::Ring(ring) => ring.owner(point, avoid),
            Layout::Rendezvous(rendezvous) => rendezvous.owner(point, avoid),
            Layout::Y0(y0) => y0.owner(point, avoid),
        }?;
        Some(self.ranked[rank])
    }

    pub(crate) fn nodes(&self) -> &[Node] {
        &self.nodes
    }

    /// A node's ids on the one circle that an overlay routes along: under Y0 those that place its
    /// keys, and otherwise one for each unit of capacity.
    pub(crate) fn overlay_ids(&self, node: usize) -> Vec<u32> {
        let node = &self.nodes[node];
        match self.layout {
            _ if node.weight == 0.0 => Vec::new(),
            Layout::Y0(_) => y0::ids(node),
            _ => y0::cluster(node, node.estimates.capacity().max(1.0)),
        }
    }
}
