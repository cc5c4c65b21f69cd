//! The rules of HTTP caching, as pure functions. No I/O and no clock.

/// What becomes of a response that has `Set-Cookie`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum SetCookie {
    /// Never stored or shared.
    Pass,
    /// Stored without the field, which goes to the first request alone.
    Strip,
    /// Stored and shared as it is.
    Store,
}
