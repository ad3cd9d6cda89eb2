//! The primitives and sizes that the trie is built from. The loom models compile the same trie
//! against their own version of this module, with loom's types and a tiny geometry.

mod shard;

use std::cell::Cell;
use std::sync::atomic::{AtomicBool, AtomicUsize};
pub(crate) use std::sync::atomic::{AtomicPtr, AtomicU32, AtomicU64, Ordering, fence};
use std::time::Duration;

use crossbeam_utils::CachePadded;
pub(crate) use parking_lot::Mutex;

use shard::Shard;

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
pub(crate) static SHARDS: [CachePadded<Shard>; 1024] =
    [const { CachePadded::new(Shard(AtomicBool::new(false))) }; 1024];

/// In a forked child, the threads that held shards are gone.
#[cfg(unix)]
pub(crate) fn unlock_all_shards() {
    for shard in SHARDS.iter().filter(|shard| shard.0.load(Ordering::Relaxed)) {
        shard.0.store(false, Ordering::Relaxed);
    }
}

/// Waits for a shard. It spins for as long as a split takes. After that the holder has lost its
/// core, and waiters sleep ever longer, so as not to keep it from getting one back.
fn pause(attempt: u32) {
    const SPINS: u32 = 8;
    match attempt.checked_sub(SPINS) {
        None => (0..1 << attempt).for_each(|_| std::hint::spin_loop()),
        Some(sleeps) => std::thread::sleep(Duration::from_micros(20 << (2 * sleeps.min(3)))),
    }
}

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
