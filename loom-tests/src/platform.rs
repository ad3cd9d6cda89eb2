//! Loom's primitives, and a geometry so small that three keys split a leaf.

pub(crate) use loom::sync::atomic::{AtomicPtr, AtomicU32, AtomicU64, Ordering, fence};

pub(crate) const PAGE_WORDS: usize = 8;
pub(crate) const FIRST_LANE_PAGES: u32 = 16;
pub(crate) const BRANCH_BITS: u32 = 2;
/// The models widen the root by hand.
pub(crate) const ROOT_LOAD_PERCENT: u64 = 1000;
pub(crate) const STRIPES: usize = 1;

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

/// The same for its read-write lock.
#[derive(Debug)]
pub(crate) struct RwLock<T>(loom::sync::RwLock<T>);

impl<T> RwLock<T> {
    pub(crate) fn new(value: T) -> Self {
        Self(loom::sync::RwLock::new(value))
    }

    pub(crate) fn read(&self) -> loom::sync::RwLockReadGuard<'_, T> {
        self.0.read().unwrap()
    }

    pub(crate) fn write(&self) -> loom::sync::RwLockWriteGuard<'_, T> {
        self.0.write().unwrap()
    }
}
