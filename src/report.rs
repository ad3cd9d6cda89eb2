//! What `verify`, recovery and `backup` tell their callers.

use std::fmt;

use crate::error::{Damage, Error, Flaw, Result};

/// What `verify` found.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
#[must_use = "a report may list damage: check `is_ok`"]
pub struct Report {
    /// How many sound entries or records were read.
    pub checked: u64,
    /// Each damaged place, up to 10,000 of them.
    pub problems: Vec<Damage>,
    /// How many more damaged places there are than `problems` lists.
    pub unlisted: u64,
}

impl Report {
    /// Keeps the report of a thoroughly ruined store small.
    const MOST_PROBLEMS: usize = 10_000;

    /// Whether no damage was found.
    pub fn is_ok(&self) -> bool {
        self.problems.is_empty()
    }

    /// The value, or `None` if the result was damage, which is now in the report.
    pub(crate) fn note<T>(&mut self, result: Result<T>) -> Result<Option<T>> {
        result.map(Some).or_else(|error| self.add(error).map(|()| None))
    }

    /// The same for a file that a sound store may lack.
    pub(crate) fn note_unless_missing<T>(&mut self, result: Result<T>) -> Result<Option<T>> {
        match result {
            Err(Error::Damaged(damage)) if damage.flaw == Flaw::Missing => Ok(None),
            result => self.note(result),
        }
    }

    /// Takes damage into the report. Any other error ends the check.
    pub(crate) fn add(&mut self, error: Error) -> Result<()> {
        let damage = match error {
            Error::Damaged(damage) => damage,
            Error::Mismatch { path, .. } => Damage { path, offset: 0, flaw: Flaw::FileHeader },
            error => return Err(error),
        };
        if self.problems.len() == Self::MOST_PROBLEMS {
            self.unlisted += 1;
        } else if !self.problems.iter().rev().take(100).any(|listed| *listed == damage) {
            self.problems.push(damage);
        }
        Ok(())
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let damaged = self.problems.len() as u64 + self.unlisted;
        write!(f, "{} sound, {damaged} damaged", self.checked)?;
        self.problems.iter().try_for_each(|problem| write!(f, "\n{problem}"))
    }
}

/// What a recovery at open, or a `repair`, did.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Recovery {
    /// How many entries or records the store holds afterwards.
    pub kept: u64,
    /// How many half-written or damaged entries and records were dropped. After a crash these
    /// are unsynced writes, or spare copies of entries that were kept.
    pub torn: u64,
    /// How many synced entries or records are known to be gone. More may be, if `problems` has
    /// any.
    pub lost: u64,
    /// The damaged places that were met, such as the end of a file that was cut off.
    pub problems: Vec<Damage>,
}

impl Recovery {
    pub(crate) fn log(&self, dir: &std::path::Path) {
        let Self { kept, torn, lost, problems } = self;
        let is_loss = *lost > 0 || !problems.is_empty();
        let level = if is_loss { logging::Level::Warn } else { logging::Level::Info };
        logging::log!(level, "recovered {}: {kept} kept, {torn} torn, {lost} lost", dir.display());
        for problem in problems.iter().take(10) {
            logging::warn!("{problem}");
        }
    }

    pub(crate) fn may_have_lost(&self) -> bool {
        self.lost > 0
            || self
                .problems
                .iter()
                .any(|it| matches!(it.flaw, Flaw::Missing | Flaw::CutShort | Flaw::Age))
    }
}

/// What a `backup` did.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Backup {
    /// How many bytes the destination lacked and was given.
    pub copied_bytes: u64,
}
