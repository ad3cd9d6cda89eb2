//! Loom's primitives, and a geometry so small that three keys split a leaf.

#[path = "../../src/platform/shard.rs"]
mod shard;

use loom::sync::atomic::AtomicBool;
pub(crate) use loom::sync::atomic::{AtomicPtr, AtomicU32, AtomicU64, Ordering, fence};
pub(crate) use shard::Shard;

pub(crate) const PAGE_WORDS: usize = 8;
pub(crate) const FIRST_LANE_PAGES: u32 = 16;
pub(crate) const BRANCH_BITS: u32 = 2;
/// The models widen the root by hand.
pub(crate) const ROOT_LOAD_PERCENT: u64 = 1000;
pub(crate) const STRIPES: usize = 1;

/// The real lock, for a model of its own. Its spinning would make the others too large, so they
/// have loom's mutex.
pub(crate) fn real_shard() -> Shard {
    Shard(AtomicBool::new(false))
}

fn pause(_attempt: u32) {
    loom::thread::yield_now();
}

loom::lazy_static! {
    pub(crate) static ref SHARDS: [Mutex<()>; 4] = std::array::from_fn(|_| Mutex::new(()));
}

pub(crate) fn stripe() -> usize {
    0
}

/// Loom's mutex with the face of parking_lot's.
#[derive(Debug)]
pub(crate) struct Mutex<T>(loom::sync::Mutex<T>);

impl<T> Mutex<T> {
    pub(crate) fn new(value: T) -> Self {
        Self(loom::sync::Mutex::new(value))
    }

    pub(crate) fn lock(&self) -> loom::sync::MutexGuard<'_, T> {
        self.0.lock().unwrap()
    }
}
