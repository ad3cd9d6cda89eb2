//! From page number to address, without a lock.

use super::page::{Address, Page, PageNo};
use crate::platform::{AtomicPtr, AtomicU32, AtomicU64, FIRST_LANE_PAGES, Ordering};

/// Enough lanes for every 32-bit page number.
pub(crate) const LANES: usize = (u32::BITS - FIRST_LANE_PAGES.ilog2()) as usize;

#[derive(Debug)]
pub(crate) struct Table {
    /// How many pages, counted from the head of the first lane, may be touched.
    count: AtomicU32,
    /// Where page zero would lie, if each lane began there.
    bases: [AtomicPtr<Page>; 32],
}

/// Tells lanes apart by the page number's exponent as a float. Without `lzcnt`, which a default
/// build may not use, `ilog2` takes eight micro-operations on AMD.
#[inline(always)]
fn slot_of(page: PageNo) -> usize {
    (f64::from(page.0).to_bits() >> 52) as usize % 32
}

impl Table {
    pub(crate) fn new() -> Self {
        let bases = std::array::from_fn(|_| AtomicPtr::new(std::ptr::null_mut()));
        Self { count: AtomicU32::new(0), bases }
    }

    /// The first page that does not exist.
    pub(crate) fn end(&self) -> PageNo {
        PageNo(self.count.load(Ordering::Acquire) + FIRST_LANE_PAGES)
    }

    #[inline(always)]
    pub(crate) fn get(&self, page: PageNo) -> Option<&Page> {
        // Pairs with the store in `publish`, and so shows the base that was stored before it.
        if page.0.wrapping_sub(FIRST_LANE_PAGES) >= self.count.load(Ordering::Acquire) {
            return None;
        }
        let base = self.bases[slot_of(page)].load(Ordering::Relaxed);
        // SAFETY: the page is below the published end, so by the contract of `publish` its lane
        // has a base, and the page is valid for as long as the table lives.
        unsafe {
            let page = base.wrapping_add(page.0 as usize);
            std::hint::assert_unchecked(!page.is_null());
            Some(&*page)
        }
    }

    /// `count` pages from `first` on, if they exist and lie in one lane.
    pub(crate) fn run(&self, first: PageNo, count: u32) -> Option<&[Page]> {
        let last = PageNo(first.0.checked_add(count.checked_sub(1)?)?);
        self.get(last)
            .filter(|_| slot_of(first) == slot_of(last) && first.0 >= FIRST_LANE_PAGES)?;
        let base = self.bases[slot_of(first)].load(Ordering::Relaxed);
        // SAFETY: as in `get`, for the last page and so for those before it in its lane.
        Some(unsafe {
            std::slice::from_raw_parts(base.wrapping_add(first.0 as usize), count as usize)
        })
    }

    pub(crate) fn address_of(&self, word: *const AtomicU64) -> Option<Address> {
        (0..LANES).find_map(|lane| {
            let head = PageNo::head_of(lane);
            let offset = word.addr().checked_sub(self.get(head)?.as_ptr().addr())?;
            let index = u32::try_from(offset / size_of::<Page>()).ok().filter(|n| *n < head.0)?;
            Some(PageNo(head.0 + index).word(offset % size_of::<Page>() / size_of::<AtomicU64>()))
        })
    }

    /// Makes the first `pages` pages of `lane` reachable.
    ///
    /// # Safety
    ///
    /// `base` must point to that many pages, which stay valid while the table lives, and must be
    /// the same in every call for this lane. All earlier lanes must be published whole. Calls
    /// must not overlap.
    pub(crate) unsafe fn publish(&self, lane: usize, base: *mut Page, pages: u32) {
        let base = base.wrapping_sub(PageNo::head_of(lane).0 as usize);
        self.bases[slot_of(PageNo::head_of(lane))].store(base, Ordering::Relaxed);
        let count = (PageNo::head_of(lane).0 - FIRST_LANE_PAGES).saturating_add(pages);
        self.count.store(count.min(u32::MAX - FIRST_LANE_PAGES), Ordering::Release);
    }
}
