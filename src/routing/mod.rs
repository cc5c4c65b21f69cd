//! Where to ask next, and when to keep a copy. No I/O and no clock.

mod counters;
mod demand;
pub mod latency;
pub mod multihash;
pub mod overlay;
pub(crate) mod plan;
pub(crate) mod relays;
mod tree;
pub(crate) mod zones;

pub(crate) use demand::Referral;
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
    /// At the root, until the URL is a real part of its load; then as far down as demand calls for.
    Adaptive,
    /// Always at a random leaf.
    Leaf,
}

/// What sending a body costs a node, in small responses. Each 64 KiB take about as much CPU time
/// as a request does.
fn weight(bytes: u64) -> u32 {
    u32::try_from(bytes >> 16).map_or(u32::MAX, |units| units.saturating_add(1))
}
