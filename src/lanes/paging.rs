//! Which pages the system is asked to handle 2 MiB at a time, and which singly.
//!
//! Huge pages spare a lookup most of its TLB miss. But the system reads them and writes them back
//! whole, so the store's [`Plan`] says how many it may have. The rest of the lanes get small pages,
//! and so does a young trie, which is written to a little at a time.

use std::sync::Arc;

use super::{Lanes, PAGE_BYTES, PageNo, Pages, STEP, bytes};
use crate::memory::{Paged, Plan};
use crate::sys::{Advice, Map};

/// A scan asks for this many pages at once, which is within any usual limit on read-ahead.
const SCAN_RUN: u32 = 32;
/// And it asks this far ahead.
const SCAN_LEAD: u32 = 8 * SCAN_RUN;

/// The first page that is not to be huge.
fn first_small(plan: Plan) -> PageNo {
    PageNo(u32::try_from(plan.huge_bytes / PAGE_BYTES as u64).unwrap_or(u32::MAX) / STEP * STEP)
}

#[derive(Debug)]
pub(super) struct LanePaging {
    map: Arc<Map>,
    head: PageNo,
    is_young: bool,
}

impl Paged for LanePaging {
    fn follow(&self, plan: Plan) {
        let first_small = if self.is_young { PageNo(0) } else { first_small(plan) };
        let huge = bytes(first_small.0.saturating_sub(self.head.0).min(self.head.0));
        if huge >= bytes(STEP) {
            self.map.advise(Advice::Huge, 0..huge);
        }
        self.map.advise(Advice::Normal, 0..huge);
        if huge < self.map.len() {
            self.map.advise(Advice::Small, huge..self.map.len());
            // Read-ahead would bring large pages too.
            self.map.advise(Advice::Random, huge..self.map.len());
        }
    }
}

impl Lanes {
    fn first_small(&self) -> PageNo {
        if self.is_young() {
            return PageNo(0);
        }
        first_small(self.folder.as_ref().map_or(Plan::UNLIMITED, |folder| folder.budget().plan()))
    }

    /// For a lane that has just been mapped.
    pub(super) fn choose_paging(&self, index: usize, map: &Arc<Map>) -> Arc<LanePaging> {
        let paging = Arc::new(LanePaging {
            map: map.clone(),
            head: PageNo::head_of(index),
            is_young: self.is_young(),
        });
        match &self.folder {
            Some(folder) => folder.budget().add(&paging),
            None => paging.follow(Plan::UNLIMITED),
        }
        paging
    }

    /// Starts reading `count` pages from disk, as far as their lane goes.
    pub(super) fn fetch(&self, first: PageNo, count: u32) {
        let (lane, index) = first.locate();
        if let Some(lane) = self.maps[lane].get() {
            let start = index * PAGE_BYTES;
            lane.map.advise(Advice::WillNeed, start..start + bytes(count));
        }
    }

    /// Starts reading `pages`, which are in order. Those that lie close together are read in one run.
    pub(crate) fn fetch_all(&self, pages: impl Iterator<Item = PageNo>) {
        const WIDEST_GAP: u32 = 4;
        let first_small = self.first_small();
        let mut pages = pages.filter(|page| *page >= first_small).peekable();
        while let Some(first) = pages.next() {
            let mut last = first;
            while let Some(next) = pages.next_if(|next| {
                (last.0..=last.0.saturating_add(WIDEST_GAP)).contains(&next.0)
                    && next.0 - first.0 < SCAN_RUN
                    && next.locate().0 == first.locate().0
            }) {
                last = next;
            }
            self.fetch(first, last.0 - first.0 + 1);
        }
    }

    /// Stands in for the read-ahead that small pages lack.
    pub(super) fn fetch_for_scan(&self, at: PageNo) {
        let ahead = PageNo(at.0.saturating_add(SCAN_LEAD));
        if at.0.is_multiple_of(SCAN_RUN) && (self.first_small()..self.end()).contains(&ahead) {
            self.fetch(ahead, SCAN_RUN);
        }
    }

    /// The same for a walk through all leaves, which meets pages in no order. Each of its first
    /// steps fetches one more run.
    pub(crate) fn fetch_for_walk(&self, step: u32) {
        let first = PageNo(self.first_small().0.saturating_add(step.saturating_mul(SCAN_RUN)));
        if !self.is_mostly_on_disk() && (PageNo::head_of(0)..self.end()).contains(&first) {
            self.fetch(first, SCAN_RUN);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn huge_pages_come_whole() {
        let first_small = |huge_bytes| first_small(Plan { huge_bytes, ..Plan::UNLIMITED });
        assert_eq!(first_small(2 << 30), PageNo(1 << 19));
        assert_eq!(first_small((7 << 19) + 1), PageNo(STEP));
        assert_eq!(first_small(0), PageNo(0));
        assert!(first_small(u64::MAX) > PageNo(u32::MAX - STEP));
    }

    #[test]
    fn the_limit_is_the_systems_and_spares_lanes_in_memory() {
        let counters = std::fs::read_to_string("/proc/vmstat").unwrap_or_default();
        let plan = crate::memory::Budget::new(None).plan();
        assert_eq!(
            first_small(plan) < first_small(Plan::UNLIMITED),
            counters.contains("nr_dirty_threshold")
        );
        assert_eq!(
            Lanes::new(None, crate::folder::Role::Lane).first_small(),
            first_small(Plan::UNLIMITED)
        );
    }
}
