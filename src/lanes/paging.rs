//! Which pages the system is asked to handle 2 MiB at a time, and which singly.
//!
//! Huge pages spare a lookup most of its TLB miss, and a sweep most of its faults. But the system
//! reads them and writes them back whole. So they are for an old trie that fits in memory, and never
//! for a young one, which is written to a little at a time.

use std::sync::Arc;

use super::{Lanes, PAGE_BYTES, PageNo, Pages, STEP, bytes};
use crate::memory::{Paged, Plan};
use crate::sys::{Advice, Map};

/// A scan asks for this many pages at once, which is within any usual limit on read-ahead.
pub(super) const SCAN_RUN: u32 = 32;
/// And it asks this far ahead.
const SCAN_LEAD: u32 = 8 * SCAN_RUN;

#[derive(Debug)]
pub(super) struct LanePaging {
    map: Arc<Map>,
    is_young: bool,
}

impl Paged for LanePaging {
    fn follow(&self, plan: Plan) {
        let all = 0..self.map.len();
        if self.is_young || !plan.lanes_fit {
            self.map.advise(Advice::Small, all.clone());
            // Read-ahead would bring large pages too.
            return self.map.advise(Advice::Random, all);
        }
        if all.end >= bytes(STEP) {
            self.map.advise(Advice::Huge, all.clone());
        }
        self.map.advise(Advice::Normal, all);
    }
}

impl Lanes {
    pub(super) fn has_small_pages(&self) -> bool {
        self.is_young() || self.is_mostly_on_disk()
    }

    /// For a lane that has just been mapped.
    pub(super) fn choose_paging(&self, map: &Arc<Map>) -> Arc<LanePaging> {
        let paging = Arc::new(LanePaging { map: map.clone(), is_young: self.is_young() });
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

    /// Stands in for the read-ahead that small pages lack.
    pub(super) fn fetch_for_scan(&self, at: PageNo) {
        let ahead = PageNo(at.0.saturating_add(SCAN_LEAD));
        if at.0.is_multiple_of(SCAN_RUN) && self.has_small_pages() && ahead < self.end() {
            self.fetch(ahead, SCAN_RUN);
        }
    }

    /// The same for a walk through all leaves of a young trie, which meets pages in no order. Each
    /// of its first steps fetches one more run.
    pub(crate) fn fetch_for_walk(&self, step: u32) {
        let first = PageNo(step.saturating_add(1).saturating_mul(SCAN_RUN));
        if first < self.end() {
            self.fetch(first, SCAN_RUN);
        }
    }
}
