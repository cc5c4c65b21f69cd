//! Large responses, in slices that each have their own tree.
//!
//! The URL's copy is then only a head: length, validator and freshness. To the flights, the store
//! and the peers, a slice is just another key. Only the roots (`fill`, `transfers`) and the edge
//! (`read`, `recover`) know more.

mod fill;
mod read;
mod recover;
mod transfers;

pub(super) use transfers::Transfers;
