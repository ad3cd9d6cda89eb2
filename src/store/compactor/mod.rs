//! Runs compactions one at a time. This file has those that are asked for, or that a full disk forces.

mod automatic;
mod dropping;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::catalog::Catalog;
use super::head::Head;
use super::manifest::Listed;
use super::policy::Policy;
use super::purge::Purge;
use super::reserve::{Depth, Reserve};
use super::rewrite::{Compaction, Rewriter};
use super::view::View;
use crate::error::{Error, Result};
use automatic::Schedule;

/// The trie is shrunk if less than this share of its slots is in use: after a compaction of the
/// whole store, and after any other. A new trie has 0.69.
pub(super) const FILL_AFTER_ALL: f64 = 0.6;
pub(super) const FILL_AFTER_SOME: f64 = 0.25;

#[derive(Debug)]
pub(super) struct Compactor {
    view: Arc<View>,
    catalog: Arc<Catalog>,
    head: Arc<Head>,
    reserve: Arc<Reserve>,
    garbage_share: f64,
    /// Held throughout a compaction or an adoption.
    rewriter: Mutex<Rewriter>,
    purge: Purge,
    /// A caller is compacting or adopting, and writers must not queue up behind that.
    manual: AtomicBool,
    /// Automatic compaction stood back for such a caller, and must be given its turn.
    stood_back: AtomicBool,
    /// After an error, automatic compaction rests until there is more garbage than this.
    retry_above: AtomicU64,
    /// Small segments are counted again once the catalog has added this many segments.
    recount_at: AtomicU64,
    /// The deadline that the thread waits for, or else the highest word.
    awaited: AtomicU64,
    /// The store is a backup with records to drop, which are dropped once it has been written to.
    awaits_write: AtomicBool,
    schedule: Mutex<Schedule>,
    wake: Condvar,
    error: Mutex<Option<String>>,
}

/// The right to compact, taken by a caller.
pub(super) struct Manual<'a> {
    compactor: &'a Arc<Compactor>,
    pub(super) rewriter: MutexGuard<'a, Rewriter>,
}

impl Manual<'_> {
    pub(super) fn segment_size(&self) -> u64 {
        self.compactor.policy().segment_size
    }

    /// How many of `segments` one rewrite takes.
    pub(super) fn round(&self, segments: &[Listed]) -> usize {
        self.compactor.policy().round(segments)
    }

    /// Takes a step in deleting the records of cleared keyspaces.
    pub(super) fn purge(&self) -> Result<()> {
        self.compactor.purge_step(&self.rewriter)
    }

    pub(super) fn rewrite(&self, round: &[Listed]) -> Result<()> {
        self.compactor.rewrite(&self.rewriter, round, &mut Compaction::default())
    }
}

impl Drop for Manual<'_> {
    fn drop(&mut self) {
        self.compactor.manual.store(false, Ordering::SeqCst);
        if self.compactor.stood_back.swap(false, Ordering::SeqCst) {
            self.compactor.start_thread();
        }
    }
}

impl Compactor {
    pub(super) fn new(
        view: &Arc<View>,
        catalog: &Arc<Catalog>,
        head: &Arc<Head>,
        reserve: &Arc<Reserve>,
        rewriter: Rewriter,
        garbage_share: f64,
    ) -> Self {
        let compactor = Self {
            view: view.clone(),
            catalog: catalog.clone(),
            head: head.clone(),
            reserve: reserve.clone(),
            garbage_share,
            rewriter: rewriter.into(),
            purge: Purge::new(),
            manual: false.into(),
            stood_back: false.into(),
            retry_above: 0.into(),
            recount_at: 0.into(),
            awaited: u64::MAX.into(),
            awaits_write: false.into(),
            schedule: Mutex::default(),
            wake: Condvar::new(),
            error: Mutex::default(),
        };
        compactor.small_segments();
        compactor
    }

    fn policy(&self) -> Policy {
        let (largest_segment, segment_size) =
            (self.reserve.largest_segment(), self.reserve.segment_size());
        Policy { garbage_share: self.garbage_share, largest_segment, segment_size }
    }

    /// The last error of an automatic compaction.
    pub(super) fn error(&self) -> Option<String> {
        self.error.lock().clone()
    }

    fn active(&self) -> Option<u32> {
        self.head.lock().active().map(|(id, _)| id.number)
    }

    pub(super) fn note_failure(&self, round: &[Listed], error: &Error) {
        if let Error::Damaged(damage) = error {
            // If the damage is in none of them, it is in something that they all need.
            let is_hit = |it: &Listed| self.view.folder().path_of(it.id.name()) == damage.path;
            let all = !round.iter().any(is_hit);
            for listed in round.iter().filter(|it| all || is_hit(it)) {
                self.catalog.set_aside(listed.id.number);
            }
        }
        logging::warn!("cannot compact {}: {error}", self.view.folder().path().display());
        *self.error.lock() = Some(error.to_string());
    }

    /// Keeps compactions from beginning, unless the one that is under way takes longer than `wait`.
    pub(super) fn try_hold(&self, wait: Duration) -> Option<impl Sized + use<'_>> {
        self.rewriter.try_lock_for(wait)
    }

    pub(super) fn take_over(self: &Arc<Self>) -> Manual<'_> {
        let rewriter = self.rewriter.lock();
        self.manual.store(true, Ordering::SeqCst);
        Manual { compactor: self, rewriter }
    }

    /// Runs `delete` again and again while the disk is full and more room can be made: from the
    /// reserve's share for tombstones, then by compacting, then from what else the reserve has.
    pub(super) fn making_room<T>(
        self: &Arc<Self>,
        mut delete: impl FnMut() -> Result<T>,
    ) -> Result<T> {
        self.reserve.guard_from_delete();
        let mut may_compact = true;
        loop {
            let error = match delete() {
                Err(error) if self.reserve.would_help(&error) => error,
                result => return result,
            };
            if self.reserve.spend(Depth::Tombstones)? {
                continue;
            }
            if may_compact {
                let before = self.catalog.totals().bytes();
                self.compact_what_can_be();
                may_compact = self.catalog.totals().bytes() < before;
            } else if !self.reserve.spend(Depth::Compaction)? {
                return Err(error);
            }
        }
    }

    /// For a full disk: compacts all that it can, past segments with damage too. The trie comes
    /// first, as that takes no room, and a batch of deletes may have made it grow.
    fn compact_what_can_be(self: &Arc<Self>) {
        let _ = self.take_over().rewriter.shrink_trie(1.0);
        while let Err(Error::Damaged(damage)) = self.compact_some(|it| {
            self.policy().pick_all(self.catalog.compactable(it.listed()), self.active())
        }) {
            let is_hit = |it: &Listed| self.view.folder().path_of(it.id.name()) == damage.path;
            let Some(hit) =
                self.catalog.compactable(self.catalog.listed()).into_iter().find(is_hit)
            else {
                return;
            };
            self.catalog.set_aside(hit.id.number);
        }
    }

    /// Compacts all that has garbage, or the worst of it with up to `budget` live bytes.
    pub(super) fn compact(self: &Arc<Self>, budget: Option<u64>) -> Result<Compaction> {
        let done = self.compact_some(|catalog| match budget {
            Some(budget) => self.policy().pick_within(catalog.with_garbage(), budget),
            None => self.policy().pick_all(catalog.listed(), self.active()),
        })?;
        self.take_over().rewriter.shrink_trie(if budget.is_none() {
            FILL_AFTER_ALL
        } else {
            FILL_AFTER_SOME
        })?;
        Ok(done)
    }

    fn compact_some(
        self: &Arc<Self>,
        pick: impl Fn(&Catalog) -> Vec<Listed>,
    ) -> Result<Compaction> {
        self.view.folder().check_writable()?;
        let (manual, mut done) = (self.take_over(), Compaction::default());
        loop {
            let freed = done.freed_bytes;
            match self.compact_once(&manual.rewriter, &pick(&self.catalog), &mut done) {
                // What did not fit may do so now.
                Err(error) if error.is_disk_full() && done.freed_bytes > freed => {}
                result => break result?,
            }
        }
        if done.segments > 0 {
            self.retry_above.store(0, Ordering::Relaxed);
            self.reserve.refill();
        }
        Ok(done)
    }

    /// Passes over segments for which the disk has no room, and fails only at the end.
    fn compact_once(
        &self,
        rewriter: &Rewriter,
        picked: &[Listed],
        done: &mut Compaction,
    ) -> Result<()> {
        let policy = self.policy();
        let (mut result, mut rest) = (Ok(()), picked);
        while let Some(round) = rest.split_off(..policy.round(rest)).filter(|it| !it.is_empty()) {
            match self.rewrite(rewriter, round, done) {
                Err(error) if error.is_disk_full() => result = Err(error),
                other => other?,
            }
        }
        result
    }

    /// Compacts `round` into one segment, or on a full disk, each that there is room for by itself.
    fn rewrite(&self, rewriter: &Rewriter, round: &[Listed], done: &mut Compaction) -> Result<()> {
        match rewriter.rewrite(round, done) {
            Err(error) if self.reserve.would_help(&error) => {}
            Err(error) => return Err(error),
            Ok(()) => {
                self.fit_reserve();
                return Ok(());
            }
        }
        self.reserve.lend(|| {
            let mut result = Ok(());
            for segment in round.chunks(1) {
                result = result.and(rewriter.rewrite(segment, done));
            }
            result
        })
    }

    fn fit_reserve(&self) {
        if self.reserve.is_oversized() {
            // The reserve also covers what an open batch has written.
            let head = self.head.lock();
            if !head.has_open_batch() {
                self.reserve.refill();
            }
        }
    }
}
