//! The word after each lane's stamp, which shows whether the lanes and the header are of one age.
//!
//! Before the lanes are synced for a close or a checkpoint, each gets that epoch. Before they are
//! changed again, it is made odd.

use super::{Lanes, PageNo, Pages, name};
use crate::error::Result;
use crate::folder::{Epoch, STAMP_LEN, State};
use crate::platform::{AtomicU64, Ordering};
use crate::sys::File;

fn changed_since(epoch: Epoch) -> u64 {
    epoch.0 | 1
}

/// Whether a lane that is not mapped has been through any epoch.
pub(super) fn was_used(lane: &File) -> Result<bool> {
    let mut word = [0; 8];
    lane.read_up_to(&mut word, STAMP_LEN as u64)?;
    Ok(word != [0; 8])
}

impl Lanes {
    fn epoch_words(&self) -> impl Iterator<Item = &AtomicU64> {
        (0..self.mapped().count())
            .map_while(|lane| Some(&self.page(PageNo::head_of(lane))?[STAMP_LEN / 8]))
    }

    fn mark(&self, word: impl FnOnce(State) -> u64) {
        let Some(folder) = &self.folder else { return };
        let word = word(folder.state());
        for lane in self.epoch_words() {
            lane.store(word, Ordering::Relaxed);
        }
    }

    /// Comes before every change of a page.
    #[inline(always)]
    pub(crate) fn begin_write(&self) -> Result<()> {
        let Some(folder) = &self.folder else { return Ok(()) };
        // Pairs with the store in `first_write`.
        if self.in_use.load(Ordering::Acquire) {
            folder.dir().check_healthy()
        } else {
            self.first_write()
        }
    }

    #[cold]
    fn first_write(&self) -> Result<()> {
        let Some(folder) = &self.folder else { return Ok(()) };
        folder.check_writable()?;
        self.secure()?;
        folder.begin_write()?;
        // Under the lock, so that a thread that is late cannot undo the mark of a checkpoint.
        let _alone = self.reserved.lock();
        if !self.in_use.load(Ordering::Relaxed) {
            self.mark_in_use();
            self.in_use.store(true, Ordering::Release);
        }
        Ok(())
    }

    /// Comes after a checkpoint is in the header, and before the pages that it frees are used again.
    pub(crate) fn mark_in_use(&self) {
        self.mark(|state| changed_since(state.epoch));
    }

    pub(crate) fn mark_next_epoch(&self) {
        self.mark(|state| state.next_epoch.0);
    }

    /// Has copying tools see that the files have changed.
    pub(crate) fn mark_changed(&self) {
        for file in self.mapped().filter_map(|lane| lane.file.as_ref()) {
            file.mark_changed();
        }
    }

    /// Fails unless each lane is as a close, or else a crash, could have left it with this header.
    pub(crate) fn check_age(&self, state: &State) -> Result<()> {
        let Some(folder) = &self.folder else { return Ok(()) };
        for (lane, word) in self.epoch_words().enumerate() {
            let word = word.load(Ordering::Relaxed);
            let is_new = word == 0 && u64::from(PageNo::head_of(lane).0) >= state.pages;
            let is_in_use = word == changed_since(state.epoch) || word == state.next_epoch.0;
            if !(word == state.epoch.0 || is_new || is_in_use && !state.clean) {
                return Err(folder.other_age(name(lane)));
            }
        }
        Ok(())
    }
}
