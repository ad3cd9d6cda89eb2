//! Counts the heap while a [`Gauge`] exists. At other times a call costs one relaxed load more.
//!
//! It sees what Rust's allocator hands out: neither mapped files nor what C code allocates.

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::atomic::{AtomicBool, AtomicIsize, Ordering::Relaxed};

#[global_allocator]
static ALLOCATOR: Counting = Counting;

static ON: AtomicBool = AtomicBool::new(false);
static HELD: AtomicIsize = AtomicIsize::new(0);
static PEAK: AtomicIsize = AtomicIsize::new(0);

/// The growth of all threads' heap since it was started. Freeing what is older counts against
/// that, so start it before the store is opened, and keep older data alive.
pub struct Gauge(());

impl Gauge {
    pub fn start() -> Self {
        HELD.store(0, Relaxed);
        PEAK.store(0, Relaxed);
        assert!(!ON.swap(true, Relaxed), "only one gauge can run at a time");
        Self(())
    }

    pub fn held_kib(&self) -> f64 {
        HELD.load(Relaxed).max(0) as f64 / 1024.0
    }

    pub fn peak_bytes(&self) -> u64 {
        PEAK.load(Relaxed) as u64
    }
}

impl Drop for Gauge {
    fn drop(&mut self) {
        ON.store(false, Relaxed);
    }
}

#[inline]
fn count(change: isize) {
    if ON.load(Relaxed) {
        PEAK.fetch_max(HELD.fetch_add(change, Relaxed) + change, Relaxed);
    }
}

struct Counting;

// SAFETY: each call goes to the system's allocator unchanged, and counting does not allocate.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count(layout.size() as isize);
        // SAFETY: the caller has made the same promises to us.
        unsafe { System.alloc(layout) }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        count(layout.size() as isize);
        // SAFETY: as in `alloc`.
        unsafe { System.alloc_zeroed(layout) }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        count(size as isize - layout.size() as isize);
        // SAFETY: as in `alloc`, and `block` came from `System`.
        unsafe { System.realloc(block, layout, size) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        count(-(layout.size() as isize));
        // SAFETY: as in `realloc`.
        unsafe { System.dealloc(block, layout) }
    }
}
