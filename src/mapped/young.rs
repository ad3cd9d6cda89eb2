//! The files of a young trie: emptied for a new life, saved at a close, and resumed after it.
//!
//! The header has no room for a young trie's state, so that lies in its own control page.

use crate::error::Result;
use crate::folder::{Epoch, State, checksum};
use crate::generations::Young;
use crate::lanes::{Age, Lanes, PageNo};
use crate::platform::Ordering::Relaxed;
use crate::trie::{FIRST_FREE, Saved};

/// The end of the pages, the allocator's two words and the count of writes. A checksum follows.
const SAVED_WORDS: usize = 4;

impl Young<Lanes> {
    /// Makes it empty. If it `is_salvaged`, none of its earlier entries can come back after a crash.
    pub(super) fn start_afresh(&self, is_salvaged: bool) -> Result<()> {
        let lanes = self.pages();
        lanes.open_to_overwrite()?;
        lanes.secure()?;
        if is_salvaged {
            lanes.wipe(FIRST_FREE)?
        } else {
            lanes.release(FIRST_FREE)
        }
        self.clear()?;
        self.set_rebuilding(false);
        if is_salvaged { lanes.sync() } else { Ok(()) }
    }

    /// Gives back its disk space, once no lineup has it.
    pub(super) fn discard(&self) {
        self.pages().release(FIRST_FREE);
    }

    /// For a close that will have this epoch. It has had so many `writes`.
    pub(super) fn save(&self, epoch: Epoch, writes: u64) -> Result<()> {
        let Saved { end, words: [branch, chain] } = self.save_allocator();
        let words: [u64; SAVED_WORDS] = [end.0.into(), branch, chain, writes];
        for (index, word) in words.into_iter().chain([checksum(&words)]).enumerate() {
            self.shared(index).ok_or_else(|| self.control_damage())?.store(word, Relaxed);
        }
        self.pages().set_age(Age::synced_for(epoch));
        self.pages().sync()?;
        self.pages().mark_changed();
        Ok(())
    }

    /// Maps it, and fails unless it is as the close that wrote `state` left it. Gives where its
    /// allocator goes on, and its writes.
    pub(super) fn open_closed(&self, state: &State) -> Result<(Saved, u64)> {
        self.pages().open(FIRST_FREE)?;
        let word = |index| self.shared(index).map_or(0, |word| word.load(Relaxed));
        let words: [u64; SAVED_WORDS] = std::array::from_fn(word);
        let [end, branch, chain, writes] = words;
        let end = PageNo(end as u32);
        let fits = |head, age| age == Age::synced_for(state.epoch) || head >= end.max(FIRST_FREE);
        self.pages().check_age(fits)?;
        if word(SAVED_WORDS) != checksum(&words) || self.era().is_rebuilding() {
            return Err(self.control_damage());
        }
        self.pages().open(end)?;
        Ok((Saved { end, words: [branch, chain] }, writes))
    }

    /// Comes before the first write of a session.
    pub(super) fn begin_session(&self, epoch: Epoch) {
        // What lies beyond the end can only be from a later copy of the store.
        self.pages().release(self.used_end());
        self.pages().set_age(Age::changed_since(epoch));
    }
}
