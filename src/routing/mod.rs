//! Where to ask next, and when to keep a copy. No I/O and no clock.

mod counters;
mod demand;
pub mod latency;
pub mod multihash;
pub mod overlay;
pub(crate) mod plan;
mod tree;

pub use demand::{Demand, Rules, SMALL_BODY, Seat};
pub(crate) use plan::Rank;
pub use tree::{Stop, Tree};

/// How copies of one URL spread over the cluster.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, strum::IntoStaticStr, strum::VariantArray)]
#[strum(serialize_all = "lowercase")]
#[non_exhaustive]
pub enum Strategy {
    /// A random tree of caches for each URL.
    Tree,
    /// One copy, at the URL's owner.
    Ring,
    /// As many replicas as demand calls for: see [`multihash`].
    Multihash,
}

/// Where a request enters its URL's tree.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, strum::IntoStaticStr, strum::VariantArray)]
#[strum(serialize_all = "lowercase")]
#[non_exhaustive]
pub enum Entry {
    /// At the root, until the root says that the URL is hot.
    Adaptive,
    /// Always at a random leaf.
    Leaf,
}
