//! Reading and writing many pages at once, for work that goes through the lanes from front to back.

use std::ops::Range;

use super::paging::SCAN_RUN;
use super::{Lanes, PageNo, bytes};
use crate::error::Result;
use crate::sys::{Advice, File, Map};

/// Cuts `pages`, which are in order, into runs with gaps of at most `gap` pages.
fn runs(pages: impl Iterator<Item = PageNo>, gap: u32) -> impl Iterator<Item = Range<PageNo>> {
    let mut pages = pages.peekable();
    std::iter::from_fn(move || {
        let first = pages.next()?;
        let mut last = first;
        while let Some(next) = pages.next_if(|next| {
            next.0.wrapping_sub(last.0) <= gap + 1 && next.0 / SCAN_RUN == first.0 / SCAN_RUN
        }) {
            last = next;
        }
        Some(first..PageNo(last.0.saturating_add(1)))
    })
}

impl Lanes {
    /// The lanes that hold `pages`, each with its part of them in bytes.
    pub(super) fn parts(
        &self,
        pages: Range<PageNo>,
    ) -> impl Iterator<Item = (&Map, &File, Range<u64>)> {
        self.mapped().enumerate().filter_map(move |(index, lane)| {
            let head = PageNo::head_of(index).0;
            let [start, end] = [pages.start, pages.end]
                .map(|it| bytes(it.0.saturating_sub(head).min(head)) as u64);
            Some((&*lane.map, lane.file.as_ref()?, start..end)).filter(|_| start < end)
        })
    }

    /// Gives advice on `pages`, a run at a time, if they are small ones.
    fn advise_small(&self, advice: Advice, pages: impl Iterator<Item = PageNo>, gap: u32) {
        if !self.has_small_pages() {
            return;
        }
        for run in runs(pages, gap) {
            for (map, _, range) in self.parts(run) {
                map.advise(advice, range.start as usize..range.end as usize);
            }
        }
    }

    /// Starts reading `pages`, which are in order. A few pages between them cost less than a call.
    pub(crate) fn fetch_all(&self, pages: impl Iterator<Item = PageNo>) {
        self.advise_small(Advice::WillNeed, pages, 4);
    }

    /// Makes `pages`, which are in order, ready to be changed. Each would take two faults.
    pub(crate) fn fault_in_all(&self, pages: impl Iterator<Item = PageNo>) {
        self.advise_small(Advice::Populate, pages, 0);
    }

    /// Comes when no more of `pages` will be needed soon.
    pub(crate) fn unmap(&self, pages: Range<PageNo>) {
        for (map, file, range) in self.parts(pages) {
            map.unmap_pages(file, range.start as usize..range.end as usize);
        }
    }

    /// Lets `pages` go from memory, as far as they are unmapped and written.
    pub(crate) fn evict(&self, pages: Range<PageNo>) {
        for (_, file, range) in self.parts(pages) {
            file.evict(range);
        }
    }

    /// Sends the changes in `pages` on their way to the disk.
    pub(crate) fn start_writing(&self, pages: Range<PageNo>) {
        for (_, file, range) in self.parts(pages) {
            file.start_writing(range);
        }
    }

    /// Waits until the disk has taken them. Only a sync makes them durable.
    pub(crate) fn finish_writing(&self, pages: Range<PageNo>) -> Result<()> {
        self.parts(pages).try_for_each(|(_, file, range)| file.finish_writing(range))
    }
}
