//! The time, as the request path reads it.

use std::time::Instant;

/// Follows tokio's clock, which a test can pause and advance. Only code that has just waited for
/// something calls this, and passes the result on as `now`.
pub(crate) fn now() -> Instant {
    tokio::time::Instant::now().into_std()
}
