//! When and how to return free pages to the system.
//!
//! The allocator keeps freed pages for a second, and cannot make large blocks of them. So a large
//! download that displaces small copies would briefly need the memory of both.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// The process's size is looked at each time that bodies have taken this much.
const BETWEEN_LOOKS: usize = 4 << 20;
/// Evicting fewer URLs than this frees too little to be worth a trim.
const LEAST_FALL: usize = 512;

/// Watches the number of URLs in the store.
#[derive(Default)]
pub(crate) struct HeapTrim {
    highest: usize,
}

impl HeapTrim {
    /// True each time that `urls` has fallen by a sixteenth. Steady turnover never does that.
    pub fn has_fallen_to(&mut self, urls: usize) -> bool {
        let has_fallen = urls + (self.highest / 16).max(LEAST_FALL) <= self.highest;
        if has_fallen || urls > self.highest {
            self.highest = urls;
        }
        has_fallen
    }
}

/// The bytes that bodies have taken from the heap.
#[derive(Default)]
pub(super) struct Growth(AtomicUsize);

impl Growth {
    pub fn is_worth_a_look(&self, more: usize) -> bool {
        self.0.fetch_add(more, Relaxed) % BETWEEN_LOOKS + more >= BETWEEN_LOOKS
    }
}

/// The resident pages that no file backs, so not the program's code. Zero on systems but Linux.
pub(super) fn resident_bytes() -> u64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let mut words = status
        .split_whitespace()
        .skip_while(|word| *word != "RssAnon:");
    let kibibytes = words.nth(1).and_then(|number| number.parse::<u64>().ok());
    kibibytes.unwrap_or(0) << 10
}

#[expect(unsafe_code, reason = "mimalloc has no safe way to ask for this")]
pub(crate) fn return_free_pages() {
    // SAFETY: it takes no pointer, touches only memory that is free, and may be called from any
    // thread, also in a program that allocates by other means.
    unsafe { libmimalloc_sys::mi_collect(true) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    #[cfg(target_os = "linux")]
    fn resident_memory_includes_what_has_been_written() {
        let block = std::hint::black_box(vec![1_u8; 64 << 20]);
        assert!((block.len() as u64..1 << 40).contains(&resident_bytes()));
    }

    #[test]
    fn turnover_gives_nothing_back_and_a_fall_does_at_each_sixteenth() {
        let mut heap_trim = HeapTrim::default();
        let turnover = (0..16_000).chain([15_900, 16_000].repeat(100));
        assert!(
            !turnover
                .into_iter()
                .any(|urls| heap_trim.has_fallen_to(urls))
        );
        let falls = (14_000..16_000)
            .rev()
            .filter(|&urls| heap_trim.has_fallen_to(urls));
        assert_eq!(falls.collect::<Vec<_>>(), [15_000, 14_063]);
    }
}
