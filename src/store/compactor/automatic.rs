//! When the store compacts by itself. Its thread lives only while a compaction is due, a value has
//! yet to expire, or the records of a cleared keyspace have yet to be deleted.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use parking_lot::MutexGuard;

use super::{Compactor, FILL_AFTER_SOME};
use crate::store::expiry::Deadline;
use crate::store::manifest::Listed;
use crate::store::policy::{MOST_SMALL, Need};
use crate::store::rewrite::Compaction;
use crate::sys;

/// While there is little garbage, the thread rests this many times as long as a round took.
const REST: u32 = 10;
const LONGEST_REST: Duration = Duration::from_millis(250);
/// Between two searches for expired values the thread rests twice as many times, and at least this long.
const SHORTEST_EXPIRY_REST: Duration = Duration::from_millis(500);
/// It waits no longer than this for a deadline, as the clock may be set meanwhile.
const LONGEST_WAIT: Duration = Duration::from_secs(60);

#[derive(Debug, Default)]
pub(super) struct Schedule {
    thread: Option<JoinHandle<()>>,
    running: bool,
    closed: bool,
    rests_until: Option<Instant>,
}

impl Compactor {
    /// The small segments. It notes when there could next be too many.
    pub(super) fn small_segments(&self) -> Vec<Listed> {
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
    pub(in crate::store) fn after_writing(self: &Arc<Self>, count: u64) {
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
    pub(in crate::store) fn expect_expiry(self: &Arc<Self>, deadline: Deadline) {
        if deadline.word() < self.awaited.load(Ordering::SeqCst) && self.garbage_share < 1.0 {
            self.start_thread();
        }
    }

    /// Sees to it that the thread waits for the first deadline, if there is any.
    #[cold]
    pub(in crate::store) fn watch_deadlines(self: &Arc<Self>) {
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

    /// For the thread. Returns when it may do so again.
    fn drop_in_background(self: &Arc<Self>) -> Instant {
        let is_open = || !self.is_closed();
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
    pub(super) fn start_thread(self: &Arc<Self>) -> bool {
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

    pub(super) fn is_closed(&self) -> bool {
        self.schedule.lock().closed
    }

    /// Waits for the thread to make one last round.
    pub(in crate::store) fn stop(&self) {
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
}
