//! Opening a log: as it was closed, after a crash, or as a copy that raced its writer.

use std::sync::Arc;

use parking_lot::Mutex;

use super::disk::{Disk, Writer};
use super::positions::Positions;
use super::repair::mend_segments;
use super::scanned::Scanned;
use crate::durable::SyncGate;
use crate::error::{Error, Result};
use crate::folder::{Folder, Intent, Kind, Progress, Role, Schema};
use crate::lanes::{Lanes, PageNo};
use crate::memory::Budget;
use crate::report::{Recovery, Report};
use crate::segment::{Appender, Position, Segment, Segments};
use crate::sys::{Access, Dir};

impl Disk {
    pub(super) fn open(
        dir: Dir,
        intent: Intent,
        size: u64,
        every_write: bool,
        budget: Arc<Budget>,
    ) -> Result<Self> {
        let folder = Arc::new(Folder::open(dir, Schema::sized(Kind::Log, 0, 0), intent, budget)?);
        let writer = Writer { number: 0, appender: None, next: 0, shown: Position::START };
        let mut disk = Self {
            segments: Segments::new(&folder, size),
            positions: Positions(Lanes::new(Some(folder.clone()), Role::Lane)),
            known: None,
            scanned: Mutex::default(),
            writer: Mutex::new(writer),
            gate: SyncGate::default(),
            segment_size: size,
            every_write,
            recovery: None,
            folder,
        };
        if intent == Intent::Read {
            let state = disk.folder.readable_state()?;
            disk.last_segment(state.segment)?;
            match disk.positions.0.follow() {
                // Without the table, records are found by scanning.
                Ok(_) | Err(Error::Damaged(_)) => {}
                Err(error) => return Err(error),
            }
            disk.known = Some(0.into());
            disk.catch_up()?;
        } else {
            let mended = (intent == Intent::Repair).then(|| mend_segments(&disk.folder));
            disk.recovery = disk.resume(mended.transpose()?)?;
            disk.folder.announce()?;
        }
        Ok(disk)
    }

    fn missing(&self, number: u64) -> Error {
        self.folder.missing(Role::Segment.file(number))
    }

    /// A listing that runs beside a writer may show a new segment and miss the one before it, but
    /// the next listing has both.
    pub(super) fn segment_numbers(&self) -> Result<Vec<u64>> {
        let first = self.folder.numbers(Role::Segment)?;
        if first.last().is_none_or(|last| *last == first.len() as u64) {
            return Ok(first);
        }
        let mut second = self.folder.numbers(Role::Segment)?;
        second.retain(|number| Some(number) <= first.last());
        Ok(second)
    }

    /// The number of the last segment, which must be `at_least`, with none missing before it.
    fn last_segment(&self, at_least: u64) -> Result<u64> {
        let numbers = self.segment_numbers()?;
        let present = (1..).zip(&numbers).take_while(|(wanted, found)| wanted == *found).count();
        let whole = present == numbers.len() && present as u64 >= at_least;
        if whole { Ok(present as u64) } else { Err(self.missing(present as u64 + 1)) }
    }

    /// Finds the end, and says what had to be done about it.
    fn resume(&self, mended: Option<Recovery>) -> Result<Option<Recovery>> {
        let (folder, state, lanes) = (&self.folder, self.folder.state(), &self.positions.0);
        // A copy may have a later header than its last segment, but never a clean one.
        let number =
            self.last_segment(if state.clean { state.segment } else { state.segment.min(1) })?;
        let synced = PageNo(state.pages as u32);
        if let Err(error) = lanes.open(synced) {
            let Error::Damaged(_) = error else { return Err(error) };
            lanes.open_all(&mut Report::default())?;
        }
        let writer = &mut *self.writer.lock();
        if number == 0 {
            lanes.secure()?;
            self.positions.reserve(0)?;
            self.positions.publish(0);
            folder.begin_write()?;
            (writer.number, writer.appender) = (1, Some(self.create_segment(1, 0)?));
            return Ok(mended);
        }

        let name = Role::Segment.file(number);
        let file = folder.open_file(name, Access::Write)?;
        let segment = Segment::of(&file, folder, name, 0)?;
        if !segment.mark.sealed {
            file.fill_holes(segment.mark.synced.offset.min(segment.len())..segment.len())?;
        }
        let (mark, repaired, mut recovery) =
            (segment.mark, mended.is_some(), mended.unwrap_or_default());
        let tail = segment.tail(&mut recovery);
        let len = mark.first + u64::from(tail.end.count);
        if number < state.segment {
            let mut report = Report::default();
            report.add(self.missing(number + 1))?;
            recovery.problems.append(&mut report.problems);
            if len < state.len {
                return Err(self.missing(number + 1));
            }
        }
        self.positions.reserve(len)?;
        (writer.number, writer.next, writer.shown) = (number, len, tail.end);

        let intact = tail.is_at(mark.synced);
        let as_closed = intact && state.clean && state.len == len && !repaired;
        if !as_closed {
            self.mend_table(&Scanned::new(&segment, tail.end));
        }
        // After the table, and before the header lets readers believe it.
        if self.positions.count() != len {
            lanes.secure()?;
            self.positions.publish(len);
        }
        if !as_closed {
            folder.begin_write()?;
        }
        writer.appender = match (intact, mark.sealed) {
            (true, true) => file.sync().map(|()| None)?,
            _ if as_closed => Some(Appender::resume(file, segment.salt, mark)),
            _ => Appender::recover(file, segment.salt, mark, tail)?,
        };
        if as_closed {
            return Ok(None);
        }
        recovery.lost += tail.lost.max(state.len.saturating_sub(len));
        folder.save(|state| {
            (state.segment, state.len) = (number, len);
            if state.history.is_open() || recovery.lost > 0 {
                state.history.cut_at(Progress(len));
            }
        })?;
        Ok(Some(Recovery { kept: len, ..recovery }))
    }
}
