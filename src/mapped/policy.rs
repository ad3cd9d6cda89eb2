//! When writes go to a young trie, and how large that may become.

use std::time::Duration;

use crate::lanes::PAGE_BYTES;

/// A trie of up to this size is written directly, as all of it can be written back again and again.
/// Its lanes are too short for huge pages.
const SMALL_BYTES: u64 = 2 << 20;

/// A sweep may rewrite the whole old trie, so each write costs up to this many entries.
const OLD_TO_YOUNG: u64 = 8;
/// A sweep takes a few syncs, which fewer writes than this do not repay.
const ENOUGH_WRITES: u64 = 16 << 10;
/// However little memory there is.
const FEWEST_WRITES: u64 = 12;

/// A load is fast if it would write as many entries as the trie has in this time. Linux writes a
/// changed page back after 30 seconds, which then costs each write at most four entries.
const FAST_LOAD: Duration = Duration::from_secs(120);
/// The rate of direct writes is taken over this long.
pub(super) const WINDOW: Duration = Duration::from_secs(2);

/// A rebuild reads its source once for each part, and so has no more parts than this.
const MOST_PARTS: u64 = 64;
/// The fault tests have small stores, which must be rebuilt in parts too.
const SMALLEST_PART: u64 = if cfg!(test) { 512 } else { 16 << 20 };

/// What the choices rest on.
#[derive(Clone, Copy, Debug)]
pub(super) struct Policy {
    /// The entries of all generations.
    pub(super) len: u64,
    pub(super) old_pages: u64,
    /// The entries that a young leaf holds.
    pub(super) slots: u64,
    pub(super) memory: u64,
    /// The bytes that may be changed before the system makes writers wait.
    pub(super) dirty_limit: u64,
    pub(super) is_in_memory: bool,
    pub(super) free_disk: u64,
    pub(super) has_young: bool,
}

impl Policy {
    fn old_bytes(self) -> u64 {
        self.old_pages * PAGE_BYTES as u64
    }

    /// Whether the trie is to have young ones at all.
    pub(super) fn has_generations(self) -> bool {
        self.old_bytes() > SMALL_BYTES.min(self.memory / 8) && !self.is_short_of_disk()
    }

    /// Young tries and a sweep would take the space that a store needs to delete and compact. To
    /// begin with them takes more room than to go on, so that their own growth does not end them.
    pub(super) fn is_short_of_disk(self) -> bool {
        let young_bytes = self.young_limit() / self.entries_a_page() * PAGE_BYTES as u64;
        self.free_disk < young_bytes * if self.has_young { 1 } else { 4 } + SMALL_BYTES
    }

    fn entries_a_page(self) -> u64 {
        (self.slots * 2 / 3).max(1)
    }

    /// How much may be changed all over, before the system begins to write it back.
    fn changeable_bytes(self) -> u64 {
        self.dirty_limit.min(self.memory / 5) / 2
    }

    /// Whether the old trie may be written directly. Each write changes a huge page, so once the
    /// system writes those back, each could cost 2 MiB.
    pub(super) fn fits(self) -> bool {
        self.is_in_memory && self.old_bytes() <= self.changeable_bytes()
    }

    pub(super) fn is_fast(self, writes: u64, time: Duration) -> bool {
        writes as f64 * FAST_LOAD.as_secs_f64() >= self.len as f64 * time.as_secs_f64()
    }

    /// The writes after which a young trie is swept. Two such tries fit in a third of the memory.
    pub(super) fn young_limit(self) -> u64 {
        let pages = (self.memory / 6).min(self.dirty_limit / 3) / PAGE_BYTES as u64;
        let most = pages.saturating_mul(self.entries_a_page());
        (self.len.min(1 << 40) / OLD_TO_YOUNG).max(ENOUGH_WRITES).min(most).max(FEWEST_WRITES)
    }

    /// After how many writes a writer looks at the schedule.
    pub(super) fn tick(self) -> u32 {
        (self.young_limit() / 64).clamp(1, 256) as u32
    }

    /// The size of a filter, if one is worth reading the old trie for after so many `writes`. It has
    /// two bytes a key if the memory allows, and is of no use with less than half a byte.
    pub(super) fn filter_bytes(self, writes: u64) -> Option<u64> {
        let bytes = self.len.saturating_mul(2).min((self.memory / 8).max(512));
        // A page that is read in order takes about a tenth of the time of one that is not.
        (bytes > self.len / 2 && writes >= self.old_pages / 16).then_some(bytes)
    }

    /// In how many parts a trie of so many `entries` is rebuilt, so that the one being filled stays
    /// in memory, and is not written back meanwhile.
    pub(super) fn rebuild_parts(self, entries: u64) -> u64 {
        let bytes = entries.saturating_mul(PAGE_BYTES as u64) / self.entries_a_page();
        bytes
            .div_ceil((self.memory.min(self.dirty_limit) / 3).max(SMALLEST_PART))
            .clamp(1, MOST_PARTS)
    }
}

/// How long a writer waits at a tick, when the active trie has taken `writes` and the
/// sweep of the last one has come this far, from 0 to 1. The wait grows with the writers' lead, so
/// they settle at the pace of the disk, and none waits for the end of the sweep.
pub(super) fn pause(writes: u64, limit: u64, progress: f64) -> Duration {
    const HEAD_START: f64 = 0.25;
    const LONGEST: Duration = Duration::from_millis(20);
    let lead = writes as f64 / limit.max(1) as f64 - HEAD_START - progress * (1.0 - HEAD_START);
    // The sweep of a small young trie is soon over.
    LONGEST.mul_f64(lead.clamp(0.0, 1.0) * (limit as f64 / ENOUGH_WRITES as f64).min(1.0))
}

#[cfg(test)]
mod tests {
    use super::*;

    const TEN_MILLION: Policy = Policy {
        len: 10_000_000,
        old_pages: 175_000,
        slots: 83,
        memory: 24 << 30,
        dirty_limit: 4 << 30,
        is_in_memory: true,
        free_disk: 100 << 30,
        has_young: false,
    };

    #[test]
    fn a_young_trie_is_a_share_of_the_old_one_or_of_the_memory() {
        assert_eq!(TEN_MILLION.young_limit(), 1_250_000);
        assert_eq!(Policy { memory: 384 << 20, ..TEN_MILLION }.young_limit(), 16_384 * 55);
        assert_eq!(Policy { len: 30_000, ..TEN_MILLION }.young_limit(), ENOUGH_WRITES);
        assert_eq!(Policy { memory: 0, ..TEN_MILLION }.young_limit(), FEWEST_WRITES);
    }

    #[test]
    fn a_small_trie_and_one_on_a_nearly_full_disk_have_no_young_ones() {
        let has =
            |old_pages, free_disk| Policy { old_pages, free_disk, ..TEN_MILLION }.has_generations();
        assert_eq!(
            [has(512, 1 << 30), has(513, 1 << 30), has(513, 200 << 20)],
            [false, true, false]
        );
    }

    #[test]
    fn a_load_is_fast_beside_the_size_of_its_trie() {
        assert!(TEN_MILLION.is_fast(200_000, WINDOW));
        assert!(!TEN_MILLION.is_fast(100_000, WINDOW));
    }

    #[test]
    fn a_filter_is_built_once_it_pays() {
        assert_eq!([300, 20_000].map(|it| TEN_MILLION.filter_bytes(it)), [None, Some(20_000_000)]);
        assert_eq!(Policy { memory: 1 << 20, ..TEN_MILLION }.filter_bytes(20_000), None);
    }

    #[test]
    fn writers_wait_only_while_they_are_ahead_of_the_sweep_and_never_long() {
        let millis = |writes, progress| pause(writes, 100_000, progress).as_millis();
        assert_eq!([millis(25_000, 0.0), millis(60_000, 0.5), millis(100_000, 1.0)], [0; 3]);
        assert_eq!([millis(75_000, 0.0), millis(u64::MAX, 0.0)], [10, 20]);
    }
}
