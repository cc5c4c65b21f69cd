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
