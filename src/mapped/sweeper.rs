//! Runs the rounds that are due, in a thread that lives only while there is work or a load to watch.

use std::sync::Weak;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use parking_lot::MutexGuard;

use super::pass::read_in_order;
use super::policy::{Policy, WINDOW, pause};
use super::round::{Consent, Next, Outcome};
use super::schedule::{Owner, State};
use super::trie::MappedTrie;
use crate::error::{Error, Result};
use crate::folder::Folder;
use crate::generations::Side;
use crate::sys;
use crate::trie::Geometry;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Task {
    Round(Next, Consent),
    /// Build a filter of so many bytes.
    Filter(u64),
    /// Notice when direct writes slow down.
    Watch,
}

fn log_failure(folder: &Folder, error: &Error) {
    logging::warn!("cannot sweep {}: {error}", folder.path().display());
}

impl MappedTrie {
    /// Lets the trie be swept from now on. It comes after any recovery.
    pub(crate) fn start_sweeping(&self, owner: Option<Weak<dyn Owner>>) {
        self.schedule.owner.get_or_init(|| owner);
        // The next write chooses anew where writes go.
        self.in_use.store(false, Relaxed);
    }

    /// Comes after `count` writes. It may make the writer wait a little.
    #[inline(always)]
    pub(super) fn wrote(&self, count: u32) {
        if self.schedule.count(count) {
            self.keep_pace();
        }
    }

    #[cold]
    fn keep_pace(&self) {
        let Some(folder) = &self.folder else { return self.schedule.tick.store(1 << 20, Relaxed) };
        let policy = self.policy(folder);
        self.schedule.tick.store(policy.tick(), Relaxed);
        self.schedule.has_generations.store(policy.has_generations(), Relaxed);
        let is_staged = self.generations.lineup().active().is_some();
        self.schedule.is_short_of_disk.store(is_staged && policy.is_short_of_disk(), Relaxed);
        let Some(progress) = self.schedule.progress().filter(|_| is_staged) else {
            return self.look_with(folder, policy);
        };
        let pause = pause(self.schedule.young_writes.load(Relaxed), policy.young_limit(), progress);
        if !pause.is_zero() {
            std::thread::sleep(pause);
        }
    }

    /// Sees to it that what is due gets done.
    pub(super) fn look(&self, folder: &Folder) {
        self.look_with(folder, self.policy(folder));
    }

    fn look_with(&self, folder: &Folder, policy: Policy) {
        let mut state = self.schedule.state.lock();
        let Some(task) = self.due(folder, policy, &mut state) else { return };
        if state.is_running {
            if task != Task::Watch {
                self.schedule.changed.notify_all();
            }
            return;
        }
        // It has only to return. Until then it keeps the folder locked.
        if let Some(thread) = state.thread.take() {
            let _ = thread.join();
        }
        if let Some(this) = self.this.upgrade() {
            state.thread = sys::spawn(folder.path(), "lanetrie-sweep", move || this.run()).ok();
            state.is_running = state.thread.is_some();
        }
        self.schedule.lacks_thread.store(!state.is_running && task != Task::Watch, Relaxed);
    }

    fn due(&self, folder: &Folder, policy: Policy, state: &mut State) -> Option<Task> {
        let (writes, lineup) = (self.schedule.writes.load(Relaxed), self.generations.lineup());
        if self.schedule.owner.get().is_none()
            || self.old().era().is_rebuilding()
            || state.is_closed
            || writes < state.retry_at
        {
            return None;
        }
        if !policy.has_generations() && !lineup.has_young() {
            state.window = None;
            return None;
        }
        let (since, before) = *state.window.get_or_insert((Instant::now(), writes));
        let is_fast = policy.is_fast(writes - before, since.elapsed());
        // A load with many flushes is not worth writing the whole trie again and again for.
        let is_load = policy.fits() && is_fast && !state.journal_is_long;
        let next = if is_load || !policy.has_generations() { Next::Direct } else { Next::Young };
        if lineup.frozen().is_some() {
            return Some(Task::Round(next, Consent::NotAsked));
        }

        if lineup.active().is_none() {
            let has_slowed = !is_fast && since.elapsed() >= WINDOW;
            if is_fast && since.elapsed() >= WINDOW {
                state.window = Some((Instant::now(), writes));
            }
            return Some(if !policy.fits() {
                Task::Round(Next::Young, Consent::Wanted)
            } else if has_slowed || state.journal_is_long || self.old().is_overdue() {
                Task::Round(next, Consent::Required)
            } else {
                Task::Watch
            });
        }
        let (young_writes, limit) =
            (self.schedule.young_writes.load(Relaxed), policy.young_limit());
        if let Some(bytes) = self.wanted_filter(policy, writes).filter(|_| !state.filter_has_failed)
        {
            Some(Task::Filter(bytes))
        } else if young_writes >= limit + limit / 4 || !policy.has_generations() {
            Some(Task::Round(next, Consent::Wanted))
        } else if young_writes >= limit {
            Some(Task::Round(next, Consent::Required))
        } else {
            folder.state().settled.is_none().then_some(Task::Round(Next::Young, Consent::Required))
        }
    }

    fn run(&self) {
        let Some(folder) = &self.folder else { return };
        let mut state = self.schedule.state.lock();
        // Under the lock, so that a writer either finds the thread running and its writes are seen
        // here, or starts another.
        while let Some(task) = self.due(folder, self.policy(folder), &mut state) {
            if task == Task::Watch {
                self.schedule.changed.wait_for(&mut state, WINDOW / 2);
            } else {
                MutexGuard::unlocked(&mut state, || self.work(folder, &mut self.rounds.lock()));
            }
        }
        state.is_running = false;
    }

    /// Does what is due now. A failure loses nothing: the frozen trie stays, and a failed sync reaches
    /// the caller with the next write.
    fn work(&self, folder: &Folder, ready: &mut Option<Side>) {
        let task = self.due(folder, self.policy(folder), &mut self.schedule.state.lock());
        let outcome = match task {
            Some(Task::Round(next, consent)) => self.round(folder, ready, next, consent),
            Some(Task::Filter(bytes)) => self.build_filter(bytes).map(|()| Outcome::Done),
            Some(Task::Watch) | None => return,
        };
        self.schedule.state.lock().filter_has_failed =
            matches!((task, &outcome), (Some(Task::Filter(_)), Err(_)));
        if let Err(error) = &outcome {
            log_failure(folder, error);
        }
        if matches!(outcome, Ok(Outcome::NoCheckpoint) | Err(_)) {
            let retry_at =
                self.schedule.writes.load(Relaxed) + self.policy(folder).young_limit() / 2;
            self.schedule.state.lock().retry_at = retry_at;
        }
    }

    /// For a recovery that is about to have made so many `writes`: builds a filter if that pays.
    pub(crate) fn expect_writes(&self, folder: &Folder, writes: u64) -> Result<()> {
        self.wanted_filter(self.policy(folder), writes)
            .map_or(Ok(()), |bytes| self.build_filter(bytes))
    }

    fn wanted_filter(&self, policy: Policy, writes: u64) -> Option<u64> {
        policy
            .filter_bytes(writes)
            .filter(|_| !policy.is_in_memory && self.generations.lacks_good_filter())
    }

    fn build_filter(&self, bytes: u64) -> Result<()> {
        let mut leaves = self.old().leaves()?;
        leaves.sort_unstable();
        let mut filter = self.generations.new_filter(bytes);
        read_in_order(self.old().pages(), &leaves, &mut |stretch| {
            if self.schedule.state.lock().is_closed {
                return Ok(());
            }
            stretch.iter().try_for_each(|(_, span)| filter.add_leaf(*span))
        })?;
        if !self.schedule.state.lock().is_closed {
            filter.install();
        }
        Ok(())
    }

    /// Comes now and then between writes, with no lock held. If no thread was to be had, the caller
    /// does the thread's work.
    #[inline(always)]
    pub(crate) fn help_out(&self) {
        if self.schedule.lacks_thread.load(Relaxed) {
            self.work_without_thread();
        }
    }

    #[cold]
    fn work_without_thread(&self) {
        if let (Some(folder), Some(mut ready)) = (&self.folder, self.rounds.try_lock()) {
            self.schedule.lacks_thread.store(false, Relaxed);
            self.work(folder, &mut ready);
        }
    }

    /// Whether the caller is to call [`Self::sync_all`], because that would free enough retired
    /// pages. It is one load, unless that is so.
    #[inline(always)]
    pub(crate) fn needs_sync(&self) -> bool {
        self.old().is_overdue() && self.is_left_to_owner()
    }

    /// The same if it would also free a journal of `bytes`.
    pub(crate) fn needs_sync_with_journal(&self, bytes: u64) -> bool {
        let pays = self.old().usage().is_overdue(bytes);
        if !pays || self.is_left_to_owner() {
            return pays;
        }
        self.schedule.state.lock().journal_is_long = true;
        if let Some(folder) = &self.folder {
            self.look(folder);
        }
        false
    }

    /// A small trie is synced at once. A large one is left to the sweeper, so that no write waits.
    fn is_left_to_owner(&self) -> bool {
        !self.schedule.has_generations.load(Relaxed) && !self.generations.lineup().has_young()
    }

    /// Comes first in a close, when no more writes will come. Ends the sweep that is under way, makes
    /// one that is due, and leaves a large trie with a checkpoint if it can.
    pub(crate) fn finish_sweeping(&self) {
        let mut state = self.schedule.state.lock();
        state.is_closed = true;
        self.schedule.changed.notify_all();
        let thread = state.thread.take();
        drop(state);
        if let Some(thread) = thread {
            let _ = thread.join();
        }
        self.schedule.count_the_rest();
        let is_written = |it: &&Folder| it.is_writing() && it.check_writable().is_ok();
        let Some(folder) = self.folder.as_deref().filter(is_written) else { return };
        let ready = &mut *self.rounds.lock();
        self.discard_spare(ready);
        // A round may only finish an earlier one. If one fails, the close saves the tries as they are.
        for _ in 0..2 {
            let (policy, lineup) = (self.policy(folder), self.generations.lineup());
            // After a long session the next recovery should not have to go through its last writes.
            let writes = self.schedule.young_writes.load(Relaxed);
            let is_long = self.schedule.writes.load(Relaxed) >= 2 * policy.young_limit();
            let is_due = lineup.frozen().is_some()
                || lineup.has_young()
                    && writes >= policy.young_limit() / if is_long { 16 } else { 1 }
                || folder.state().settled.is_none() && policy.has_generations();
            let round = |()| self.round(folder, ready, Next::Close, Consent::Required);
            if !is_due {
                return;
            }
            if let Err(error) = self.begin_write().and_then(round) {
                return log_failure(folder, &error);
            }
        }
    }

    /// A round that finds the owner busy leaves a young trie `ready` for the next, which may never come.
    fn discard_spare(&self, ready: &mut Option<Side>) {
        if let Some(side) = ready.take() {
            self.generations.young(side).discard();
        }
    }

    /// Gives back the pages that removals have emptied, if less than `fill` of the old trie's slots
    /// would be in use. The guard from `lock` keeps writers out, except while it is in `pause`.
    pub(crate) fn shrink<L>(
        &self,
        folder: &Folder,
        fill: f64,
        lock: impl FnOnce() -> L,
        pause: impl Fn(&mut L),
    ) -> Result<()> {
        let slots = self.old().usage().spanned.saturating_sub(16) * self.sizes().slots() as u64;
        if self.len() as f64 >= slots as f64 * fill {
            return Ok(());
        }
        self.begin_write()?;
        let mut ready = self.rounds.lock();
        while self.generations.lineup().has_young() {
            self.round(folder, &mut ready, Next::Direct, Consent::NotAsked)?;
        }
        self.discard_spare(&mut ready);
        self.forget_checkpoint(folder)?;
        let mut guard = lock();
        self.old().shrink(|| pause(&mut guard))?;
        self.old().pages().release(self.old().forget_reserved());
        drop((guard, ready));
        self.look(folder);
        Ok(())
    }
}
