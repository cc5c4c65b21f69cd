//! Trims the heap after many small copies have been evicted.
//!
//! The allocator keeps freed pages for a second, and cannot make large blocks of them. So a large
//! download that displaces small copies would briefly need the memory of both.

/// Evicting fewer URLs than this frees too little to be worth a trim.
const LEAST_FALL: usize = 512;

/// Watches the number of URLs in the store.
#[derive(Default)]
pub(super) struct HeapTrim {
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

#[expect(unsafe_code, reason = "mimalloc has no safe way to ask for this")]
pub(super) fn return_free_pages() {
    // SAFETY: it takes no pointer, touches only memory that is free, and may be called from any
    // thread, also in a program that allocates by other means.
    unsafe { libmimalloc_sys::mi_collect(true) }
}

#[cfg(test)]
mod tests {
    use super::*;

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
