//! Opening the trie as a close or a crash has left it, and building it anew.

use std::sync::atomic::Ordering::Relaxed;

use super::pass::read_in_order;
use super::trie::MappedTrie;
use crate::error::{Error, Flaw, Result};
use crate::folder::{Folder, HEADER, State};
use crate::generations::{Lineup, Side};
use crate::lanes::{Age, PageNo, Pages};
use crate::report::Report;
use crate::trie::{Geometry, Salvage, Saved};

fn lineup_in(folder: &Folder, state: &State) -> Result<Lineup> {
    Lineup::from_roles(state.lineup).ok_or_else(|| Flaw::FileHeader.at(folder.path_of(HEADER), 0))
}

impl MappedTrie {
    /// Opens the trie as a clean close, or a live writer, has left it.
    pub(crate) fn open(&self, folder: &Folder, state: &State) -> Result<()> {
        let (old, lineup) = (self.old(), lineup_in(folder, state)?);
        old.pages().open(PageNo(state.pages as u32))?;
        if self.follower.is_some() {
            return match state.clean.then(|| self.check_closed(state, lineup)) {
                // A writer who came meanwhile explains any of that.
                Some(Err(error)) if folder.read_state()? == *state => Err(error),
                _ => Ok(()),
            };
        }
        self.check_age(state)?;
        self.resume_old(state)?;
        for side in lineup.sides() {
            let young = self.generations.young(side);
            let (saved, writes) = young.open_closed(state)?;
            young.resume(saved)?;
            if lineup.active() == Some(side) {
                self.schedule.young_writes.store(writes, Relaxed);
            }
        }
        self.generations.adopt_lineup(lineup);
        if self.check_control(state, lineup).is_err() {
            old.pages().secure()?;
            old.set_len(state.len);
            self.generations.change_lineup(lineup);
            old.set_rebuilding(false);
        }
        Ok(())
    }

    fn check_closed(&self, state: &State, lineup: Lineup) -> Result<()> {
        self.check_age(state)?;
        for young in self.generations.young_in(lineup) {
            young.open_closed(state)?;
        }
        self.check_control(state, lineup)
    }

    /// Fails unless the control page repeats what the header says.
    fn check_control(&self, state: &State, lineup: Lineup) -> Result<()> {
        if self.old().era().is_rebuilding() {
            return Err(self.old().control_damage());
        }
        if self.generations.shared_lineup()? != lineup {
            return Err(self.old().lineup_damage());
        }
        if self.old().len() == state.len { Ok(()) } else { Err(self.count_damage()) }
    }

    /// Fails unless each old lane is as a close, or else a crash, could have left it with this header.
    fn check_age(&self, state: &State) -> Result<()> {
        let (lanes, may_differ) = (self.old().pages(), !state.clean && state.settled.is_none());
        let later =
            [Age::changed_since(state.lanes_epoch), Age::synced_for(state.next_lanes_epoch())];
        lanes.check_age(|head, age| {
            age == Age::synced_for(state.lanes_epoch)
                || age == Age::NEW && u64::from(head.0) >= state.pages
                || may_differ && later.contains(&age)
        })?;
        if state.clean { lanes.check_control_age(Age::synced_for(state.epoch)) } else { Ok(()) }
    }

    fn resume_old(&self, state: &State) -> Result<()> {
        let mut old = self.old.lock();
        (old.lacks_free_pages, old.has_changed) = (state.settled.is_some(), !state.clean);
        self.old().resume(Saved { end: PageNo(state.pages as u32), words: state.allocator })
    }

    /// For a trie that is derived data: opens it as a clean close has left it, and says whether
    /// that worked. If not, [`Self::start_at_checkpoint`] or [`Self::start_over`] follows.
    pub(crate) fn open_derived(&self, folder: &Folder, state: &State) -> Result<bool> {
        match state.clean.then(|| self.open(folder, state)) {
            None | Some(Err(Error::Damaged(_))) => Ok(false),
            Some(opened) => opened.map(|()| true),
        }
    }

    /// Empties the trie, and keeps readers out until [`Self::finish_rebuild`].
    pub(crate) fn start_over(&self, folder: &Folder) -> Result<()> {
        self.old().pages().open_to_overwrite()?;
        self.secure()?;
        self.old.lock().lacks_free_pages = false;
        self.begin_direct_writes(folder, &mut self.old.lock(), Lineup::OLD_ALONE)?;
        self.old().clear()?;
        self.generations.change_lineup(Lineup::OLD_ALONE);
        self.discard_unlisted()?;
        self.begin_write()
    }

    /// The same, but the trie holds what it did at its last checkpoint. It fails if it has none.
    pub(crate) fn start_at_checkpoint(&self, folder: &Folder) -> Result<()> {
        let state = folder.state();
        let len = state.settled.ok_or_else(|| folder.needs_recovery())?;
        self.check_after_crash(&state)?;
        self.resume_old(&state)?;
        self.secure()?;
        folder.begin_write()?;
        self.old().set_rebuilding(true);
        self.old().set_len(len);
        self.generations.young(Side::A).start_afresh(self.is_salvaged)?;
        self.generations.change_lineup(Lineup::new(Some(Side::A), None));
        self.schedule.young_writes.store(0, Relaxed);
        self.discard_unlisted()?;
        self.begin_write()
    }

    /// Gives back the space of young tries that a crash has left.
    fn discard_unlisted(&self) -> Result<()> {
        let lineup = self.generations.lineup();
        for side in Side::BOTH.into_iter().filter(|side| lineup.sides().all(|it| it != *side)) {
            let young = self.generations.young(side);
            if young.pages().exist()? {
                young.pages().open_to_overwrite()?;
                young.discard();
            }
        }
        Ok(())
    }

    /// In how many parts to fill the trie with so many `entries`. See [`Self::part_of`].
    pub(crate) fn rebuild_parts(&self, folder: &Folder, entries: u64) -> u64 {
        self.policy(folder).rebuild_parts(entries)
    }

    /// Which of `count` equal parts of the trie a key lies in.
    #[inline]
    pub(crate) fn part_of(&self, key: &[u8], count: u64) -> u64 {
        if count == 1 { 0 } else { ((self.old().hash(key).0 >> 32) * count) >> 32 }
    }

    /// Keeps readers out while the trie is changed in ways that they must not see.
    pub(crate) fn begin_rebuild(&self) -> Result<()> {
        self.begin_write()?;
        self.old().set_rebuilding(true);
        Ok(())
    }

    pub(crate) fn finish_rebuild(&self) {
        self.old().set_rebuilding(false);
    }

    /// Fails unless the old lanes are as a crash can have left them.
    pub(crate) fn check_after_crash(&self, state: &State) -> Result<()> {
        self.old().pages().open(PageNo(state.pages as u32))?;
        self.check_age(state)
    }

    /// Rebuilds a trie whose values never change from whatever its pages hold. An old trie that is
    /// settled is taken as it is, unless this is a `repair`. [`Self::salvage_pairs`] and
    /// [`Self::count_salvaged`] follow, then [`Self::finish_salvage`] and a checkpoint.
    pub(crate) fn salvage(
        &self,
        folder: &Folder,
        repair: bool,
        report: &mut Report,
    ) -> Result<Salvage> {
        let (state, old) = (folder.state(), self.old());
        let mut lineup = lineup_in(folder, &state)?;
        if repair {
            // The header may have been lost.
            let [a, b] = Side::BOTH.map(|it| self.generations.young(it).pages().exist());
            let mut sides = Side::BOTH.into_iter().zip([a?, b?]).filter(|it| it.1).map(|it| it.0);
            lineup = Lineup::new(sides.next(), sides.next());
        }
        let mut salvage = Salvage::default();
        let was_syncing;
        if let Some(len) = state.settled.filter(|_| !repair && self.resume_old(&state).is_ok()) {
            old.pages().secure()?;
            was_syncing = old.is_syncing();
            old.set_rebuilding(true);
            old.set_len(len);
        } else {
            old.pages().open_all(report)?;
            old.pages().secure()?;
            self.old.lock().lacks_free_pages = false;
            self.begin_direct_writes(folder, &mut self.old.lock(), lineup)?;
            was_syncing = old.is_syncing();
            if was_syncing {
                old.pages().touch_all();
            }
            old.salvage(&mut salvage)?;
        }
        for young in self.generations.young_in(lineup) {
            young.pages().open_all(report)?;
            if was_syncing {
                young.pages().touch_all();
            }
            young.salvage(&mut salvage)?;
            young.set_rebuilding(false);
        }
        // The journal's keys would each need a leaf from the disk.
        let is_cold = old.pages().is_mostly_on_disk();
        if !lineup.has_young() && state.segment != 0 && is_cold && state.settled.is_none() {
            self.generations.young(Side::A).start_afresh(true)?;
            lineup = Lineup::new(Some(Side::A), None);
        }
        self.generations.change_lineup(lineup);
        self.begin_write()?;
        Ok(salvage)
    }

    /// Adds whole pairs from the journal to the salvaged trie.
    pub(crate) fn salvage_pairs(&self, folder: &Folder, pairs: &[u8]) -> Result<()> {
        let (key_size, pair_size) = (self.sizes().key_size(), self.sizes().pair_size());
        let size = pair_size.max(1);
        let pair = |index: usize| pairs[index * size..][..pair_size].split_at(key_size);
        if !self.generations.lineup().has_young() {
            let order =
                (0..pairs.len() / size).map(|index| (self.old().hash(pair(index).0), index));
            return self.old().insert_many(&order.collect::<Vec<_>>(), pair, |_| ()).map(drop);
        }
        let avoids_old = folder.state().settled.is_none();
        self.generations.restore(&mut (0..pairs.len() / size).map(pair), avoids_old)
    }

    /// Counts the young tries' keys, some of which the old trie may have too.
    pub(crate) fn count_salvaged(&self, folder: &Folder) -> Result<()> {
        let (lineup, mut len) = (self.generations.lineup(), self.old().len());
        for side in lineup.sides() {
            // A trie is settled only beside a young one that has had none of its keys.
            if folder.state().settled.is_some() {
                len += self.generations.young(side).len();
                continue;
            }
            read_in_order(self.old().pages(), &self.plan(side)?, &mut |stretch| {
                len += self.generations.count_new(side, stretch)?;
                Ok(())
            })?;
        }
        self.schedule.set_progress(None);
        let active = lineup.active().map(|side| self.generations.young(side).len());
        self.schedule.young_writes.store(active.unwrap_or(0), Relaxed);
        self.old().set_len(len);
        Ok(())
    }

    pub(crate) fn finish_salvage(&self, folder: &Folder) {
        if folder.state().settled.is_none() {
            self.old().scrub();
        }
        for young in self.generations.young_in(self.generations.lineup()) {
            young.scrub();
        }
        self.finish_rebuild();
    }
}
