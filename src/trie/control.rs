//! The control page: what a writer shares with readers in other processes, besides the trie.
//!
//! Word 0 is the era, word 1 says where the root is, word 2 is a flag that is up during a sync, and
//! the next few are the owner's. The entry count is spread over one word for each stripe of
//! threads, each in a cache line of its own. The last two words say which young tries
//! are in use, and the count before a rebuild.

use super::geometry::Geometry;
use super::{CONTROL, Trie};
use crate::error::{Error, Flaw};
use crate::lanes::{Pages, acquire};
use crate::platform::{self, AtomicU64, Ordering, PAGE_WORDS, SHARDS, STRIPES, fence};

const ERA: usize = 0;
const ROOT: usize = 1;
const SYNCING: usize = 2;
const LINEUP: usize = PAGE_WORDS - 2;
const LEN_BEFORE_REBUILD: usize = PAGE_WORDS - 1;
const STRIDE: usize = PAGE_WORDS / 2 / STRIPES;

/// Odd while the trie is being rebuilt, and different afterwards, or when the root has moved or the
/// young tries have changed. To a reader in another process, the pointer check shows none of that.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Era(pub(crate) u64);

impl Era {
    #[inline(always)]
    pub(crate) fn is_rebuilding(self) -> bool {
        self.0 % 2 == 1
    }
}

impl<P: Pages, G: Geometry> Trie<P, G> {
    #[inline(always)]
    fn control(&self, word: usize) -> Option<&AtomicU64> {
        self.core.pages.page(CONTROL).map(|page| &page[word])
    }

    fn set_control(&self, word: usize, value: u64) {
        if let Some(word) = self.control(word) {
            word.store(value, Ordering::Release);
        }
    }

    /// A word for the trie's owner to share with its readers.
    #[inline(always)]
    pub(crate) fn shared(&self, index: usize) -> Option<&AtomicU64> {
        self.control(SYNCING + 1 + index)
    }

    fn counters(&self) -> impl Iterator<Item = &AtomicU64> {
        (0..STRIPES).filter_map(|stripe| self.control(PAGE_WORDS / 2 + stripe * STRIDE))
    }

    /// Counts an insert. Call under the shard of the entry, which `settled_len` relies on.
    #[inline(always)]
    pub(crate) fn count_insert(&self) {
        if let Some(counter) = self.control(PAGE_WORDS / 2 + platform::stripe() * STRIDE) {
            counter.fetch_add(1, Ordering::Release);
        }
    }

    /// Counts a change in a trie whose entries are also removed. That uses one stripe only: a sum
    /// that is read stripe by stripe can be far from any true count, unless all stripes only grow.
    #[inline(always)]
    pub(crate) fn count_change(&self, change: i64) {
        if let Some(counter) = self.control(PAGE_WORDS / 2) {
            counter.fetch_add(change as u64, Ordering::Release);
        }
    }

    /// The number of entries, with those whose inserts are about to return.
    pub(crate) fn len(&self) -> u64 {
        let sum = self.counters().map(acquire).fold(0, u64::wrapping_add);
        sum.cast_signed().max(0).cast_unsigned()
    }

    /// The same from another process, where a rebuild must not show.
    pub(crate) fn followed_len(&self) -> u64 {
        loop {
            let era = self.era();
            let before = || self.control(LEN_BEFORE_REBUILD).map_or(0, acquire);
            let len = if era.is_rebuilding() { before() } else { self.len() };
            if self.era() == era {
                return len;
            }
        }
    }

    /// A number of entries that are all in their pages. It waits for each insert that has been
    /// counted, or given to `written`, before this call.
    pub(crate) fn settled_len(&self) -> u64 {
        let len = self.len();
        for shard in SHARDS.iter() {
            drop(shard.lock());
        }
        len
    }

    /// The error for a count that cannot be right.
    pub(crate) fn count_damage(&self) -> Error {
        self.core.pages.damage(CONTROL.word(PAGE_WORDS / 2), Flaw::Count)
    }

    /// Only while nobody writes.
    pub(crate) fn set_len(&self, len: u64) {
        for (stripe, counter) in self.counters().enumerate() {
            counter.store(if stripe == 0 { len } else { 0 }, Ordering::Relaxed);
        }
    }

    /// A read that has the same settled era before and after it met no rebuild and no new root.
    /// The fences pair with those in `advance_era`.
    #[inline(always)]
    pub(crate) fn era(&self) -> Era {
        fence(Ordering::Acquire);
        Era(self.control(ERA).map_or(1, acquire))
    }

    pub(crate) fn set_rebuilding(&self, rebuilding: bool) {
        if self.era().is_rebuilding() != rebuilding {
            if let Some(word) = self.control(LEN_BEFORE_REBUILD).filter(|_| rebuilding) {
                word.store(self.len(), Ordering::Relaxed);
            }
            self.advance_era(1);
        }
    }

    fn advance_era(&self, steps: u64) {
        let next = self.era().0.wrapping_add(steps);
        self.set_control(ERA, next);
        fence(Ordering::Release);
    }

    /// Pairs with the store in `set_root_word`, and so shows the root's cells as they were filled.
    pub(super) fn root_word(&self) -> u64 {
        self.control(ROOT).map_or(0, acquire)
    }

    pub(super) fn set_root_word(&self, value: u64) {
        self.set_control(ROOT, value);
        self.advance_era(2);
    }

    pub(crate) fn lineup_word(&self) -> u64 {
        self.control(LINEUP).map_or(0, acquire)
    }

    pub(crate) fn set_lineup_word(&self, value: u64) {
        if self.lineup_word() != value {
            self.set_control(LINEUP, value);
            self.advance_era(2);
        }
    }

    #[cold]
    pub(crate) fn lineup_damage(&self) -> Error {
        self.core.pages.damage(CONTROL.word(LINEUP), Flaw::Page)
    }

    /// The error for control words that cannot be right.
    #[cold]
    pub(crate) fn control_damage(&self) -> Error {
        let flaw = if self.control(ERA).is_some() { Flaw::Page } else { Flaw::Missing };
        self.core.pages.damage(CONTROL.word(ERA), flaw)
    }

    #[cold]
    pub(super) fn root_damage(&self) -> Error {
        self.core.pages.damage(CONTROL.word(ROOT), Flaw::Pointer)
    }

    /// Whether a sync began and was not seen to succeed. The flag needs no sync of its own: it
    /// speaks of the system's cache, and lasts as long as that does.
    pub(crate) fn is_syncing(&self) -> bool {
        self.control(SYNCING).is_some_and(|word| acquire(word) != 0)
    }

    pub(crate) fn set_syncing(&self, syncing: bool) {
        self.set_control(SYNCING, syncing.into());
    }
}
