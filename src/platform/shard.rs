//! The lock on a leaf. The loom models compile this file too.

use super::{AtomicBool, Ordering, pause};

/// A mutex that is unlocked by a plain store. One that parks its waiters unlocks by an exchange,
/// which waits until the entry just written has its cache line: a fifth of an insert's time.
pub(crate) struct Shard(pub(super) AtomicBool);

pub(crate) struct ShardGuard<'a>(&'a Shard);

impl Shard {
    #[inline(always)]
    pub(crate) fn lock(&self) -> ShardGuard<'_> {
        // Pairs with the store in `drop`, and so shows all that the last holder wrote.
        while self.0.swap(true, Ordering::Acquire) {
            self.wait();
        }
        ShardGuard(self)
    }

    #[cold]
    fn wait(&self) {
        for attempt in 0..=u32::MAX {
            pause(attempt);
            if !self.0.load(Ordering::Relaxed) {
                return;
            }
        }
    }
}

impl Drop for ShardGuard<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        self.0.0.store(false, Ordering::Release);
    }
}
