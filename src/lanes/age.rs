//! The words after each lane's stamp, which show whether the lanes and the header are of one age.
//!
//! Before the lanes are synced, each gets the epoch of that sync. Before they are changed again, it
//! is made odd. The control page changes in every session, also when the other pages do not, so the
//! first lane has a second such word for the epoch of the close.

use super::{Lanes, PageNo, Pages};
use crate::error::Result;
use crate::folder::{Epoch, STAMP_LEN};
use crate::platform::{AtomicU64, Ordering};
use crate::sys::File;

/// What a lane says of itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Age(u64);

impl Age {
    /// It has not been through any sync.
    pub(crate) const NEW: Self = Self(0);

    pub(crate) fn synced_for(epoch: Epoch) -> Self {
        Self(epoch.0)
    }

    pub(crate) fn changed_since(epoch: Epoch) -> Self {
        Self(epoch.0 | 1)
    }
}

/// Whether a lane that is not mapped has been through any epoch.
pub(super) fn was_used(lane: &File) -> Result<bool> {
    let mut word = [0; 8];
    lane.read_up_to(&mut word, STAMP_LEN as u64)?;
    Ok(word != [0; 8])
}

impl Lanes {
    fn age_words(&self) -> impl Iterator<Item = &AtomicU64> {
        (0..self.mapped().count())
            .map_while(|lane| Some(&self.page(PageNo::head_of(lane))?[STAMP_LEN / 8]))
    }

    fn control_age_word(&self) -> Option<&AtomicU64> {
        Some(&self.page(PageNo::head_of(0))?[STAMP_LEN / 8 + 1])
    }

    pub(crate) fn set_age(&self, age: Age) {
        for word in self.age_words().filter(|word| word.load(Ordering::Relaxed) != age.0) {
            word.store(age.0, Ordering::Relaxed);
        }
    }

    pub(crate) fn set_control_age(&self, age: Age) {
        if let Some(word) = self.control_age_word() {
            word.store(age.0, Ordering::Relaxed);
        }
    }

    /// Has copying tools see that the files have changed.
    pub(crate) fn mark_changed(&self) {
        for file in self.mapped().filter_map(|lane| lane.file.as_ref()) {
            file.mark_changed();
        }
    }

    pub(crate) fn mark_first_changed(&self) {
        if let Some(file) = self.mapped().next().and_then(|lane| lane.file.as_ref()) {
            file.mark_changed();
        }
    }

    /// Fails unless `fits` accepts each lane, of which it is given the first page and the age.
    pub(crate) fn check_age(&self, fits: impl Fn(PageNo, Age) -> bool) -> Result<()> {
        let mut ages = self.age_words().map(|word| Age(word.load(Ordering::Relaxed))).enumerate();
        let misfit = ages.find(|(lane, age)| !fits(PageNo::head_of(*lane), *age));
        misfit.map_or(Ok(()), |(lane, _)| self.other_age(lane))
    }

    pub(crate) fn check_control_age(&self, age: Age) -> Result<()> {
        let fits =
            self.control_age_word().is_some_and(|word| word.load(Ordering::Relaxed) == age.0);
        if fits { Ok(()) } else { self.other_age(0) }
    }

    fn other_age(&self, lane: usize) -> Result<()> {
        self.folder.as_ref().map_or(Ok(()), |folder| Err(folder.other_age(self.name(lane))))
    }
}
