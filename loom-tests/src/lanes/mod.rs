//! The real page and table, with one lane of pages on the heap.

#[path = "../../../src/lanes/page.rs"]
mod page;
#[path = "../../../src/lanes/table.rs"]
mod table;

pub(crate) use page::{Address, PAGE_BYTES, Page, PageNo, Pages, acquire};
pub(crate) use table::Table;

use crate::error::{Error, Flaw, Result};
use crate::platform::{AtomicU64, FIRST_LANE_PAGES};

pub(crate) fn zeroed(pages: u32) -> Vec<Page> {
    (0..pages).map(|_| std::array::from_fn(|_| AtomicU64::new(0))).collect()
}

#[derive(Debug)]
pub(crate) struct Heap(Vec<Page>);

impl Heap {
    pub(crate) fn new() -> Self {
        Self(zeroed(FIRST_LANE_PAGES))
    }
}

impl Pages for Heap {
    fn page(&self, page: PageNo) -> Option<&Page> {
        self.0.get(page.0.checked_sub(FIRST_LANE_PAGES)? as usize)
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
