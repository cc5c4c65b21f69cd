//! What a node holds: copies, and the marks that purges and writes leave on them.

mod copy;
mod disk;
mod fields;
mod head;
mod ledger;
pub(crate) mod marks;
mod memory;
mod shares;
mod sweep;
#[cfg(test)]
mod testing;
mod tiers;

pub(crate) use copy::Stored;
#[cfg(feature = "fuzzing")]
pub(crate) use disk::fuzz;
pub(crate) use disk::{Disk, Lives, OpenError};
pub(crate) use head::{BodyId, Head, Provenance};
pub(crate) use ledger::Ledger;
pub(crate) use shares::Shares;
pub(crate) use tiers::{Lookup, Store};
