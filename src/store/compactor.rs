//! Runs compactions one at a time: when asked, and in a thread that lives only while one is due, a
//! value has yet to expire, or the records of a cleared keyspace have yet to be deleted.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::catalog::Catalog;
use super::expiry::Deadline;
use super::head::Head;
use super::manifest::Listed;
use super::policy::{MOST_SMALL, Need, Policy};
use super::purge::Purge;
use super::reserve::{Depth, Reserve};
use super::rewrite::{Compaction, Rewriter};
use super::view::View;
use crate::error::{Error, Result};
use crate::sys;

/// While there is little garbage, the thread rests this many times as long as a round took.
const REST: u32 = 10;
const LONGEST_REST: Duration = Duration::from_millis(250);
/// Between two searches for expired values the thread rests twice as many times, and at least this long.
const SHORTEST_EXPIRY_REST: Duration = Duration::from_millis(500);
/// It waits no longer than this for a deadline, as the clock may be set meanwhile.
const LONGEST_WAIT: Duration = Duration::from_secs(60);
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

#[derive(Debug, Default)]
struct Schedule {
    thread: Option<JoinHandle<()>>,
    running: bool,
    closed: bool,
    rests_until: Option<Instant>,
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

    /// The small segments. It notes when there could next be too many.
    fn small_segments(&self) -> Vec<Listed> {
        let small =
            self.policy().small(&self.catalog.compactable(self.catalog.listed()), self.active());
        let room = (MOST_SMALL + 1).saturating_sub(small.len() as u64);
        self.recount_at.store(self.catalog.added() + room, Ordering::Relaxed);
        small
    }

    #[inline]
    fn need(&self) -> Need {
        let totals = self.catalog.compactable_totals();
        let rests = totals.garbage < self.retry_above.load(Ordering::Relaxed);
        if self.garbage_share >= 1.0 || rests || self.stands_back() {
            return Need::None;
        }
        match self.policy().need(totals) {
            Need::None if self.catalog.added() >= self.recount_at.load(Ordering::Relaxed) => {
                Need::Due
            }
            need => need,
        }
    }

    /// Whether a caller is compacting. If so, that caller starts the thread afterwards.
    #[inline]
    fn stands_back(&self) -> bool {
        if !self.manual.load(Ordering::Relaxed) {
            return false;
        }
        self.stood_back.store(true, Ordering::SeqCst);
        self.manual.load(Ordering::SeqCst)
    }

    /// Comes after `count` writes, with no lock held.
    #[inline]
    pub(super) fn after_writing(self: &Arc<Self>, count: u64) {
        if self.view.has_cleared_spaces() && self.garbage_share < 1.0 && self.purge.wrote(count) {
            // The thread meets any error too, and reports it.
            let _ = self
                .drop_cleared(|| self.purge.is_behind() && !self.manual.load(Ordering::Relaxed));
        }
        if self.awaits_write.load(Ordering::Relaxed) {
            self.watch_deadlines();
        }
        match self.need() {
            Need::None => {}
            need => self.start(need),
        }
    }

    #[cold]
    fn start(self: &Arc<Self>, need: Need) {
        if !self.start_thread() {
            self.compact_if_due();
        }
        // One large batch can make more garbage than one round takes away, and the store may be
        // closed right after it.
        if need == Need::Urgent {
            while self.compact_if_due() && self.need() == Need::Urgent {}
        }
    }

    /// Comes after a value with this deadline was put, with no lock held.
    pub(super) fn expect_expiry(self: &Arc<Self>, deadline: Deadline) {
        if deadline.word() < self.awaited.load(Ordering::SeqCst) && self.garbage_share < 1.0 {
            self.start_thread();
        }
    }

    /// Sees to it that the thread waits for the first deadline, if there is any.
    #[cold]
    pub(super) fn watch_deadlines(self: &Arc<Self>) {
        let (first, is_backup) = (self.first_deadline(), self.view.folder().state().backup);
        self.awaits_write.store(first.is_some() && is_backup, Ordering::Relaxed);
        if let Some(deadline) = first.filter(|_| !is_backup) {
            self.expect_expiry(deadline);
        }
    }

    /// When there are next records to drop. For those of a cleared keyspace that is long ago.
    fn first_deadline(&self) -> Option<Deadline> {
        if self.view.has_cleared_spaces() {
            return Some(Deadline::EARLIEST);
        }
        self.catalog.first_expiry().map(|(deadline, _)| deadline)
    }

    /// A backup stays as it was made.
    fn may_drop(&self) -> bool {
        !self.view.folder().state().backup && self.view.folder().check_writable().is_ok()
    }

    /// Deletes the records of cleared keyspaces, for as long as `goes_on` says before each step.
    pub(super) fn drop_cleared(self: &Arc<Self>, goes_on: impl Fn() -> bool) -> Result<()> {
        while self.view.has_cleared_spaces() && self.may_drop() && goes_on() {
            self.making_room(|| self.purge_step(&self.rewriter.lock()))?;
        }
        Ok(())
    }

    /// A segment that this leaves mostly dead is compacted at once, so tombstones never add much.
    fn purge_step(&self, rewriter: &Rewriter) -> Result<()> {
        let culled = self.purge.step(rewriter, || self.schedule.lock().closed)?;
        let is_worth_it = |it: &Listed| {
            it.usage.dead_share() > 0.5 && it.usage.dead > self.reserve.segment_size() / 8
        };
        let Some(segment) = culled.filter(is_worth_it) else { return Ok(()) };
        match self.rewrite(rewriter, &[segment], &mut Compaction::default()) {
            // It may fit once more of it has gone.
            Err(error) if self.reserve.would_help(&error) => Ok(()),
            rewritten => rewritten,
        }
    }

    /// Deletes what has expired, a segment at a time, for as long as `goes_on` says after each.
    pub(super) fn drop_expired(&self, goes_on: impl Fn() -> bool) -> Result<()> {
        let now = Deadline::now();
        let next = || self.catalog.first_expiry().filter(|it| it.0 <= now && self.may_drop());
        // Writers may add values that have expired already, so there has to be an end.
        for _ in 0..=self.catalog.count_segments() {
            // First, as a segment has no deadline while another thread goes through it.
            let rewriter = self.rewriter.lock();
            let Some((_, segment)) = next() else { break };
            match rewriter.drop_expired(segment.id, now) {
                Err(error @ Error::Damaged(_)) => self.note_failure(&[segment], &error),
                dropped => dropped?,
            }
            drop(rewriter);
            if !goes_on() {
                break;
            }
        }
        Ok(())
    }

    /// For the thread. Returns when it may do so again.
    fn drop_in_background(self: &Arc<Self>) -> Instant {
        let is_open = || !self.schedule.lock().closed;
        let dropped = self.drop_cleared(|| {
            self.compact_if_due();
            is_open() || self.purge.has_debt()
        });
        let start = Instant::now();
        match dropped.and(self.making_room(|| self.drop_expired(is_open))) {
            Ok(()) => {
                Instant::now()
                    + (start.elapsed() * 2 * REST).clamp(SHORTEST_EXPIRY_REST, LONGEST_WAIT)
            }
            Err(error) => {
                self.note_failure(&[], &error);
                Instant::now() + LONGEST_WAIT
            }
        }
    }

    /// Gives whether the thread runs.
    fn start_thread(self: &Arc<Self>) -> bool {
        let mut schedule = self.schedule.lock();
        if !schedule.running && !schedule.closed {
            let this = self.clone();
            schedule.thread =
                sys::spawn(self.view.folder().path(), "lanetrie-compact", move || this.run()).ok();
            schedule.running = schedule.thread.is_some();
        } else if self.awaited.load(Ordering::SeqCst) != u64::MAX {
            self.wake.notify_all();
        }
        schedule.running
    }

    fn run(self: &Arc<Self>) {
        let (mut schedule, mut expires_from) = (self.schedule.lock(), Instant::now());
        let first_expiry =
            || self.first_deadline().filter(|_| self.garbage_share < 1.0 && self.may_drop());
        loop {
            if let Some(until) = schedule.rests_until.take()
                && !schedule.closed
                && self.policy().can_wait(self.catalog.compactable_totals())
            {
                self.wake.wait_until(&mut schedule, until);
            }
            let (start, is_last) = (Instant::now(), schedule.closed);
            MutexGuard::unlocked(&mut schedule, || {
                let has_rested = start >= expires_from || self.purge.has_debt() && is_last;
                if has_rested && first_expiry().is_some_and(|it| it <= Deadline::now()) {
                    expires_from = self.drop_in_background();
                }
                self.compact_if_due();
            });
            schedule.rests_until =
                Some(Instant::now() + (start.elapsed() * REST).min(LONGEST_REST));
            let owes = self.purge.has_debt() && self.view.has_cleared_spaces();
            // Under the lock, so that a writer either finds the thread running and its garbage is
            // seen here, or starts another.
            let goes_on =
                if schedule.closed { owes && !is_last } else { self.need() != Need::None };
            if goes_on {
                continue;
            }
            let Some(deadline) = first_expiry().filter(|_| !schedule.closed) else {
                schedule.running = false;
                return;
            };
            let until = expires_from.max(Instant::now() + deadline.remaining().min(LONGEST_WAIT));
            self.awaited.store(deadline.word(), Ordering::SeqCst);
            self.wake.wait_until(&mut schedule, until);
            self.awaited.store(u64::MAX, Ordering::SeqCst);
        }
    }

    /// Waits for the thread to make one last round.
    pub(super) fn stop(&self) {
        let mut schedule = self.schedule.lock();
        schedule.closed = true;
        self.wake.notify_all();
        if let Some(thread) = schedule.thread.take() {
            drop(schedule);
            let _ = thread.join();
        }
    }

    /// Makes one round, if one is still due when its turn comes. Gives whether that gained anything.
    fn compact_if_due(&self) -> bool {
        let Some(rewriter) = self.rewriter.try_lock_for(Duration::from_millis(500)) else {
            return false;
        };
        if self.need() == Need::None {
            return false;
        }
        let (policy, mut round) = (self.policy(), Vec::new());
        if self.catalog.added() >= self.recount_at.load(Ordering::Relaxed) {
            round = self.small_segments();
        }
        let merges = round.len() as u64 > MOST_SMALL;
        if !merges {
            if policy.need(self.catalog.compactable_totals()) == Need::None {
                return false;
            }
            round = policy.pick(self.catalog.compactable(self.catalog.with_garbage()));
        }
        round.truncate(policy.round(&round));
        let mut done = Compaction::default();
        let result = self
            .rewrite(&rewriter, &round, &mut done)
            .and_then(|()| rewriter.shrink_trie(FILL_AFTER_SOME));
        // Tombstones that are kept for a damaged segment's sake would be picked again and again.
        let gained = merges || done.freed_bytes > 0 || round.iter().any(|it| it.usage.dead > 0);
        let more =
            self.catalog.compactable_totals().garbage.saturating_add(policy.segment_size / 32);
        self.retry_above.store(if gained && result.is_ok() { 0 } else { more }, Ordering::Relaxed);
        if let Err(error) = &result {
            self.note_failure(&round, error);
        }
        gained && result.is_ok()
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
                // The reserve also covers what an open batch has written.
                let head = self.head.lock();
                if !head.has_open_batch() {
                    self.reserve.fit();
                }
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
}
