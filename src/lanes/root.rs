//! Where the trie's root lies. Every lookup begins here, so its place and width share one word.

use super::page::Page;
use crate::platform::{AtomicPtr, AtomicU64, Ordering, PAGE_WORDS};

/// The lowest bits of the word hold `64 - bits`.
const SHIFT_BITS: u32 = 6;
/// The next count the changes of root. A later root may lie where an earlier one did, and a reader
/// who began at the earlier one must not take it for current.
const COUNT_BITS: u32 = 8;
/// The address is shifted up by this much, to make room for both.
const ROOM: u32 = SHIFT_BITS + COUNT_BITS;
const COUNT_MASK: usize = (1 << ROOM) - (1 << SHIFT_BITS);

/// Holds the current root, or at first none.
#[derive(Debug)]
pub(crate) struct Anchor(AtomicPtr<AtomicU64>);

/// A root as it was when it was asked for: `1 << bits` cells in neighbouring pages.
#[derive(Clone, Copy)]
pub(crate) struct Root<'a> {
    packed: *mut AtomicU64,
    anchor: &'a Anchor,
}

impl Anchor {
    pub(crate) fn new() -> Self {
        Self(AtomicPtr::new(std::ptr::null_mut()))
    }

    /// Pairs with the store in `set`, and so shows the cells as they were filled.
    #[inline(always)]
    pub(crate) fn get(&self) -> Option<Root<'_>> {
        let packed = self.0.load(Ordering::Acquire);
        (!packed.is_null()).then_some(Root { packed, anchor: self })
    }

    /// Makes `pages`, whose number is a power of two, the root.
    ///
    /// # Safety
    ///
    /// The pages must stay valid for as long as the anchor lives.
    pub(crate) unsafe fn set(&self, pages: &[Page]) {
        let cells = pages.as_ptr().cast::<AtomicU64>().cast_mut();
        assert!(cells.addr().leading_zeros() >= ROOM && pages.len().is_power_of_two());
        let shift = 64 - (pages.len() * PAGE_WORDS).ilog2() as usize;
        let new = cells.map_addr(|address| address << ROOM | shift);
        let _ = self.0.fetch_update(Ordering::Release, Ordering::Relaxed, |old| {
            let count = ((old.addr() & COUNT_MASK) + (1 << SHIFT_BITS)) & COUNT_MASK;
            (old.addr() & !COUNT_MASK != new.addr()).then(|| new.map_addr(|new| new | count))
        });
    }
}

impl<'a> Root<'a> {
    #[inline(always)]
    fn shift(self) -> u32 {
        self.packed.addr() as u32 % (1 << SHIFT_BITS)
    }

    #[inline(always)]
    pub(crate) fn bits(self) -> u32 {
        64 - self.shift()
    }

    #[inline(always)]
    pub(crate) fn cells(self) -> &'a [AtomicU64] {
        let first = self.packed.map_addr(|packed| packed >> ROOM);
        // SAFETY: this undoes the packing in `Anchor::set`, whose pages outlive the anchor.
        unsafe {
            std::hint::assert_unchecked(!first.is_null());
            std::slice::from_raw_parts(first, 1 << self.bits())
        }
    }

    /// The cell that the top bits of `word` pick.
    #[inline(always)]
    pub(crate) fn cell(self, word: u64) -> &'a AtomicU64 {
        // SAFETY: only `bits` bits are left of the word.
        unsafe { self.cells().get_unchecked((word >> self.shift()) as usize) }
    }

    /// Whether this is still the root. The caller orders the load.
    #[inline(always)]
    pub(crate) fn is_current(self) -> bool {
        self.anchor.0.load(Ordering::Relaxed) == self.packed
    }
}
