//! From a record's number to its place: one word a record, in lanes.
//!
//! The table is derived, and never trusted: the frame that an entry leads to says which record it
//! is. So it needs no checksums of its own, and may be lost at any time.

use std::ops::Range;

use crate::error::Result;
use crate::lanes::{PageNo, Pages, acquire};
use crate::platform::{AtomicU64, FIRST_LANE_PAGES, Ordering, PAGE_WORDS};

/// The page with the words of [`Word`]. The entries follow it.
const FRONT: PageNo = PageNo(FIRST_LANE_PAGES + 1);
const OFFSET_BITS: u32 = 40;

#[derive(Clone, Copy)]
enum Word {
    /// The number after the last record that may be read.
    Count,
    /// The record that has the first entry.
    Base,
    /// Changes when a trim has changed the header or a segment.
    Trims,
    /// The start, for a repair that finds the header lost.
    First,
    FirstSegment,
    StartCheck,
}

/// A frame's segment and offset.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Place {
    pub(crate) segment: u64,
    pub(crate) offset: u64,
}

impl Place {
    /// The most segments in a log. An entry has a segment's number only modulo this.
    pub(crate) const SEGMENTS: u64 = u64::MAX >> OFFSET_BITS;

    /// What an entry means in a log that starts with `first_segment`.
    #[inline(always)]
    pub(crate) fn unwrapped(self, first_segment: u64) -> Self {
        let laps = first_segment.saturating_sub(self.segment).div_ceil(Self::SEGMENTS);
        Self { segment: self.segment.wrapping_add(laps.wrapping_mul(Self::SEGMENTS)), ..self }
    }
}

#[derive(Debug)]
pub(crate) struct Positions<P>(pub(crate) P);

/// The page of an entry. The first page of each lane is passed over.
#[inline(always)]
fn page_of(index: u64) -> PageNo {
    let dense = u64::from(FRONT.0) + 1 + index / PAGE_WORDS as u64;
    let page = dense + u64::from(dense.ilog2() - FIRST_LANE_PAGES.ilog2());
    PageNo(u32::try_from(page + u64::from(page.ilog2() - dense.ilog2())).unwrap_or(u32::MAX))
}

impl<P: Pages> Positions<P> {
    #[inline(always)]
    fn word(&self, word: Word) -> Option<&AtomicU64> {
        self.0.page(FRONT).map(|page| &page[word as usize])
    }

    #[inline(always)]
    fn load(&self, word: Word) -> u64 {
        self.word(word).map_or(0, acquire)
    }

    fn store(&self, word: Word, value: u64) {
        if let Some(word) = self.word(word) {
            word.store(value, Ordering::Release);
        }
    }

    #[inline(always)]
    fn entry_at(&self, index: u64) -> Option<&AtomicU64> {
        self.0.page(page_of(index)).map(|page| &page[index as usize % PAGE_WORDS])
    }

    #[inline(always)]
    fn entry(&self, seq: u64) -> Option<&AtomicU64> {
        self.entry_at(seq.checked_sub(self.base())?)
    }

    /// Makes room for the records below `end`.
    pub(crate) fn reserve(&self, end: u64) -> Result<()> {
        self.0.reserve(page_of(end.saturating_sub(self.base())))
    }

    /// The first page that [`Self::reserve`] does not need for `end`.
    pub(crate) fn end_page(&self, end: u64) -> PageNo {
        PageNo(page_of(end.saturating_sub(self.base())).0.saturating_add(1))
    }

    #[inline(always)]
    pub(crate) fn get(&self, seq: u64) -> Option<Place> {
        let word = self.entry(seq)?.load(Ordering::Relaxed);
        let (segment, offset) = (word >> OFFSET_BITS, word % (1 << OFFSET_BITS));
        (segment != 0).then_some(Place { segment, offset })
    }

    pub(crate) fn set(&self, seq: u64, place: Place) {
        let segment = place.segment.wrapping_sub(1) % Place::SEGMENTS + 1;
        let word = segment << OFFSET_BITS | place.offset;
        if let Some(entry) = self.entry(seq) {
            entry.store(word, Ordering::Relaxed);
        }
    }

    /// Pairs with [`Self::publish`], and so shows the entries and frames of all it counts.
    #[inline(always)]
    pub(crate) fn count(&self) -> u64 {
        self.load(Word::Count)
    }

    pub(crate) fn publish(&self, count: u64) {
        self.store(Word::Count, count);
    }

    #[inline(always)]
    pub(crate) fn count_word(&self) -> Option<&AtomicU64> {
        self.word(Word::Count)
    }

    #[inline(always)]
    pub(crate) fn base(&self) -> u64 {
        self.load(Word::Base)
    }

    pub(crate) fn set_base(&self, base: u64) {
        self.store(Word::Base, base);
    }

    /// Copies the entries of `numbers` to where they belong once `base` is the base.
    pub(crate) fn copy_to_front(&self, base: u64, numbers: Range<u64>) -> Result<()> {
        self.0.reserve(page_of(numbers.end - base))?;
        for seq in numbers {
            if let Some((from, to)) = self.entry(seq).zip(self.entry_at(seq - base)) {
                to.store(from.load(Ordering::Relaxed), Ordering::Relaxed);
            }
        }
        Ok(())
    }

    #[inline(always)]
    pub(crate) fn trims(&self) -> u64 {
        self.load(Word::Trims)
    }

    /// Has readers look at the header, which says that the log starts there.
    pub(crate) fn announce_trim(&self, first: u64, segment: u64) {
        self.store(Word::First, first);
        self.store(Word::FirstSegment, segment);
        self.store(Word::StartCheck, start_check(first, segment));
        self.store(Word::Trims, self.trims().wrapping_add(1));
    }

    /// The first record and segment that were last announced, if those words are sound.
    pub(crate) fn announced_start(&self) -> Option<(u64, u64)> {
        let (first, segment) = (self.load(Word::First), self.load(Word::FirstSegment));
        let is_sound = segment > 0 && self.load(Word::StartCheck) == start_check(first, segment);
        is_sound.then_some((first, segment))
    }
}

fn start_check(first: u64, segment: u64) -> u64 {
    seahash::hash(bytemuck::bytes_of(&[first, segment]))
}
