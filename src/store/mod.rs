//! What a node stores: copies, and the invalidations from purges and writes.

mod copy;
mod disk;
pub(crate) mod eviction;
mod fields;
mod head;
pub(crate) mod invalidation;
mod memory;
mod stamp;
mod sweep;
#[cfg(test)]
pub(crate) mod testing;
mod tiers;

pub(crate) use copy::Stored;
#[cfg(feature = "fuzzing")]
pub(crate) use disk::fuzz;
pub(crate) use disk::{Disk, Incarnations, OpenError, Spill, handover};
pub(crate) use head::{BodyId, Head, Provenance};
pub(crate) use stamp::{Accepted, Stamp, UrlDigests};
pub(crate) use tiers::{Lookup, Store};
