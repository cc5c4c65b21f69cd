//! Large responses, in slices that each have their own tree.
//!
//! The URL's copy is then only a head: length, validator and freshness. To the flights, the store
//! and the peers, a slice is just another key. Only its root (`fill`) and the edge (`read`) know more.

mod fill;
mod read;
