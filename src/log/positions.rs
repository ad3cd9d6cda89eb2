//! From a record's number to its place: one word a record, in lanes.
//!
//! The table is derived, and never trusted: the frame that an entry leads to says which record it
//! is. So it needs no checksums of its own, and may be lost at any time.

use crate::error::Result;
use crate::lanes::{PageNo, Pages, acquire};
use crate::platform::{AtomicU64, FIRST_LANE_PAGES, Ordering, PAGE_WORDS};

/// Its first word is the number of records that may be read.
const COUNT: PageNo = PageNo(FIRST_LANE_PAGES + 1);
const OFFSET_BITS: u32 = 40;

/// A frame's segment and offset.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Place {
    pub(crate) segment: u64,
    pub(crate) offset: u64,
}

impl Place {
    pub(crate) const LAST_SEGMENT: u64 = u64::MAX >> OFFSET_BITS;
}

#[derive(Debug)]
pub(crate) struct Positions<P>(pub(crate) P);

/// The page of a record's entry. The first page of each lane is passed over.
#[inline(always)]
fn page_of(seq: u64) -> PageNo {
    let dense = u64::from(COUNT.0) + 1 + seq / PAGE_WORDS as u64;
    let page = dense + u64::from(dense.ilog2() - FIRST_LANE_PAGES.ilog2());
    PageNo(u32::try_from(page + u64::from(page.ilog2() - dense.ilog2())).unwrap_or(u32::MAX))
}

impl<P: Pages> Positions<P> {
    #[inline(always)]
    fn entry(&self, seq: u64) -> Option<&AtomicU64> {
        self.0.page(page_of(seq)).map(|page| &page[seq as usize % PAGE_WORDS])
    }

    /// Makes room for the records below `end`.
    pub(crate) fn reserve(&self, end: u64) -> Result<()> {
        self.0.reserve(page_of(end))
    }

    #[inline(always)]
    pub(crate) fn get(&self, seq: u64) -> Option<Place> {
        let word = self.entry(seq)?.load(Ordering::Relaxed);
        let (segment, offset) = (word >> OFFSET_BITS, word % (1 << OFFSET_BITS));
        (segment != 0).then_some(Place { segment, offset })
    }

    pub(crate) fn set(&self, seq: u64, place: Place) {
        let word = place.segment << OFFSET_BITS | place.offset;
        if let Some(entry) = self.entry(seq) {
            entry.store(word, Ordering::Relaxed);
        }
    }

    /// Pairs with [`Self::publish`], and so shows the entries and frames of all it counts.
    #[inline(always)]
    pub(crate) fn count(&self) -> u64 {
        self.count_word().map_or(0, acquire)
    }

    pub(crate) fn publish(&self, count: u64) {
        if let Some(word) = self.count_word() {
            word.store(count, Ordering::Release);
        }
    }

    #[inline(always)]
    pub(crate) fn count_word(&self) -> Option<&AtomicU64> {
        self.0.page(COUNT).map(|page| &page[0])
    }
}
