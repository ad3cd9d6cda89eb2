//! Pages and their numbers.

use crate::platform::{AtomicU64, FIRST_LANE_PAGES, Ordering, PAGE_WORDS, fence};

/// Other threads and processes change a page while it is read, so it is only ever touched
/// through these atomics.
pub(crate) type Page = [AtomicU64; PAGE_WORDS];

pub(crate) const PAGE_BYTES: usize = PAGE_WORDS * 8;

/// An acquire load in the one form that is guaranteed to work on a read-only mapping.
#[inline(always)]
pub(crate) fn acquire(word: &AtomicU64) -> u64 {
    let value = word.load(Ordering::Relaxed);
    fence(Ordering::Acquire);
    value
}

/// A page's number. Numbers start at the length of the first lane, so that each lane begins at
/// the number that is also its length.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct PageNo(pub(crate) u32);

impl PageNo {
    /// The first page of a lane, which holds the file's stamp.
    #[inline(always)]
    pub(crate) const fn head_of(lane: usize) -> Self {
        Self(FIRST_LANE_PAGES << lane)
    }

    pub(crate) fn is_head(self) -> bool {
        self.0.is_power_of_two()
    }

    /// The page's lane, and its index there. A number below all lanes counts as in the first.
    #[inline(always)]
    pub(crate) fn locate(self) -> (usize, usize) {
        let top = (self.0 | FIRST_LANE_PAGES).ilog2();
        ((top - FIRST_LANE_PAGES.ilog2()) as usize, (self.0 & !(1 << top)) as usize)
    }

    #[inline(always)]
    pub(crate) const fn word(self, word: usize) -> Address {
        Address { page: self, word: word as u32 }
    }
}

/// A word in a page.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Address {
    pub(crate) page: PageNo,
    pub(crate) word: u32,
}
