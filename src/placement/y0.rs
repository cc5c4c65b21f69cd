//! Y0's clustered virtual servers: Godfrey and Stoica, "Heterogeneity and Load Balance in
//! Distributed Hash Tables", figure 4.

use super::circle::{Circle, TURN, spot};
use super::rendezvous::Rendezvous;
use super::{Member, Node};

/// γd: a node with less than this part of the mean capacity gets no ids.
pub(crate) const DISCARD_BELOW: f64 = 0.5;
/// γu, which the paper leaves open. It promises that 1 - γu·γd of all capacity stays in use, so
/// this must be well under 2.
const UPDATE_FACTOR: f64 = 1.5;
/// 2·log2(n) ids are none for a lone node and too few for a handful, so smaller clusters get as
/// many a node as one of this size. Their ids may then go round the circle more than once.
const SMALLEST_CLUSTER: u32 = 16;
/// Bounds the memory that one member's published capacity can make every other allocate.
const GREATEST_CAPACITY: f64 = 16_384.0;

/// What a node believed about the cluster when it last chose its Y0 ids.
///
/// A node publishes these, so that everyone derives the same ids for it. At each change of its
/// view it asks whether to publish new ones:
///
/// ```
/// use treering::placement::{Estimates, Member};
///
/// let view: Vec<_> = (0..5).map(|n| Member::new(format!("node-{n}"), 1.0)).collect();
/// let published = Estimates::of(&view[0], &view[..2]);
/// assert_eq!(published.revised(Estimates::of(&view[0], &view[..4])), None);
/// assert!(published.revised(Estimates::of(&view[0], &view)).is_some());
/// ```
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Estimates {
    nodes: u32,
    capacity: f64,
}

impl Estimates {
    /// Estimates as a peer published them. Impossible figures become the nearest possible ones.
    pub fn new(nodes: u32, capacity: f64) -> Self {
        Self {
            nodes: nodes.max(1),
            capacity: if capacity > 0.0 {
                capacity.min(GREATEST_CAPACITY)
            } else {
                0.0
            },
        }
    }

    /// The exact figures for `member` in a `view` that includes it.
    pub fn of(member: &Member, view: &[Member]) -> Self {
        let weights = || view.iter().map(|other| other.weight).filter(|&w| w > 0.0);
        Self::exact(member.weight, weights().count(), weights().sum())
    }

    pub(super) fn exact(weight: f64, nodes: usize, total_weight: f64) -> Self {
        Self::new(nodes as u32, weight * nodes as f64 / total_weight)
    }

    /// The number of nodes that hold keys.
    pub fn nodes(self) -> u32 {
        self.nodes
    }

    /// The node's weight over the mean weight.
    pub fn capacity(self) -> f64 {
        self.capacity
    }

    /// What to publish in place of these, if `fresh` figures have moved far enough: the size by a
    /// factor of 2 from what the ids are spaced for, or the capacity by a factor of 1.5.
    #[must_use]
    pub fn revised(self, fresh: Self) -> Option<Self> {
        let apart = |a: f64, b: f64| a.max(b) / a.min(b);
        let mut next = self;
        if apart(self.slots(), fresh.nodes.into()) > 2.0 {
            next.nodes = fresh.nodes;
        }
        if apart(self.capacity, fresh.capacity) >= UPDATE_FACTOR {
            next.capacity = fresh.capacity;
        }
        (next != self).then_some(next)
    }

    /// The power of two nearest to the number of nodes. A node has one id a slot.
    fn slots(self) -> f64 {
        2f64.powi(f64::from(self.nodes).log2().round() as i32)
    }
}

/// The fixed point at the clockwise end of a node's ids.
pub(crate) fn anchor(node: &Node) -> u32 {
    spot(node.name.point(0))
}

/// A node's ids, at the paper's α = 2·log2(n) for each unit of capacity.
pub(super) fn ids(node: &Node) -> Vec<u32> {
    let Estimates { nodes, capacity } = node.estimates;
    if capacity < DISCARD_BELOW {
        return Vec::new();
    }
    cluster(
        node,
        capacity * 2.0 * f64::from(nodes.max(SMALLEST_CLUSTER)).log2(),
    )
}

/// One id in each of about `count` slots, counting back from the node's anchor.
pub(super) fn cluster(node: &Node, count: f64) -> Vec<u32> {
    let spacing = (TURN / node.estimates.slots()) as u64;
    let start = u64::from(anchor(node)) / spacing * spacing;
    let id = |index: u32| {
        let back = u64::from(index) * spacing + node.name.point(index + 1) % spacing;
        start.wrapping_sub(back) as u32
    };
    (0..count.round() as u32).map(id).collect()
}

#[derive(Clone, Debug)]
pub(super) struct Y0 {
    circle: Circle,
    ranks: usize,
    /// Orders the discarded nodes, for when no other is left.
    last_resort: Rendezvous,
}

impl Y0 {
    pub fn new(nodes: &[Node]) -> Self {
        Self {
            circle: Circle::of_ids(nodes.iter().map(ids)),
            ranks: nodes.len(),
            last_resort: Rendezvous::new(nodes),
        }
    }

    pub fn owner(&self, hash: u64, avoid: impl Fn(usize) -> bool) -> Option<usize> {
        let owner = self
            .circle
            .successors(spot(hash))
            .find(|&rank| !avoid(rank));
        owner.or_else(|| self.last_resort.owner(hash, avoid))
    }

    pub fn shares(&self) -> Vec<f64> {
        if self.circle.points().is_empty() {
            return self.last_resort.shares();
        }
        self.circle.successor_shares(self.ranks)
    }
}
