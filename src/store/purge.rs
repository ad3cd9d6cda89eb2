//! Deleting the records of cleared spaces, a segment at a time.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;

use super::key::Space;
use super::manifest::{Listed, SegmentId};
use super::rewrite::Rewriter;
use crate::error::Result;

/// So many records are deleted even in a session that writes nothing.
const FIRST_DEBT: u64 = 4096;
/// Beyond this debt, writers delete too.
const MOST_DEBT: u64 = 1 << 16;

#[derive(Debug)]
pub(super) struct Purge {
    /// How many records must go before a close. Each write adds two, so that no mix of writes, clears
    /// and short sessions lets them pile up.
    debt: AtomicU64,
    /// The records that are left cannot be found, as they are damaged. Writes then owe nothing.
    is_stuck: AtomicBool,
    /// It is taken only with the right to compact.
    pass: Mutex<Pass>,
}

/// A search through the segments.
#[derive(Debug, Default)]
struct Pass {
    spaces: BTreeSet<Space>,
    /// The next comes last.
    unsearched: Vec<SegmentId>,
    searched: BTreeSet<u32>,
}

impl Purge {
    pub(super) fn new() -> Self {
        Self { debt: FIRST_DEBT.into(), is_stuck: false.into(), pass: Mutex::default() }
    }

    /// Comes after writes while there are cleared records. Says whether the writer has to help.
    pub(super) fn wrote(&self, count: u64) -> bool {
        !self.is_stuck.load(Relaxed)
            && self.debt.fetch_add(2 * count, Relaxed) + 2 * count > MOST_DEBT
    }

    pub(super) fn has_debt(&self) -> bool {
        self.debt.load(Relaxed) > 0
    }

    pub(super) fn is_behind(&self) -> bool {
        self.debt.load(Relaxed) > MOST_DEBT
    }

    /// Deletes those in one segment, which it returns, or takes spaces that have none left out of the
    /// registry. Once `is_closing`, it stops as soon as there is no debt.
    pub(super) fn step(
        &self,
        rewriter: &Rewriter,
        is_closing: impl Fn() -> bool,
    ) -> Result<Option<Listed>> {
        let (view, pass) = (&rewriter.view, &mut *self.pass.lock());
        if pass.spaces.is_empty() {
            pass.spaces.clone_from(view.registry()?.cleared());
        }
        let count = |sum: u64, space: &Space| view.count(*space).map(|it| it.saturating_add(sum));
        let left = || pass.spaces.iter().try_fold(0, count);
        let before = left()?;
        if before == 0 {
            *pass = Pass::default();
            self.is_stuck.store(false, Relaxed);
            rewriter.head.lock().forget_empty_spaces()?;
            logging::debug!("dropped the cleared keys of {}", view.folder().path().display());
            if !view.has_cleared_spaces() {
                self.debt.store(0, Relaxed);
            }
            return Ok(None);
        }
        // A compaction may have moved records since the list was made.
        if pass.unsearched.is_empty() {
            let all = rewriter.catalog.listed().into_iter().map(|it| it.id);
            pass.unsearched = all.filter(|id| !pass.searched.contains(&id.number)).collect();
            // The first space lies in the oldest segments. Any other is more likely in the newest.
            if pass.spaces.contains(&Space::FIRST) {
                pass.unsearched.reverse();
            }
        }
        let Some(&id) = pass.unsearched.last() else {
            // What is left is damaged, or the count is.
            *pass = Pass::default();
            self.is_stuck.store(true, Relaxed);
            self.debt.store(0, Relaxed);
            return Err(view.keys().count_damage());
        };
        let stops = |deleted| deleted >= self.debt.load(Relaxed) && is_closing();
        let culled = match rewriter.catalog.find(id) {
            Some(_) => rewriter.cull(id, Some(&pass.spaces), stops, |_, _| true),
            None => Ok(0),
        };
        let deleted = before.saturating_sub(left()?);
        let is_whole = culled.is_ok() && !stops(deleted);
        let _ = self.debt.fetch_update(Relaxed, Relaxed, |debt| Some(debt.saturating_sub(deleted)));
        if is_whole {
            pass.unsearched.pop();
            pass.searched.insert(id.number);
        }
        match culled {
            // To compact what has gone makes room for the next tombstones.
            Err(error) if !(error.is_disk_full() && deleted > 0) => Err(error),
            _ => Ok(rewriter.catalog.find(id)),
        }
    }
}
