//! Inserts and changes, which count towards the next sweep.

use std::sync::atomic::Ordering;

use super::trie::MappedTrie;
use super::typed::TypedTrie;
use crate::error::{Error, Result};
use crate::trie::{Change, Geometry, group_by_hash};

/// Pairs that are grouped by hash together, which takes 24 bytes of heap each.
const GROUP: usize = 1 << 21;
/// Pairs that are inserted between two looks at the schedule.
const RUN: usize = 512;

impl<G: Geometry> TypedTrie<G> {
    /// As [`Trie::insert`](crate::trie::Trie::insert).
    #[inline(always)]
    pub(crate) fn insert(
        &self,
        key: &[u8],
        value: &[u8],
        existing: &mut [u8],
        written: impl Fn(&[u8]),
    ) -> Result<bool> {
        let new = self.typed.insert(key, value, existing, written)?;
        self.wrote(new.into());
        Ok(new)
    }

    /// Inserts `count` pairs and returns how many were new. Of equal keys the first wins.
    /// `written` is as for [`Self::insert`]; `between` runs now and then with no lock held.
    #[inline(always)]
    pub(crate) fn insert_many<'a>(
        &self,
        count: usize,
        pair: impl Fn(usize) -> (&'a [u8], &'a [u8]),
        written: impl Fn(&[u8]),
        between: impl Fn() -> Result<()>,
    ) -> Result<u64> {
        let mut new = 0;
        for first in (0..count).step_by(GROUP) {
            let hashes =
                (first..count.min(first + GROUP)).map(|it| self.typed.old().hash(pair(it).0));
            for run in group_by_hash(hashes.collect()).chunks(RUN) {
                between()?;
                let added = self.typed.insert_many(run, |it| pair(first + it), &written)?;
                self.wrote(added as u32);
                new += added;
            }
        }
        Ok(new)
    }

    /// Under `key`, takes the value `old` away and adds `new`, in one step. Only the adding of a
    /// value can fail for lack of disk.
    #[inline]
    pub(crate) fn replace(&self, key: &[u8], old: Option<&[u8]>, new: Option<&[u8]>) -> Result<()> {
        self.change(Change::new(key, old, new))
    }

    /// As [`Self::replace`], but the old trie does not grow. It follows [`Self::spare_a_page`].
    pub(crate) fn replace_in_place(&self, key: &[u8], old: &[u8], new: &[u8]) -> Result<()> {
        self.change(Change { may_split: false, ..Change::new(key, Some(old), Some(new)) })
    }

    fn change(&self, change: Change) -> Result<()> {
        let spares_disk = self.schedule.is_short_of_disk.load(Ordering::Relaxed);
        if !(spares_disk && self.change_in_place(change)?) {
            match self.typed.change(change) {
                Err(Error::Io { .. }) if self.change_in_place(change)? => {}
                changed => _ = changed?,
            }
        }
        self.wrote(1);
        Ok(())
    }
}

impl MappedTrie {
    /// For when the young trie cannot grow: changes a value where it lies, at the price of the
    /// checkpoint. Says whether it did.
    #[cold]
    fn change_in_place(&self, change: Change) -> Result<bool> {
        let (Some(folder), Some(_)) = (&self.folder, change.old) else { return Ok(false) };
        let old = &mut *self.old.lock();
        self.begin_direct_writes(folder, old, self.generations.lineup())?;
        self.generations.change_in_place(change)
    }

    pub(crate) fn spare_a_page(&self) -> Result<()> {
        self.begin_write()?;
        // A checkpoint gives back the space of pages that were not handed out.
        let _old = self.old.lock();
        self.old().spare_a_page()
    }
}
