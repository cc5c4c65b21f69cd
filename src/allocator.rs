//! mimalloc, without its calls for aligned blocks where plain ones do.
//!
//! The crate of that name asks for every block as an aligned one. Above a kilobyte that takes a
//! slow path and a larger block, which costs a request that passes through 3% of its instructions.

#![expect(unsafe_code, reason = "an allocator cannot be written without it")]

use std::alloc::{GlobalAlloc, Layout};

use mimalloc::MiMalloc;

/// Like `malloc`, `mi_malloc` aligns a block to this, if the block is at least as large.
const NATURAL: usize = 16;

pub struct Allocator;

// SAFETY: Every block comes from mimalloc, which frees and resizes plain and aligned blocks alike.
// A plain one is taken only for a layout that its alignment satisfies. All else is the caller's
// promise, passed on.
unsafe impl GlobalAlloc for Allocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        match layout.align() <= NATURAL && layout.size().is_multiple_of(layout.align()) {
            true => unsafe { libmimalloc_sys::mi_malloc(layout.size()).cast() },
            false => unsafe { MiMalloc.alloc(layout) },
        }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        unsafe { MiMalloc.dealloc(block, layout) }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        unsafe { MiMalloc.alloc_zeroed(layout) }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        unsafe { MiMalloc.realloc(block, layout, size) }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn blocks_of_every_size_have_the_greatest_natural_alignment() {
        let blocks = Vec::from_iter((1..3000).map(Vec::<u128>::with_capacity));
        assert!(blocks.iter().all(|block| block.as_ptr().is_aligned()));
    }
}
