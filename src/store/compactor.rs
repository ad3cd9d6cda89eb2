//! Runs compactions one at a time: when asked, and in a thread that lives only while one is due.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread::JoinHandle;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};

use super::catalog::Catalog;
use super::head::Head;
use super::manifest::Listed;
use super::policy::{MOST_SMALL, Need, Policy};
use super::reserve::Reserve;
use super::rewrite::{Compaction, Rewriter};
use crate::error::{Error, Result};
use crate::folder::Folder;
use crate::sys;

#[derive(Debug)]
pub(super) struct Compactor {
    folder: Arc<Folder>,
    catalog: Arc<Catalog>,
    head: Arc<Head>,
    reserve: Arc<Reserve>,
    garbage_share: f64,
    /// Held throughout a compaction or an adoption.
    rewriter: Mutex<Rewriter>,
    /// A caller is compacting or adopting, and writers must not queue up behind that.
    manual: AtomicBool,
    /// After an error, automatic compaction rests until there is more garbage than this.
    retry_above: AtomicU64,
    /// Small segments are counted again once the catalog has added this many segments.
    recount_at: AtomicU64,
    thread: Mutex<Option<JoinHandle<()>>>,
    /// Changed under `thread`'s lock.
    running: AtomicBool,
    closing: AtomicBool,
    error: Mutex<Option<String>>,
}

/// The right to compact, taken by a caller.
pub(super) struct Manual<'a> {
    compactor: &'a Compactor,
    pub(super) rewriter: MutexGuard<'a, Rewriter>,
}

impl Drop for Manual<'_> {
    fn drop(&mut self) {
        self.compactor.manual.store(false, Ordering::Relaxed);
    }
}

impl Compactor {
    pub(super) fn new(
        folder: &Arc<Folder>,
        catalog: &Arc<Catalog>,
        head: &Arc<Head>,
        reserve: &Arc<Reserve>,
        rewriter: Rewriter,
        garbage_share: f64,
    ) -> Self {
        let compactor = Self {
            folder: folder.clone(),
            catalog: catalog.clone(),
            head: head.clone(),
            reserve: reserve.clone(),
            garbage_share,
            rewriter: rewriter.into(),
            manual: false.into(),
            retry_above: 0.into(),
            recount_at: 0.into(),
            thread: Mutex::default(),
            running: false.into(),
            closing: false.into(),
            error: Mutex::default(),
        };
        compactor.small_segments(&catalog.compactable());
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

    /// The small ones among `segments`. It notes when there could next be too many.
    fn small_segments(&self, segments: &[Listed]) -> Vec<Listed> {
        let small = self.policy().small(segments, self.active());
        let room = (MOST_SMALL + 1).saturating_sub(small.len() as u64);
        self.recount_at.store(self.catalog.added() + room, Ordering::Relaxed);
        small
    }

    #[inline]
    fn need(&self) -> Need {
        let totals = self.catalog.compactable_totals();
        let rests = totals.garbage < self.retry_above.load(Ordering::Relaxed);
        if self.garbage_share >= 1.0 || rests || self.manual.load(Ordering::Relaxed) {
            return Need::None;
        }
        match self.policy().need(totals) {
            Need::None if self.catalog.added() >= self.recount_at.load(Ordering::Relaxed) => {
                Need::Due
            }
            need => need,
        }
    }

    /// Comes after writes, with no lock held.
    #[inline]
    pub(super) fn after_writing(self: &Arc<Self>) {
        match self.need() {
            Need::None => {}
            need => self.start(need),
        }
    }

    #[cold]
    fn start(self: &Arc<Self>, need: Need) {
        let mut thread = self.thread.lock();
        if !self.running.load(Ordering::Relaxed) {
            let this = self.clone();
            *thread = sys::spawn(self.folder.path(), "lanetrie-compact", move || this.run()).ok();
            self.running.store(thread.is_some(), Ordering::Relaxed);
        }
        let is_alone = thread.is_none();
        drop(thread);
        if is_alone || need == Need::Urgent {
            self.compact_if_due();
        }
    }

    fn run(&self) {
        loop {
            self.compact_if_due();
            // Under the lock, so that a writer either finds the thread running and its garbage is
            // seen here, or starts another.
            let _thread = self.thread.lock();
            if self.closing.load(Ordering::Relaxed) || self.need() == Need::None {
                return self.running.store(false, Ordering::Relaxed);
            }
        }
    }

    /// Waits for the thread to end its round.
    pub(super) fn stop(&self) {
        self.closing.store(true, Ordering::Relaxed);
        let thread = self.thread.lock().take();
        if let Some(thread) = thread {
            let _ = thread.join();
        }
    }

    /// Makes one round, if one is still due when its turn comes.
    fn compact_if_due(&self) {
        let Some(rewriter) = self.rewriter.try_lock_for(Duration::from_millis(500)) else { return };
        if self.need() == Need::None {
            return;
        }
        let (policy, segments) = (self.policy(), self.catalog.compactable());
        let mut round = self.small_segments(&segments);
        if round.len() as u64 <= MOST_SMALL {
            if policy.need(self.catalog.compactable_totals()) == Need::None {
                return;
            }
            round = policy.pick(segments);
        }
        round.truncate(policy.round(&round));
        match self.rewrite(&rewriter, &round, &mut Compaction::default()) {
            Ok(()) => self.retry_above.store(0, Ordering::Relaxed),
            Err(error) => self.note_failure(&round, &error),
        }
    }

    fn note_failure(&self, round: &[Listed], error: &Error) {
        if let Error::Damaged(damage) = error {
            // If the damage is in none of them, it is in something that they all need.
            let is_hit = |it: &Listed| self.folder.path_of(it.id.name()) == damage.path;
            let all = !round.iter().any(is_hit);
            for listed in round.iter().filter(|it| all || is_hit(it)) {
                self.catalog.set_aside(listed.id.number);
            }
        }
        let garbage = self.catalog.compactable_totals().garbage;
        self.retry_above
            .store(garbage.saturating_add(self.policy().segment_size / 32), Ordering::Relaxed);
        *self.error.lock() = Some(error.to_string());
    }

    pub(super) fn take_over(&self) -> Manual<'_> {
        let rewriter = self.rewriter.lock();
        self.manual.store(true, Ordering::Relaxed);
        Manual { compactor: self, rewriter }
    }

    /// Compacts all that has garbage, or the worst of it with up to `budget` live bytes.
    pub(super) fn compact(&self, budget: Option<u64>) -> Result<Compaction> {
        self.folder.check_writable()?;
        let (manual, mut done) = (self.take_over(), Compaction::default());
        loop {
            let freed = done.freed_bytes;
            match self.compact_once(&manual.rewriter, budget, &mut done) {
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
        budget: Option<u64>,
        done: &mut Compaction,
    ) -> Result<()> {
        let policy = self.policy();
        let picked = match budget {
            Some(budget) => policy.pick_within(self.catalog.listed(), budget),
            None => policy.pick_all(self.catalog.listed(), self.active()),
        };
        let (mut result, mut rest) = (Ok(()), &picked[..]);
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
            result => return result,
        }
        self.reserve.lend(|| {
            let mut result = Ok(());
            for segment in round.chunks(1) {
                result = result.and(rewriter.rewrite(segment, done));
            }
            result
        })
    }
}
