//! Inserts and changes, which count towards the next sweep.

use super::trie::MappedTrie;
use crate::error::{Error, Result};
use crate::trie::{Change, Geometry, group_by_hash};

/// Pairs that are grouped by hash together, which takes 24 bytes of heap each.
const GROUP: usize = 1 << 21;
/// Pairs that are inserted between two looks at the schedule.
const RUN: usize = 512;

impl<G: Geometry> MappedTrie<G> {
    /// As [`Trie::insert`](crate::trie::Trie::insert).
    #[inline(always)]
    pub(crate) fn insert(
        &self,
        key: &[u8],
        value: &[u8],
        existing: &mut [u8],
        written: impl Fn(&[u8]),
    ) -> Result<bool> {
        let new = self.generations.insert(key, value, existing, written)?;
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
            let hashes = (first..count.min(first + GROUP)).map(|it| self.old().hash(pair(it).0));
            for run in group_by_hash(hashes.collect()).chunks(RUN) {
                between()?;
                let added = self.generations.insert_many(run, |it| pair(first + it), &written)?;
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
        if let Err(error) = self.generations.change(change) {
            self.change_in_place(change, error)?;
        }
        self.wrote(1);
        Ok(())
    }

    /// For a change that has failed with `error`. If that is because the young trie cannot grow, a
    /// value can still be changed where it lies, at the price of the checkpoint.
    #[cold]
    fn change_in_place(&self, change: Change, error: Error) -> Result<()> {
        let (Error::Io { .. }, Some(_), Some(folder)) = (&error, change.old, &self.folder) else {
            return Err(error);
        };
        let old = &mut *self.old.lock();
        self.begin_direct_writes(folder, old, self.generations.lineup())?;
        if self.generations.change_in_place(change)? { Ok(()) } else { Err(error) }
    }

    pub(crate) fn spare_a_page(&self) -> Result<()> {
        self.begin_write()?;
        self.old().spare_a_page()
    }
}
