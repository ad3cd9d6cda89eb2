//! The real page, root and table, with one lane of pages on the heap.

#[path = "../../../src/lanes/page.rs"]
mod page;
#[path = "../../../src/lanes/pages.rs"]
mod pages;
#[path = "../../../src/lanes/root.rs"]
mod root;
#[path = "../../../src/lanes/table.rs"]
mod table;

pub(crate) use page::{Address, PAGE_BYTES, Page, PageNo, acquire};
pub(crate) use pages::Pages;
pub(crate) use root::Root;
pub(crate) use table::Table;

use crate::error::{Error, Flaw, Result};
use crate::platform::{AtomicU64, FIRST_LANE_PAGES, PAGE_WORDS};

pub(crate) fn zeroed(pages: u32) -> Vec<Page> {
    (0..pages).map(|_| std::array::from_fn(|_| AtomicU64::new(0))).collect()
}

#[derive(Debug)]
pub(crate) struct Heap(Vec<Page>, root::Anchor);

impl Heap {
    pub(crate) fn new() -> Self {
        Self(zeroed(FIRST_LANE_PAGES), root::Anchor::new())
    }
}

impl Pages for Heap {
    fn page(&self, page: PageNo) -> Option<&Page> {
        self.0.get(page.0.checked_sub(FIRST_LANE_PAGES)? as usize)
    }

    fn run(&self, first: PageNo, count: u32) -> Option<&[Page]> {
        self.0.get(first.0.checked_sub(FIRST_LANE_PAGES)? as usize..)?.get(..count as usize)
    }

    fn address_of(&self, word: *const AtomicU64) -> Option<Address> {
        let index = self.0.as_flattened().iter().position(|it| std::ptr::eq(it, word))?;
        Some(PageNo(FIRST_LANE_PAGES + (index / PAGE_WORDS) as u32).word(index % PAGE_WORDS))
    }

    fn root(&self) -> Option<Root<'_>> {
        self.1.get()
    }

    fn set_root(&self, first: PageNo, count: u32) {
        // SAFETY: the pages are never moved or freed before the anchor.
        self.run(first, count).inspect(|pages| unsafe { self.1.set(pages) });
    }

    fn end(&self) -> PageNo {
        PageNo::head_of(1)
    }

    fn reserve(&self, page: PageNo) -> Result<()> {
        assert!(page < self.end(), "the model needs more pages");
        Ok(())
    }

    fn damage(&self, at: Address, flaw: Flaw) -> Error {
        flaw.at(format!("page {}", at.page.0), at.word.into())
    }
}
