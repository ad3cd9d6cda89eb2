//! The inserts that the next flush has to make durable, in bounded memory.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;

use crate::platform::{STRIPES, stripe};

/// Memory is taken from the shared allowance this much at a time.
const CHUNK: usize = 1 << 16;

#[derive(Debug)]
pub(super) struct Pending {
    /// Chunks of whole pairs.
    stripes: [CachePadded<Mutex<Vec<Vec<u8>>>>; STRIPES],
    /// Chunks that may still be taken.
    allowance: AtomicUsize,
    /// Some pair found no room, so no more are remembered. Whoever clears this makes a checkpoint,
    /// which waits for the inserts that still saw it set.
    overflowed: AtomicBool,
}

/// What was pending. Its memory counts against the allowance until it is dropped.
pub(super) struct Drained<'a> {
    pub(super) chunks: Vec<Vec<u8>>,
    /// There was more than `chunks` holds.
    pub(super) overflowed: bool,
    from: &'a Pending,
}

impl Pending {
    pub(super) fn new(limit: usize) -> Self {
        Self {
            stripes: Default::default(),
            allowance: (limit / CHUNK).into(),
            overflowed: false.into(),
        }
    }

    #[inline(always)]
    pub(super) fn push(&self, pair: &[u8]) {
        if !self.overflowed.load(Ordering::Relaxed) {
            self.remember(pair);
        }
    }

    /// A pair of no bytes takes one, so that it leaves a trace.
    #[inline]
    fn remember(&self, pair: &[u8]) {
        let pair = if pair.is_empty() { &[0] } else { pair };
        let chunks = &mut *self.stripes[stripe() % STRIPES].lock();
        match chunks.last_mut() {
            Some(chunk) if chunk.len() + pair.len() <= CHUNK => chunk.extend_from_slice(pair),
            _ => chunks.extend(self.new_chunk(pair)),
        }
    }

    #[cold]
    fn new_chunk(&self, pair: &[u8]) -> Option<Vec<u8>> {
        let take_one = |left: usize| left.checked_sub(1);
        if self.allowance.fetch_update(Ordering::Relaxed, Ordering::Relaxed, take_one).is_err() {
            self.overflowed.store(true, Ordering::Relaxed);
            return None;
        }
        let mut chunk = Vec::with_capacity(CHUNK);
        chunk.extend_from_slice(pair);
        Some(chunk)
    }

    pub(super) fn drain(&self) -> Drained<'_> {
        let chunks = self.stripes.iter().flat_map(|it| std::mem::take(&mut *it.lock())).collect();
        Drained { chunks, overflowed: self.overflowed.swap(false, Ordering::Relaxed), from: self }
    }
}

impl Drop for Drained<'_> {
    fn drop(&mut self) {
        let count = std::mem::take(&mut self.chunks).len();
        self.from.allowance.fetch_add(count, Ordering::Relaxed);
    }
}
