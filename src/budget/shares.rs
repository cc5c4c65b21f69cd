//! How `memory.limit` is divided.

const MIB: u64 = 1024 * 1024;

/// Bytes for each thing that grows with traffic.
#[derive(Clone, Copy)]
pub(crate) struct Shares {
    /// Bodies, headers and keys in the store, which shrinks by what the
    /// [`MemoryBudget`](super::MemoryBudget) counts.
    pub copies: u64,
    pub invalidations: usize,
    pub counters: usize,
    pub hit_for_pass: usize,
    /// The most that the disk's index, and the copies that wait for the disk, take out of `copies`.
    pub disk_index: u64,
    pub disk_backlog: u64,
    pub largest_body: u64,
    /// What one transfer may have on its way in: by HTTP/2, and in one read of HTTP/1. Its reader
    /// may stall, so a thousand of them must not outweigh the limit.
    pub stream_window: u32,
    pub read_buffer: u32,
}

impl Shares {
    pub fn of(limit: u64) -> Self {
        let percent = |share: u64| limit / 100 * share;
        let small = |share: u64| usize::try_from(percent(share)).unwrap_or(usize::MAX);
        let stream_window = (limit / 1024).clamp(64 << 10, 512 << 10) as u32;
        Self {
            copies: percent(92),
            invalidations: small(5),
            counters: small(2),
            hit_for_pass: small(1),
            disk_index: percent(16),
            disk_backlog: percent(16),
            // The disk states a length in 32 bits.
            largest_body: (limit / 8).clamp(16 * MIB, 1024 * MIB).min(limit / 3),
            stream_window,
            read_buffer: stream_window / 4,
        }
    }
}
