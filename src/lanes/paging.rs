//! Which pages the system is asked to handle 2 MiB at a time, and which singly.
//!
//! Huge pages spare a lookup most of its TLB miss. But the system writes them back whole, and
//! inserts are scattered. So if they were more than may be dirty at once, every few inserts would
//! wait for a write of 2 MiB. They get half of that limit, and the rest of the trie gets small pages.

use super::{Lanes, PAGE_BYTES, PageNo, Pages, STEP, bytes};
use crate::sys::{self, Advice, Map};

/// A scan asks for this many pages at once, which is within any usual limit on read-ahead.
const SCAN_RUN: u32 = 32;
/// And it asks this far ahead.
const SCAN_LEAD: u32 = 8 * SCAN_RUN;

/// The first page that is not to be huge.
fn first_small(dirty_limit: Option<u64>) -> PageNo {
    let pages = dirty_limit.map_or(u64::MAX, |limit| limit / 2 / PAGE_BYTES as u64);
    PageNo(u32::try_from(pages).unwrap_or(u32::MAX) / STEP * STEP)
}

impl Lanes {
    fn first_small(&self) -> PageNo {
        match self.larger_than_memory {
            true => PageNo(0),
            false => first_small(self.folder.as_ref().and_then(|_| sys::dirty_limit())),
        }
    }

    /// For a lane that has just been mapped.
    pub(super) fn choose_page_size(&self, index: usize, map: &Map) {
        let head = PageNo::head_of(index).0;
        let huge = bytes(self.first_small().0.saturating_sub(head).min(head));
        if huge >= bytes(STEP) {
            map.advise(Advice::Huge, 0..huge);
        }
        // Read-ahead would bring large pages too.
        if huge < map.len() {
            map.advise(Advice::Random, huge..map.len());
        }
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
        if at.0.is_multiple_of(SCAN_RUN) && (self.first_small()..self.end()).contains(&ahead) {
            self.fetch(ahead, SCAN_RUN);
        }
    }

    /// The same for a walk through all leaves, which meets pages in no order. Each of its first
    /// steps fetches one more run.
    pub(crate) fn fetch_for_walk(&self, step: u32) {
        let first = PageNo(self.first_small().0.saturating_add(step.saturating_mul(SCAN_RUN)));
        if !self.larger_than_memory && (PageNo::head_of(0)..self.end()).contains(&first) {
            self.fetch(first, SCAN_RUN);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn huge_pages_take_half_of_what_may_be_dirty() {
        assert_eq!(first_small(Some(4 << 30)), PageNo(1 << 19));
        assert_eq!(first_small(Some((7 << 20) + 1)), PageNo(STEP));
        assert_eq!(first_small(Some(0)), PageNo(0));
        assert_eq!(first_small(Some(u64::MAX)), first_small(None));
        assert!(first_small(None) > PageNo(u32::MAX - STEP));
    }

    #[test]
    fn the_limit_is_the_systems_and_spares_lanes_in_memory() {
        let counters = std::fs::read_to_string("/proc/vmstat").unwrap_or_default();
        let is_limited = first_small(sys::dirty_limit()) < first_small(None);
        assert_eq!(is_limited, counters.contains("nr_dirty_threshold"));
        assert_eq!(Lanes::new(None, false).first_small(), first_small(None));
    }
}
