//! Telling the header what becomes of the lanes, and making them durable.
//!
//! The old trie is *settled* from a checkpoint until the header says otherwise, which it does before
//! any old page is changed. A recovery takes a settled trie as it is.

use std::sync::atomic::Ordering;

use super::trie::{MappedTrie, OldState};
use crate::error::Result;
use crate::folder::{Folder, State};
use crate::generations::Lineup;
use crate::lanes::{Age, Lanes, Pages};

impl MappedTrie {
    /// Comes before every change of the trie.
    #[inline(always)]
    pub(crate) fn begin_write(&self) -> Result<()> {
        let Some(folder) = &self.folder else { return Ok(()) };
        // Pairs with the store in `first_write`.
        if self.in_use.load(Ordering::Acquire) {
            folder.dir().check_healthy()
        } else {
            self.first_write(folder, Folder::begin_write)
        }
    }

    /// The same for a put or a delete. One save of the header begins both the writing and the session.
    #[cfg(any(feature = "stores", feature = "slots"))]
    #[inline]
    pub(crate) fn begin_change(&self) -> Result<()> {
        let Some(folder) = &self.folder else { return Ok(()) };
        if !self.in_use.load(Ordering::Acquire) {
            self.first_write(folder, Folder::begin_change)?;
        }
        folder.begin_change()
    }

    /// A large trie begins each session with a young one, as nothing is known of the writes to come.
    #[cold]
    fn first_write(&self, folder: &Folder, tell_header: fn(&Folder) -> Result<()>) -> Result<()> {
        folder.check_writable()?;
        let old = &mut *self.old.lock();
        if self.in_use.load(Ordering::Relaxed) {
            return Ok(());
        }
        let lineup = self.generations.lineup();
        self.secure()?;
        self.generations.young_in(lineup).try_for_each(|young| young.pages().secure())?;
        tell_header(folder)?;
        let epoch = folder.state().epoch;
        self.old().pages().set_control_age(Age::changed_since(epoch));
        for young in self.generations.young_in(lineup) {
            young.begin_session(epoch);
        }
        if lineup.active().is_none() {
            let side = lineup.spare();
            let may_sweep =
                self.schedule.owner.get().is_some() && !self.schedule.state.lock().is_closed;
            // Without room for a young trie, the old one has to do.
            if may_sweep
                && self.policy(folder).has_generations()
                && self.generations.young(side).start_afresh(self.is_salvaged).is_ok()
            {
                let next = Lineup::new(Some(side), lineup.frozen());
                folder.save(|state| state.lineup = next.roles())?;
                self.schedule.young_writes.store(0, Ordering::Relaxed);
                self.generations.change_lineup(next);
            } else {
                self.begin_direct_writes(folder, old, lineup)?;
            }
        }
        self.schedule.tick.store(0, Ordering::Relaxed);
        self.in_use.store(true, Ordering::Release);
        Ok(())
    }

    /// Comes before any old page is changed. The header gets `lineup` too.
    pub(super) fn unsettle(
        &self,
        folder: &Folder,
        old: &mut OldState,
        lineup: Lineup,
    ) -> Result<()> {
        folder.begin_write()?;
        let state = folder.state();
        if state.settled.is_some() || state.lineup != lineup.roles() {
            folder.save(|state| (state.settled, state.lineup) = (None, lineup.roles()))?;
        }
        self.old().pages().set_age(Age::changed_since(state.lanes_epoch));
        old.has_changed = true;
        if std::mem::take(&mut old.lacks_free_pages) {
            // If this meets damage, none are freed, and whoever needs the damaged place will report it.
            let _ = self.old().find_free_pages();
        }
        Ok(())
    }

    /// The same for writes that no sweep makes.
    pub(super) fn begin_direct_writes(
        &self,
        folder: &Folder,
        old: &mut OldState,
        lineup: Lineup,
    ) -> Result<()> {
        self.unsettle(folder, old, lineup)?;
        (old.has_unsynced_writes, old.has_later_writes) = (true, true);
        Ok(())
    }

    /// Has the next recovery start from nothing, until there is another checkpoint.
    pub(crate) fn forget_checkpoint(&self, folder: &Folder) -> Result<()> {
        self.begin_write()?;
        self.begin_direct_writes(folder, &mut self.old.lock(), self.generations.lineup())
    }

    /// Syncs all entries, says so in the header with the owner's `change`, and frees retired pages.
    pub(crate) fn sync_all(&self, folder: &Folder, change: impl FnOnce(&mut State)) -> Result<()> {
        let (old, lineup) = (&mut *self.old.lock(), self.generations.lineup());
        // In this order: what was counted lies in leaves that now become old.
        let len = self.settled_len();
        for young in self.generations.young_in(lineup) {
            young.begin_checkpoint();
            self.sync_lanes(young.pages())?;
        }
        let change = |state: &mut State| {
            (state.len, state.lineup) = (len, lineup.roles());
            change(state);
        };
        if old.has_unsynced_writes {
            self.sync_old(folder, old, change)?;
        } else {
            folder.save(change)?;
        }
        for young in self.generations.young_in(lineup) {
            young.finish_checkpoint();
        }
        Ok(())
    }

    /// Syncs the old trie, says so in the header with `change`, and frees its retired pages.
    pub(super) fn sync_old(
        &self,
        folder: &Folder,
        old: &mut OldState,
        change: impl FnOnce(&mut State),
    ) -> Result<()> {
        let (lanes, epoch) = (self.old().pages(), folder.state().next_lanes_epoch());
        let end = self.old().begin_checkpoint();
        lanes.set_age(Age::synced_for(epoch));
        self.sync_lanes(lanes)?;
        folder.save(|state| {
            (state.pages, state.lanes_epoch, state.allocator) = (end.0.into(), epoch, [0; 2]);
            change(state);
        })?;
        if folder.state().settled.is_none() {
            lanes.set_age(Age::changed_since(epoch));
        }
        self.old().finish_checkpoint();
        old.has_unsynced_writes &= self.generations.lineup().active().is_none();
        Ok(())
    }

    /// Whether a sync began and was not seen to succeed. After a failure the system takes pages
    /// for written that never reached the disk, so a recovery has to touch them.
    pub(crate) fn is_syncing(&self) -> bool {
        self.old().is_syncing()
    }

    /// Runs a sync of mapped files that a recovery relies on, under that flag. Calls must not overlap.
    pub(crate) fn syncing(&self, sync: impl FnOnce() -> Result<()>) -> Result<()> {
        self.old().set_syncing(true);
        sync()?;
        self.old().set_syncing(false);
        Ok(())
    }

    fn sync_lanes(&self, lanes: &Lanes) -> Result<()> {
        self.writing_back(lanes, || lanes.sync())
    }

    /// Runs `write`, which has the system write pages of `lanes`, and may lose them if it fails.
    /// The caller holds the lock on `old`.
    pub(super) fn writing_back(
        &self,
        lanes: &Lanes,
        write: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let written = if self.is_salvaged { self.syncing(write) } else { write() };
        if written.is_err() {
            lanes.touch_all();
        }
        written
    }

    /// Syncs the trie, and marks the store clean with the owner's `change` of the header.
    /// [`Self::finish_sweeping`] comes before.
    pub(crate) fn close(&self, folder: &Folder, change: impl FnOnce(&mut State)) -> Result<()> {
        self.begin_write()?;
        let (old, lineup) = (self.old.lock(), self.generations.lineup());
        let (lanes, mut closed) = (self.old().pages(), folder.state());
        let writes = self.schedule.young_writes.load(Ordering::Relaxed);
        for young in self.generations.young_in(lineup) {
            self.writing_back(young.pages(), || young.save(closed.next_epoch, writes))?;
        }
        lanes.set_control_age(Age::synced_for(closed.next_epoch));
        let is_settled = closed.settled.is_some();
        if is_settled {
            lanes.sync_first()?;
        } else {
            let saved = self.old().save_allocator();
            (closed.pages, closed.allocator) = (saved.end.0.into(), saved.words);
            closed.lanes_epoch = closed.next_lanes_epoch();
            self.release_unused();
            lanes.set_age(Age::synced_for(closed.lanes_epoch));
            self.sync_lanes(lanes)?;
        }
        if old.has_changed || !is_settled {
            lanes.mark_changed()
        } else {
            lanes.mark_first_changed()
        }
        folder.close(|state| {
            (state.pages, state.allocator) = (closed.pages, closed.allocator);
            (state.lanes_epoch, state.lineup) = (closed.lanes_epoch, lineup.roles());
            state.len = self.old().len();
            change(state);
        })
    }

    /// Gives back the space that a rebuild has left unused, if that is most of it.
    pub(super) fn release_unused(&self) {
        if self.old().pages().end().0 / 2 > self.old().used_end().0 {
            self.old().pages().release(self.old().forget_reserved());
        }
    }
}
