//! A pass through the old trie in the order of its pages, which reads ahead and writes behind.

use std::collections::VecDeque;
use std::ops::Range;

use super::trie::MappedTrie;
use crate::error::Result;
use crate::lanes::{Lanes, PageNo, Pages};

/// The pages are read, changed and written in stretches of up to this many. That is little enough
/// for the sync of a journal or a segment not to wait long behind one.
pub(super) const STRETCH: u32 = 1024;

/// Something to do in a page.
pub(super) type Job<T> = (PageNo, T);

fn first_stretch<T>(jobs: &[Job<T>]) -> &[Job<T>] {
    let stretch = jobs.first().map_or(0, |(page, _)| page.0 / STRETCH);
    &jobs[..jobs.partition_point(|(page, _)| page.0 / STRETCH == stretch)]
}

pub(super) fn pages<T>(jobs: &[Job<T>]) -> impl Iterator<Item = PageNo> {
    jobs.iter().map(|(page, _)| *page)
}

/// The pages from the first job's to the last's.
pub(super) fn extent<T>(jobs: &[Job<T>]) -> Range<PageNo> {
    let page = |job: Option<&Job<T>>| job.map_or(0, |(page, _)| page.0);
    PageNo(page(jobs.first()))..PageNo(page(jobs.last()).saturating_add(1))
}

/// Whether to push out the pages that a pass has been through. Otherwise it would push out all
/// else, the young tries too. One that skips most pages leaves what lookups have brought.
pub(super) fn evicts(lanes: &Lanes, jobs: usize) -> bool {
    lanes.is_mostly_on_disk() && jobs > lanes.end().0 as usize / 8
}

/// Gives `visit` one stretch of `jobs` after another, while the disk reads the pages of the next.
pub(super) fn read_in_order<T>(
    lanes: &Lanes,
    mut jobs: &[Job<T>],
    visit: &mut dyn FnMut(&[Job<T>]) -> Result<()>,
) -> Result<()> {
    let evicts = evicts(lanes, jobs.len());
    lanes.fetch_all(pages(first_stretch(jobs)));
    while !jobs.is_empty() {
        let stretch = first_stretch(jobs);
        jobs = &jobs[stretch.len()..];
        lanes.fetch_all(pages(first_stretch(jobs)));
        visit(stretch)?;
        if evicts {
            lanes.unmap(extent(stretch));
            lanes.evict(extent(stretch));
        }
    }
    Ok(())
}

/// Sends changed pages to the disk, and waits when it has several stretches to write.
pub(super) struct WriteBehind<'a> {
    mapped: &'a MappedTrie,
    evicts: bool,
    under_way: VecDeque<Range<PageNo>>,
}

impl<'a> WriteBehind<'a> {
    const MOST_UNDER_WAY: usize = 2;

    pub(super) fn new(mapped: &'a MappedTrie, evicts: bool) -> Self {
        Self { mapped, evicts, under_way: VecDeque::new() }
    }

    pub(super) fn write(&mut self, pages: Range<PageNo>) -> Result<()> {
        let lanes = self.mapped.old().pages();
        if pages.is_empty() {
            return Ok(());
        }
        if self.evicts {
            lanes.unmap(pages.clone());
        }
        lanes.start_writing(pages.clone());
        self.under_way.push_back(pages);
        self.wait_until(Self::MOST_UNDER_WAY)
    }

    pub(super) fn finish(mut self) -> Result<()> {
        self.wait_until(0)
    }

    fn wait_until(&mut self, left: usize) -> Result<()> {
        let lanes = self.mapped.old().pages();
        for pages in self.under_way.drain(..self.under_way.len().saturating_sub(left)) {
            let _old = self.mapped.old.lock();
            self.mapped.writing_back(lanes, || lanes.finish_writing(pages.clone()))?;
            if self.evicts {
                lanes.evict(pages);
            }
        }
        Ok(())
    }
}
