//! One round of the sweeper: freeze the young trie, sweep it, and make a checkpoint.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use super::pass::{self, STRETCH, WriteBehind, read_in_order};
use super::schedule::Owner;
use super::trie::MappedTrie;
use crate::error::Result;
use crate::folder::{Folder, State};
use crate::generations::{Lineup, Side};
use crate::lanes::PageNo;
use crate::trie::Hash;

/// How much of a sweep is over when it has been planned, and when all keys have been moved.
const PLANNED: f64 = 0.1;
const MOVED: f64 = 0.95;

/// Where the writes go that follow the beginning of a round.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Next {
    Young,
    Direct,
    /// There are none.
    Close,
}

/// How much a round depends on the owner, without whom it makes no checkpoint.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Consent {
    Required,
    Wanted,
    NotAsked,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Outcome {
    Done,
    OwnerIsBusy,
    /// There was to be a checkpoint, but direct writes came between.
    NoCheckpoint,
}

impl MappedTrie {
    /// `ready` is what the lock on `rounds` guards. A trie that is frozen already, as its sweep has
    /// failed, is swept again, and nothing else is done.
    pub(super) fn round(
        &self,
        folder: &Folder,
        ready: &mut Option<Side>,
        next: Next,
        consent: Consent,
    ) -> Result<Outcome> {
        let (lineup, mut noted) = (self.generations.lineup(), None);
        let owner = self.schedule.owner.get().and_then(|it| it.as_ref()?.upgrade());
        if lineup.frozen().is_some() {
            self.unsettle(folder, &mut self.old.lock(), lineup)?;
        } else {
            let active = (next == Next::Young).then(|| lineup.spare());
            if let Some(side) = active.filter(|_| *ready != active) {
                self.generations.young(side).start_afresh(self.is_salvaged)?;
                *ready = active;
            }
            let mut len = 0;
            let mut freeze = || {
                len = self.freeze(folder, Lineup::new(active, lineup.active()), next)?;
                *ready = None;
                Ok(())
            };
            let is_noted = match &owner {
                _ if consent == Consent::NotAsked => false,
                Some(owner) => owner.begin_checkpoint(&mut freeze)?,
                None => freeze().map(|()| true)?,
            };
            match (is_noted, consent) {
                (true, _) => noted = Some(len),
                (false, Consent::Required) => return Ok(Outcome::OwnerIsBusy),
                (false, _) => freeze()?,
            }
        }
        let start = Instant::now();
        let swept = self.sweep().and_then(|()| self.finish_round(folder, owner, noted, next));
        self.schedule.set_progress(None);
        let (path, time) = (folder.path().display(), start.elapsed());
        let end = if folder.state().settled.is_some() { "with" } else { "without" };
        if swept.is_ok() {
            logging::debug!("swept {path} in {time:.1?}, {end} a checkpoint");
        }
        swept
    }

    /// Puts `lineup` in force, and returns the number of entries that the older tries have.
    fn freeze(&self, folder: &Folder, lineup: Lineup, next: Next) -> Result<u64> {
        let old = &mut *self.old.lock();
        self.unsettle(folder, old, lineup)?;
        old.has_later_writes = next == Next::Direct;
        old.has_unsynced_writes |= next == Next::Direct;
        let len = self.generations.change_lineup(lineup);
        self.schedule.young_writes.store(0, Relaxed);
        let state = &mut *self.schedule.state.lock();
        state.window = Some((Instant::now(), self.schedule.writes.load(Relaxed)));
        state.journal_is_long = false;
        Ok(len)
    }

    /// Moves the frozen trie's entries into the old one.
    fn sweep(&self) -> Result<()> {
        let lineup = self.generations.lineup();
        let Some(frozen) = lineup.frozen() else { return Ok(()) };
        let (old, plan) = (self.old(), self.plan(frozen)?);
        old.sort_free_pages();
        let (lanes, mut moved) = (old.pages(), 0);
        let mut behind = WriteBehind::new(self, pass::evicts(lanes, plan.len()));
        // Splits take pages from the free ones and from the end, and these are written so far.
        let (mut reused, mut added) = (PageNo(0), old.used_end());
        read_in_order(lanes, &plan, &mut |stretch| {
            lanes.fetch_all(old.next_free_pages(stretch.len() / 8).into_iter());
            lanes.fault_in_all(pass::pages(stretch));
            self.generations.move_keys(frozen, stretch)?;
            moved += stretch.len();
            let share = moved as f64 / plan.len() as f64;
            self.schedule.set_progress(Some(PLANNED + share * (MOVED - PLANNED)));
            // Direct writes would change the pages again.
            if lineup.active().is_none() {
                return Ok(());
            }
            let pages = pass::extent(stretch);
            let next_free = old.next_free_pages(1).pop().unwrap_or(reused).min(pages.start);
            for (written, taken) in [(&mut reused, next_free), (&mut added, old.used_end())] {
                let taken = PageNo(taken.0 / STRETCH * STRETCH).max(*written);
                behind.write(std::mem::replace(written, taken)..taken)?;
            }
            behind.write(pages)
        })?;
        behind.finish()
    }

    pub(super) fn plan(&self, side: Side) -> Result<Vec<(PageNo, Hash)>> {
        let (young, mut steps) = (self.generations.young(side).pages(), 0..);
        self.generations.plan(side, &mut |cursor| {
            young.fetch_for_walk(steps.next().unwrap_or(u32::MAX));
            self.schedule.set_progress(Some(PLANNED * cursor.route().0 as f64 / u64::MAX as f64));
        })
    }

    /// `noted` is the number of entries at the moment that the owner has noted, if it has.
    fn finish_round(
        &self,
        folder: &Folder,
        owner: Option<Arc<dyn Owner>>,
        noted: Option<u64>,
        next: Next,
    ) -> Result<Outcome> {
        let lineup = self.generations.lineup();
        let mut settled = noted.filter(|_| !self.old.lock().has_later_writes);
        if lineup.active().is_some() && self.old.lock().has_unsynced_writes {
            // A sync of all that a load has written would hold up every other sync.
            let mut behind = WriteBehind::new(self, false);
            for first in (0..self.old().used_end().0).step_by(STRETCH as usize) {
                behind.write(PageNo(first)..PageNo(first.saturating_add(STRETCH)))?;
            }
            behind.finish()?;
        }
        let saved = match owner.as_ref().filter(|_| settled.is_some()) {
            Some(owner) => owner.save_checkpoint(folder.state().next_lanes_epoch()),
            None => Ok(()),
        };

        let mut old = self.old.lock();
        settled = settled.filter(|_| saved.is_ok() && !old.has_later_writes);
        let swept = Lineup::new(lineup.active(), None);
        if settled.is_some() {
            self.release_unused();
        }
        if settled.is_some() || self.is_salvaged {
            self.sync_old(folder, &mut old, |state: &mut State| {
                (state.settled, state.lineup) = (settled, swept.roles());
                state.len = state.len.max(noted.unwrap_or(0));
            })?;
        }
        self.generations.change_lineup(swept);
        if let Some(frozen) = lineup.frozen() {
            self.generations.young(frozen).discard();
        }
        drop(old);

        saved?;
        owner.filter(|_| noted.is_some()).map_or(Ok(()), |owner| owner.finish_checkpoint())?;
        let was_spoiled = noted.is_some() && settled.is_none() && next != Next::Direct;
        Ok(if was_spoiled { Outcome::NoCheckpoint } else { Outcome::Done })
    }
}
