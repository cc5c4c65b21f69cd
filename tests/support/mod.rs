//! What scenarios are made of: a scripted origin, real nodes, and clients, all on free ports.

// Each test binary uses its own part of this.
#![allow(dead_code)]

pub mod client;
pub mod cluster;
pub mod files;
pub mod origin;
pub mod wire;

use std::time::{Duration, Instant};

use bytes::Bytes;

/// Far longer than anything takes; a test that waits this long has found a hang.
pub const TIMEOUT: Duration = Duration::from_secs(30);

/// Polls until `condition` holds.
pub async fn eventually(what: &str, mut condition: impl AsyncFnMut() -> bool) {
    let deadline = Instant::now() + TIMEOUT;
    while !condition().await {
        assert!(Instant::now() < deadline, "never happened: {what}");
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
}

/// Runs a step that must beat a short timeout of the node's. `None` if it took `limit` or longer:
/// the node may then rightly have given up, so the scenario proves nothing and must start again.
pub async fn in_time<T>(limit: Duration, step: impl IntoFuture<Output = T>) -> Option<T> {
    let began = Instant::now();
    let outcome = tokio::time::timeout(limit, step).await.ok();
    outcome.filter(|_| began.elapsed() < limit)
}

/// Repeats `scenario` until every [`in_time`] step of one run is. A failed assertion is final.
pub async fn until_in_time(mut scenario: impl AsyncFnMut() -> Option<()>) {
    eventually("a run is in time", async || scenario().await.is_some()).await;
}

/// Bytes that differ with `seed` and with their offset, so that any mix-up shows.
pub fn pattern(seed: &str, length: usize) -> Bytes {
    let start = seed.bytes().fold(0u64, |hash, byte| {
        hash.wrapping_mul(131).wrapping_add(byte.into())
    });
    let mut bytes = Vec::with_capacity(length + 8);
    for word in 0..=length as u64 / 8 {
        bytes.extend_from_slice(
            &start
                .wrapping_add(word)
                .wrapping_mul(0x9E37_79B9_7F4A_7C15)
                .to_be_bytes(),
        );
    }
    bytes.truncate(length);
    bytes.into()
}
