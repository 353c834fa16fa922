// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The C library's heap, made to follow what is in use. Left alone, it keeps its peak for good.

#![expect(unsafe_code, reason = "an allocator is unsafe to implement, and to tune")]

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};

/// So many bytes may come and go with no page going back, as a flow of staged payloads does.
const SLACK: usize = 2 << 20;
/// Freeing less than this is never worth a trim.
const LEAST_FALL: usize = 128 << 10;
const PIECE: usize = 64 << 10;

static IN_USE: AtomicUsize = AtomicUsize::new(0);
/// Free pages go back when fewer bytes than these are in use: half of the peak since the last time.
static MARK: AtomicUsize = AtomicUsize::new(0);
static IS_WARM: AtomicBool = AtomicBool::new(false);

/// The daemon's allocator.
pub struct Heap;

// SAFETY: each method passes its arguments on to the system's allocator, and returns what that does.
unsafe impl GlobalAlloc for Heap {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's duties are the same for both allocators.
        grown(unsafe { System.alloc(layout) }, layout.size())
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: as above.
        grown(unsafe { System.alloc_zeroed(layout) }, layout.size())
    }

    unsafe fn realloc(&self, old: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: as above.
        let new = unsafe { System.realloc(old, layout, size) };
        match size.checked_sub(layout.size()) {
            Some(more) => return grown(new, more),
            None if !new.is_null() => shrunk(layout.size() - size),
            None => {}
        }
        new
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: as above.
        unsafe { System.dealloc(block, layout) };
        shrunk(layout.size());
    }
}

fn grown(block: *mut u8, bytes: usize) -> *mut u8 {
    let bytes = if block.is_null() { 0 } else { bytes };
    let in_use = IN_USE.fetch_add(bytes, Relaxed) + bytes;
    let mark = in_use.saturating_sub(SLACK) / 2;
    if mark > MARK.load(Relaxed) {
        MARK.store(mark, Relaxed);
    }
    block
}

fn shrunk(bytes: usize) {
    let in_use = IN_USE.fetch_sub(bytes, Relaxed) - bytes;
    if in_use < MARK.load(Relaxed) && !IS_WARM.load(Relaxed) {
        give_back();
    }
}

#[cold]
fn give_back() {
    let in_use = IN_USE.load(Relaxed);
    MARK.store(in_use.saturating_sub(LEAST_FALL.max(in_use / 2)), Relaxed);
    // SAFETY: this takes no pointer, and may be called whenever `free` may.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::malloc_trim(0)
    };
}

/// This must come before any thread starts.
pub fn tune() {
    // Only the first arena can be trimmed to its end. The thresholds leave the trimming to us, so
    // that a flow of staged payloads takes no page faults.
    #[cfg(target_env = "gnu")]
    for (parameter, value) in [
        (libc::M_ARENA_MAX, 1),
        (libc::M_MMAP_THRESHOLD, 8 << 20),
        (libc::M_TRIM_THRESHOLD, i32::MAX),
    ] {
        // SAFETY: this takes no pointer, and no other thread is allocating.
        unsafe { libc::mallopt(parameter, value) };
    }
}

/// No page goes back until this is dropped.
pub struct Warm(());

/// Takes the page faults for a saved state before the guests are paused. They would be a third of
/// the pause.
pub fn warm(bytes: usize) -> Warm {
    IS_WARM.store(true, Relaxed);
    std::hint::black_box(vec![vec![1u8; PIECE]; bytes / PIECE]);
    Warm(())
}

impl Drop for Warm {
    fn drop(&mut self) {
        IS_WARM.store(false, Relaxed);
        give_back();
    }
}
