//! What a node holds: copies, and the marks that purges and writes leave on them.

mod copy;
mod extras;
mod head;
pub(crate) mod marks;
mod memory;
mod shares;

pub(crate) use copy::Stored;
pub(crate) use head::{BodyId, Head, Provenance};
pub(crate) use memory::{Lookup, Store};
pub(crate) use shares::Shares;
