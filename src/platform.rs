//! The primitives and sizes that the trie is built from. The loom models compile the same trie
//! against their own version of this module, with loom's types and a tiny geometry.

use std::cell::Cell;
use std::sync::atomic::AtomicUsize;
pub(crate) use std::sync::atomic::{AtomicPtr, AtomicU32, AtomicU64, Ordering, fence};

use crossbeam_utils::CachePadded;
pub(crate) use parking_lot::{Mutex, RwLock};

/// Words in a page of 4 KiB.
pub(crate) const PAGE_WORDS: usize = 512;

/// Pages in the first lane. Each later lane is twice as long.
pub(crate) const FIRST_LANE_PAGES: u32 = 32;

/// A branch below the root reaches to the next multiple of this many route bits.
pub(crate) const BRANCH_BITS: u32 = 4;

/// The root doubles when the trie has more pages than this for each hundred of its cells. Until
/// then about one key in a hundred lies below a branch. The fault tests have small tries, whose
/// roots must move too.
pub(crate) const ROOT_LOAD_PERCENT: u64 = if cfg!(test) { 2 } else { 80 };

/// How many places a counter or buffer is spread over, so that threads do not share one.
pub(crate) const STRIPES: usize = 16;

/// Shared by every trie in the process. A thread holds one at a time, or two in rising order for a
/// merge, and makes no system call and runs none of the caller's code under them.
pub(crate) static SHARDS: [CachePadded<Mutex<()>>; 1024] =
    [const { CachePadded::new(Mutex::new(())) }; 1024];

/// The calling thread's stripe. Threads take them in turn.
#[inline]
pub(crate) fn stripe() -> usize {
    static NEXT: AtomicUsize = AtomicUsize::new(0);
    thread_local!(static STRIPE: Cell<usize> = const { Cell::new(STRIPES) });
    if STRIPE.get() >= STRIPES {
        STRIPE.set(NEXT.fetch_add(1, Ordering::Relaxed) % STRIPES);
    }
    STRIPE.get()
}
