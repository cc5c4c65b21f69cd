//! What a node holds.

pub(crate) mod marks;
