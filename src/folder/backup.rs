//! What a folder checks and records when it is a backup, or the source of one.

use std::path::Path;

use super::history::{Descent, History, Progress};
use super::open::UNFINISHED;
use super::{Folder, State, diverged};
use crate::error::{Error, Result};
use crate::sys;

/// What a backup takes over from its source's header.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Origin {
    history: History,
    loss: u64,
    was_backup: bool,
}

/// Whether the headers have shown that updating a backup loses nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Update {
    Safe,
    /// The backup has no history, and the source was a backup itself. Their contents must tell.
    Unproven,
}

impl Folder {
    /// Where this store stands now. If a session is under way, `progress` says how far it has come,
    /// and makes that much durable.
    pub(crate) fn origin(&self, progress: impl Fn() -> Result<Progress>) -> Result<Origin> {
        loop {
            let State { mut history, loss, backup, restored, .. } = self.current_state()?;
            if history.is_open() {
                let progress = progress()?;
                if !self.current_state()?.history.is_in_step_with(&history) {
                    continue;
                }
                history.cut_at(progress);
            }
            return Ok(Origin { history, loss, was_backup: backup || restored });
        }
    }

    /// For a store whose backups of format 1 do not say in the header that they are such. The next
    /// save puts it there.
    pub(crate) fn assume_backup(&self) {
        let state = &mut *self.state.lock();
        state.backup |= !state.restored;
    }

    /// Comes after a repair that lost data, of which earlier backups may now hold the only copy.
    pub(crate) fn note_loss(&self) -> Result<()> {
        let [loss] = sys::random()?;
        self.save(|state| state.loss = loss)
    }

    /// Refuses to update this backup from a `source` that may lack something that it holds.
    pub(crate) fn check_update(&self, source: &Origin) -> Result<Update> {
        let State { history, loss, backup, .. } = self.state();
        let is_first = loss != source.loss && self.files()?.contains(&UNFINISHED);
        let theirs =
            Origin { history, loss: if is_first { source.loss } else { loss }, was_backup: backup };
        match source.check_follows(&theirs, self.path()) {
            Err(_) if !backup && theirs.loss == source.loss => Err(diverged(self.path())),
            checked => checked,
        }
    }

    pub(crate) fn ahead_of_source(&self) -> Error {
        ahead_of_source(self.path())
    }

    /// Comes before this backup is given anything.
    pub(crate) fn begin_update(&self, source: &Origin) -> Result<()> {
        self.save(|state| {
            (state.backup, state.restored, state.loss) = (true, false, source.loss);
            state.history.begin_update(&source.history);
        })
    }

    /// Declares this backup whole, and as far along as `source`.
    pub(crate) fn finish_update(&self, source: &Origin) -> Result<()> {
        self.save(|state| state.history = source.history.for_backup())?;
        self.header.mark_changed();
        self.remove(UNFINISHED)?;
        self.dir.sync()
    }
}

fn ahead_of_source(backup: &Path) -> Error {
    let cause = "it holds writes that this store, a restored or older copy, never had";
    Error::Diverged { path: backup.to_owned(), cause }
}

impl Origin {
    /// Fails if a store that stands here may lack something that the backup at `path` holds.
    pub(crate) fn check_follows(&self, backup: &Self, path: &Path) -> Result<Update> {
        if backup.loss != self.loss {
            let cause = "it may hold data that a repair has given up since";
            return Err(Error::Diverged { path: path.to_owned(), cause });
        }
        match self.history.descent_from(&backup.history) {
            Descent::Unknown if self.was_backup => Ok(Update::Unproven),
            Descent::Unknown | Descent::Descends => Ok(Update::Safe),
            Descent::Diverged => Err(ahead_of_source(path)),
        }
    }

    #[cfg(feature = "s3")]
    pub(crate) fn encode(&self) -> impl Iterator<Item = u64> {
        std::iter::once(self.loss).chain(self.history.for_backup().encode())
    }

    #[cfg(feature = "s3")]
    pub(crate) fn decode(mut word: impl FnMut() -> Option<u64>) -> Option<Self> {
        let (loss, mut words) = (word()?, [0; super::history::HISTORY_WORDS]);
        for to in &mut words {
            *to = word()?;
        }
        Some(Self { history: History::decode(&words), loss, was_backup: true })
    }

    /// For a store whose backups of format 1 say elsewhere than in the header that they are such.
    pub(crate) fn of_backup(self, was_backup: bool) -> Self {
        Self { was_backup: self.was_backup || was_backup, ..self }
    }
}
