//! The journal: a segment with the pairs that were flushed since the last checkpoint.
//!
//! Each frame holds whole pairs, key then value. The header names the latest journal, so that a missing
//! one is noticed. An older one that a crash brought back holds only true pairs, and does no harm.

use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};

use crate::error::Result;
use crate::folder::{Folder, Role};
use crate::mapped::Owner;
use crate::report::{Recovery, Report};
use crate::segment::{Appender, Position, Record, Segment};

#[derive(Debug, Default)]
pub(super) struct Journal {
    /// Made by the first flush after a checkpoint.
    appender: Option<Appender>,
    /// Some pending pairs are in neither the journal nor memory: only a checkpoint will do.
    pub(super) has_gap: bool,
    /// The checkpoint that is under way has all pairs of the journals up to this number.
    superseded: u64,
}

/// The journal, as flushes and the sweeper share it.
#[derive(Debug)]
pub(super) struct Journals {
    folder: Option<Arc<Folder>>,
    /// Held throughout a flush.
    journal: Mutex<Journal>,
}

impl Journals {
    pub(super) fn new(folder: Option<Arc<Folder>>) -> Self {
        Self { folder, journal: Mutex::default() }
    }

    pub(super) fn lock(&self) -> MutexGuard<'_, Journal> {
        self.journal.lock()
    }

    pub(super) fn try_lock(&self) -> Option<MutexGuard<'_, Journal>> {
        self.journal.try_lock()
    }
}

/// Flushes go on in a new journal during a checkpoint, and the earlier ones are removed after it.
impl Owner for Journals {
    fn begin_checkpoint(&self, freeze: &mut dyn FnMut() -> Result<()>) -> Result<bool> {
        let mut journal = self.lock();
        journal.appender = None;
        journal.superseded = self.folder.as_ref().map_or(0, |folder| folder.state().segment);
        drop(journal);
        freeze().map(|()| true)
    }

    fn finish_checkpoint(&self) -> Result<()> {
        let (journal, Some(folder)) = (self.lock(), &self.folder) else { return Ok(()) };
        if (1..=journal.superseded).contains(&folder.state().segment) {
            folder.save(|state| state.segment = 0)?;
        }
        // Removing a long file takes a while, which no flush need wait for.
        let last = journal.superseded;
        drop(journal);
        remove_up_to(folder, last)
    }
}

fn remove_up_to(folder: &Folder, last: u64) -> Result<()> {
    let mut numbers = folder.numbers(Role::Journal)?.into_iter().filter(|number| *number <= last);
    numbers.try_for_each(|number| folder.remove(Role::Journal.file(number)))
}

impl Journal {
    pub(super) fn end(&self) -> Option<Position> {
        self.appender.as_ref().map(Appender::end)
    }

    /// Appends `chunks` and syncs them.
    pub(super) fn write(&mut self, folder: &Folder, chunks: &[Vec<u8>]) -> Result<()> {
        let appender = match &mut self.appender {
            Some(appender) => appender,
            none => {
                let number = folder.state().serial.max(1);
                let appender = Appender::create(folder, Role::Journal.file(number), 0)?;
                folder.save(|state| state.segment = number)?;
                none.insert(appender)
            }
        };
        appender.append(&chunks.iter().map(|chunk| Record::new(chunk)).collect::<Vec<_>>())?;
        appender.sync()
    }

    /// Removes all journals, once the header says that there is none.
    pub(super) fn discard(&mut self, folder: &Folder) -> Result<()> {
        *self = Self::default();
        remove_up_to(folder, u64::MAX)
    }
}

/// Gives `visit` the payload of every sound frame in every journal. A tail that was cut off goes
/// into `recovery`, all other damage into `report`.
pub(super) fn replay(
    folder: &Folder,
    recovery: &mut Recovery,
    report: &mut Report,
    mut visit: impl FnMut(&[u8]) -> Result<()>,
) -> Result<()> {
    let (numbers, current) = (folder.numbers(Role::Journal)?, folder.state().segment);
    if current != 0 && !numbers.contains(&current) {
        report.add(folder.missing(Role::Journal.file(current)))?;
    }
    for name in numbers.into_iter().map(|number| Role::Journal.file(number)) {
        if let Some(segment) = Segment::open_for_repair(folder, name, report)? {
            segment.check(segment.tail(recovery).end, report, |_, payload| visit(payload))?;
        }
    }
    Ok(())
}

/// Checks journal `number` up to `end`, or failing that up to its mark, and gives
/// `visit` the payload of each sound frame.
pub(super) fn verify(
    folder: &Folder,
    number: u64,
    end: Option<Position>,
    report: &mut Report,
    mut visit: impl FnMut(&[u8]) -> Result<()>,
) -> Result<()> {
    let opened = Segment::open(folder, Role::Journal.file(number));
    // A checkpoint may have removed it meanwhile.
    if opened.is_err() && folder.read_state().is_ok_and(|state| state.segment != number) {
        return Ok(());
    }
    let Some(segment) = report.note(opened)? else { return Ok(()) };
    segment.check(end.unwrap_or(segment.mark.synced), report, |_, pairs| visit(pairs)).map(drop)
}
