//! The inserts that the next flush has to make durable, in bounded memory.

use std::sync::atomic::{AtomicUsize, Ordering};

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;

use crate::platform::{STRIPES, stripe};

/// Memory is taken from the shared allowance this much at a time.
const CHUNK: usize = 1 << 16;

#[derive(Debug)]
pub(super) struct Pending {
    stripes: [CachePadded<Mutex<Stripe>>; STRIPES],
    /// Chunks that may still be taken.
    allowance: AtomicUsize,
}

#[derive(Debug, Default)]
struct Stripe {
    /// Each holds whole pairs.
    chunks: Vec<Vec<u8>>,
    /// Some pair found no room.
    overflowed: bool,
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
        Self { stripes: Default::default(), allowance: AtomicUsize::new(limit / CHUNK) }
    }

    /// A pair of no bytes takes one, so that it leaves a trace.
    #[inline(always)]
    pub(super) fn push(&self, pair: &[u8]) {
        let pair = if pair.is_empty() { &[0] } else { pair };
        let stripe = &mut *self.stripes[stripe() % STRIPES].lock();
        if stripe.overflowed {
            return;
        }
        if stripe.chunks.last().is_none_or(|chunk| chunk.len() + pair.len() > CHUNK) {
            self.add_chunk(stripe);
        }
        if let Some(chunk) = stripe.chunks.last_mut().filter(|_| !stripe.overflowed) {
            chunk.extend_from_slice(pair);
        }
    }

    #[cold]
    fn add_chunk(&self, stripe: &mut Stripe) {
        let take_one = |left: usize| left.checked_sub(1);
        match self.allowance.try_update(Ordering::Relaxed, Ordering::Relaxed, take_one) {
            Ok(_) => stripe.chunks.push(Vec::with_capacity(CHUNK)),
            Err(_) => stripe.overflowed = true,
        }
    }

    pub(super) fn drain(&self) -> Drained<'_> {
        let mut drained = Drained { chunks: Vec::new(), overflowed: false, from: self };
        for stripe in &self.stripes {
            let mut stripe = stripe.lock();
            drained.chunks.append(&mut stripe.chunks);
            drained.overflowed |= std::mem::take(&mut stripe.overflowed);
        }
        drained
    }
}

impl Drop for Drained<'_> {
    fn drop(&mut self) {
        let count = std::mem::take(&mut self.chunks).len();
        self.from.allowance.fetch_add(count, Ordering::Relaxed);
    }
}
