//! What the trie needs from whatever holds its pages.

use super::page::{Address, Page, PageNo};
use super::root::Root;
use crate::error::{Error, Flaw, Result};
use crate::platform::AtomicU64;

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
