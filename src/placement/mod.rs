//! Which node holds a key and position. No I/O and no clock.

/// A way to place keys on nodes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Scheme {
    /// A weighted consistent-hash ring.
    Ring,
}
