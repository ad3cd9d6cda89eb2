//! Pages, their numbers, and what the trie needs from whatever holds them.

use super::root::Root;
use crate::error::{Error, Flaw, Result};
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

/// A growing set of pages that never move.
pub(crate) trait Pages {
    /// The page, if it exists. Any number may be asked for.
    fn page(&self, page: PageNo) -> Option<&Page>;

    /// `count` pages from `first` on, if they exist and lie in one lane.
    fn run(&self, first: PageNo, count: u32) -> Option<&[Page]>;

    /// Where `word` is, if it is in a page.
    fn address_of(&self, word: *const AtomicU64) -> Option<Address>;

    fn root(&self) -> Option<Root<'_>>;

    /// Makes a [`Self::run`] the root, if there is such a run.
    fn set_root(&self, first: PageNo, count: u32);

    /// The first page that does not exist.
    fn end(&self) -> PageNo;

    /// Makes all pages up to `page` exist, with disk space behind them.
    fn reserve(&self, page: PageNo) -> Result<()>;

    /// Hints that the trie's locks are free, so that what [`Self::reserve`] put off can be done.
    fn finish_reserving(&self) {}

    /// Names the file and the offset of a flaw.
    fn damage(&self, at: Address, flaw: Flaw) -> Error;

    /// Hints that memory will be read soon. Any address will do.
    #[inline(always)]
    fn prefetch<T>(_address: *const T) {}

    /// Whether [`Self::read_ahead`] is worth its system call.
    #[inline(always)]
    fn is_mostly_on_disk(&self) -> bool {
        false
    }

    /// Hints that `page`, which may not be in memory, will be read soon.
    fn read_ahead(&self, _page: PageNo) {}

    /// Hints that all pages are being read in order, and that `page` is next.
    fn scanning(&self, _page: PageNo) {}

    /// Marks a moment within a change at which the crash tests take the power away.
    #[inline(always)]
    fn step(&self) {}
}
