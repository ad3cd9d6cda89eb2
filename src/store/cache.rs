//! Keeping a store within a size, by the CLOCK rule.
//!
//! A hand goes through the segments from the oldest on. It deletes the records that were not read
//! since it last came by, and the others go to the end of the queue. A writer makes room for itself
//! before it writes, so no pace of writes can outrun it.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

use super::catalog::Catalog;
use super::compactor::{Compactor, FILL_AFTER_ALL, FILL_AFTER_SOME, Manual};
use super::files::Files;
use super::manifest::Listed;
use super::view::View;
use crate::error::{Error, Result};
use crate::folder::Role;
use crate::report::Report;
use crate::sys::CAN_RELEASE;

/// A segment with more garbage than this is compacted before anything is evicted.
const MUCH_GARBAGE: f64 = 0.25;
/// One that has less than this after an eviction is not worth copying.
const LITTLE_GARBAGE: f64 = 0.1;
/// What a record takes in the trie and in its key table.
const INDEX_BYTES: u64 = 48;
/// The files of an empty store, and what they reserve ahead.
const FIXED_BYTES: u64 = 192 << 10;

#[derive(Debug)]
pub(super) struct Cache {
    limit: u64,
    view: Arc<View>,
    catalog: Arc<Catalog>,
    files: Arc<Files>,
    compactor: Arc<Compactor>,
    /// The bytes that may still be written before the store is measured again.
    credit: AtomicU64,
    queue: Mutex<Queue>,
}

/// Segments queue by their numbers, but for those that the hand has passed without replacing them.
#[derive(Debug, Default)]
struct Queue {
    /// Each of those comes after the segment that was the newest then.
    passed: HashMap<u32, (u64, u64)>,
    passes: u64,
}

impl Queue {
    fn sort(&mut self, segments: &mut [Listed]) {
        let mut passed = std::mem::take(&mut self.passed);
        self.passed.extend(segments.iter().filter_map(|it| passed.remove_entry(&it.id.number)));
        let turn = |number: u32| self.passed.get(&number).copied().unwrap_or((number.into(), 0));
        segments.sort_by_cached_key(|it| turn(it.id.number));
    }

    fn pass(&mut self, number: u32, newest: u64) {
        self.passes += 1;
        self.passed.insert(number, (newest, self.passes));
    }
}

impl Cache {
    pub(super) fn new(
        limit: u64,
        view: &Arc<View>,
        catalog: &Arc<Catalog>,
        files: &Arc<Files>,
        compactor: &Arc<Compactor>,
    ) -> Self {
        let (view, catalog, files, compactor) =
            (view.clone(), catalog.clone(), files.clone(), compactor.clone());
        Self { limit, view, catalog, files, compactor, credit: 0.into(), queue: Mutex::default() }
    }

    /// The most that one write may bring.
    pub(super) fn largest_write(&self) -> u64 {
        self.limit.min(self.limit.saturating_add(self.limit / 16) - FIXED_BYTES)
    }

    /// Comes before `bytes` are written, which have been claimed. The caller holds no lock.
    #[inline]
    pub(super) fn make_room(&self, bytes: u64) -> Result<()> {
        if self.spend(bytes) { Ok(()) } else { self.evict_for(bytes) }
    }

    #[inline]
    fn spend(&self, bytes: u64) -> bool {
        let spend = |credit: u64| credit.checked_sub(bytes).filter(|left| *left > 0);
        self.credit.fetch_update(Ordering::AcqRel, Ordering::Acquire, spend).is_ok()
    }

    /// The folder's size once the writes under way are there, without what a snapshot or a backup keeps.
    fn size(&self) -> Result<u64> {
        // First, so that a write that ends meanwhile is counted twice rather than not at all.
        let (mut size, dir) = (self.files.claimed(), self.view.folder().dir());
        let mut trie = 0;
        for name in self.files.in_use()? {
            let bytes = dir.allocated(&name.to_string())?;
            match name.role {
                Role::Lane | Role::YoungA | Role::YoungB => trie += bytes,
                _ => size += bytes,
            }
        }
        if !CAN_RELEASE {
            // No eviction would free what a larger trie has left. A last lane may be half unused.
            trie = trie.min(2 * self.view.keys().used_bytes() + FIXED_BYTES);
        }
        Ok(size + trie)
    }

    #[cold]
    fn evict_for(&self, bytes: u64) -> Result<()> {
        let queue = &mut *self.queue.lock();
        if self.spend(bytes) {
            return Ok(());
        }
        self.view.folder().check_writable()?;
        self.credit.store(0, Ordering::Release);
        let (least_credit, mut size) = (self.limit / 256, self.size()?);
        let manifest = self.catalog.manifest();
        if let Some(marks) = self.view.read_marks() {
            marks.retain(|number| {
                manifest.has(number.into()) || u64::from(number) > manifest.summary.next_file * 2
            });
        }
        let (mut least_size, mut fruitless, mut purges) = (size, 0, 0);
        while let Some(excess) = size.checked_sub(self.limit - least_credit) {
            // Readers may set marks as fast as the hand clears them, and damage may be in the way.
            let (lap, before) = (self.catalog.count_segments(), self.catalog.totals().bytes());
            let was_purging = self.view.has_cleared_spaces() && purges < 2 * lap;
            purges += usize::from(was_purging);
            if fruitless > 3 * lap || !self.advance(queue, excess, fruitless < 2 * lap)? {
                break;
            }
            // To measure looks at every file, which in a very large cache is not worth it each time.
            let freed = before.saturating_sub(self.catalog.totals().bytes());
            size = if (1..least_credit.min(excess)).contains(&freed) {
                size - freed
            } else {
                self.size()?
            };
            fruitless = if size < least_size { 0 } else { fruitless + usize::from(!was_purging) };
            least_size = least_size.min(size);
        }
        let credit = self.limit.saturating_sub(size).clamp(least_credit, self.limit / 64);
        self.credit.store(credit, Ordering::Release);
        Ok(())
    }

    /// Takes one step towards freeing `excess` bytes, unless nothing is left that could go.
    fn advance(&self, queue: &mut Queue, excess: u64, spares_read: bool) -> Result<bool> {
        let manual = self.compactor.take_over();
        // Damage in its way is for the compactor's thread to report.
        if self.view.has_cleared_spaces() && Report::default().note(manual.purge())?.is_some() {
            return Ok(true);
        }
        let mut segments = self.catalog.compactable(self.catalog.listed());
        queue.sort(&mut segments);
        if let Some(oldest) = segments.first() {
            // What it has reserved ahead may be all that is too much.
            let mut head = manual.rewriter.head.lock();
            if head.active().is_some_and(|(active, _)| active == oldest.id) {
                return head.seal().map(|()| true);
            }
        }
        let has_much_garbage = |it: &&Listed| {
            it.usage.dead_share() > MUCH_GARBAGE && it.usage.dead > manual.segment_size() / 8
        };
        let (round, outcome) = match segments.iter().find(has_much_garbage) {
            Some(wasteful) => {
                let round = std::slice::from_ref(wasteful);
                (round, manual.rewrite(round))
            }
            None => {
                let round = &segments[..manual.round(&segments)];
                (round, self.evict(&manual, queue, round, excess, spares_read))
            }
        };
        match outcome {
            Err(error @ Error::Damaged(_)) => self.compactor.note_failure(round, &error),
            outcome => outcome?,
        }
        // A store that is cut down has a trie that was made for more keys.
        let fill = if excess > self.limit / 8 { FILL_AFTER_ALL } else { FILL_AFTER_SOME };
        manual.rewriter.shrink_trie(fill)?;
        Ok(!round.is_empty())
    }

    fn evict(
        &self,
        manual: &Manual,
        queue: &mut Queue,
        round: &[Listed],
        excess: u64,
        spares_read: bool,
    ) -> Result<()> {
        let mut evicted = 0;
        for Listed { id, usage, .. } in round {
            // A segment from before the store was a cache may be most of it, and goes piece by piece.
            let mut quota = excess.saturating_add(2 * manual.segment_size()).max(usage.bytes / 4);
            let read =
                self.view.read_marks().and_then(|it| it.take(id.number)).filter(|_| spares_read);
            evicted += manual.rewriter.cull(
                *id,
                None,
                |_| false,
                |at, row| {
                    let goes = quota > 0 && !read.as_ref().is_some_and(|marks| marks.has(at));
                    if goes {
                        quota = quota.saturating_sub(row.weight() + INDEX_BYTES);
                    }
                    goes
                },
            )?;
        }
        logging::debug!("evicted {evicted} keys from {}", self.view.folder().path().display());
        match round {
            [] => Ok(()),
            [only]
                if spares_read
                    && self.catalog.usage(only.id.number).dead_share() < LITTLE_GARBAGE =>
            {
                queue.pass(only.id.number, self.catalog.highest_number());
                Ok(())
            }
            _ => manual.rewrite(round),
        }
    }
}
