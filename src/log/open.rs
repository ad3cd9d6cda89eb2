//! Opening a log: as it was closed, after a crash, or as a copy that raced its writer.

use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use super::disk::{Disk, Writer, full_at};
use super::positions::Positions;
use super::repair::mend_segments;
use super::scanned::Scanned;
use super::start::{KnownStart, Start};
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
        let full_at = full_at(&folder, size);
        let writer = Writer { number: 0, appender: None, next: 0, shown: Position::START, full_at };
        let mut disk = Self {
            segments: Segments::new(&folder, size),
            positions: Positions(Lanes::new(Some(folder.clone()), Role::Lane)),
            known: None,
            start: KnownStart::default(),
            trimming: Mutex::default(),
            scanned: Mutex::default(),
            writer: Mutex::new(writer),
            gate: SyncGate::default(),
            segment_size: size,
            every_write,
            recovery: None,
            folder,
        };
        if intent == Intent::Read {
            disk.check_segments()?;
            match disk.positions.0.follow() {
                // Without the table, records are found by scanning.
                Ok(_) | Err(Error::Damaged(_)) => {}
                Err(error) => return Err(error),
            }
            disk.known = Some(0.into());
            disk.catch_up()?;
        } else {
            let mended = (intent == Intent::Repair).then(|| disk.mend());
            disk.recovery = disk.resume(mended.transpose()?)?;
            disk.folder.announce()?;
        }
        Ok(disk)
    }

    /// For a reader: fails if a segment is missing, and no trim is why.
    fn check_segments(&self) -> Result<()> {
        loop {
            let state = self.folder.readable_state()?;
            self.start.advance(Start::of(&state));
            let found = self.last_segment(state.segment);
            if found.is_ok() || Start::of(&self.folder.read_state()?) == Start::of(&state) {
                return found.map(drop);
            }
        }
    }

    fn mend(&self) -> Result<Recovery> {
        let state = self.folder.state();
        let mut start = Start::of(&state);
        // A header that was rebuilt knows of no segment, nor of any trim.
        if state.segment == 0 && start.first == 0 {
            Report::default().note(self.positions.0.follow())?;
            if let Some((first, segment)) = self.positions.announced_start() {
                start = Start { first, segment, segment_first: None };
            }
        }
        mend_segments(&self.folder, start)
    }

    fn missing(&self, number: u64) -> Error {
        self.folder.missing(Role::Segment.file(number))
    }

    /// The segments that are not trimmed. A listing that runs beside a writer may show a new segment
    /// and miss the one before it, but the next listing has both.
    pub(super) fn segment_numbers(&self) -> Result<Vec<u64>> {
        let (from, mut first) = (self.start.segment(), self.folder.numbers(Role::Segment)?);
        first.retain(|number| *number >= from);
        if first.last().is_none_or(|last| last - from + 1 == first.len() as u64) {
            return Ok(first);
        }
        let mut second = self.folder.numbers(Role::Segment)?;
        second.retain(|number| *number >= from && Some(number) <= first.last());
        Ok(second)
    }

    /// The number of the last segment, which must be `at_least`, with none missing before it.
    fn last_segment(&self, at_least: u64) -> Result<u64> {
        let (from, numbers) = (self.start.segment(), self.segment_numbers()?);
        let present = (from..).zip(&numbers).take_while(|(wanted, found)| wanted == *found).count();
        let last = from - 1 + present as u64;
        if present == numbers.len() && last >= at_least {
            Ok(last)
        } else {
            Err(self.missing(last + 1))
        }
    }

    /// Makes the table fit the records `kept`, also if it is lost, or older than a trim.
    fn fit_table(&self, kept: Range<u64>) -> Result<()> {
        self.positions.reserve(0)?;
        if self.is_table_sparse(&kept) || self.positions.base() > kept.start {
            self.positions.0.secure()?;
            self.positions.copy_to_front(kept.start, kept.clone())?;
            self.positions.set_base(kept.start);
        }
        self.positions.reserve(kept.end)
    }

    /// Finds the end, and says what had to be done about it.
    fn resume(&self, mended: Option<Recovery>) -> Result<Option<Recovery>> {
        let (folder, state, lanes) = (&self.folder, self.folder.state(), &self.positions.0);
        let start = Start::of(&state);
        self.start.advance(start);
        // A copy may have a later header than its last segment, but never a clean one.
        let at_least = if state.clean { state.segment } else { state.segment.min(start.segment) };
        let number = self.last_segment(at_least)?;
        let synced = PageNo(state.pages as u32);
        if let Err(error) = lanes.open(synced) {
            let Error::Damaged(_) = error else { return Err(error) };
            lanes.open_all(&mut Report::default())?;
        }
        let writer = &mut *self.writer.lock();
        if number < start.segment {
            lanes.secure()?;
            self.fit_table(start.first..start.first)?;
            self.positions.publish(start.first);
            folder.begin_write()?;
            (writer.number, writer.next) = (start.segment, start.first);
            writer.appender = Some(self.create_segment(start.segment, start.first)?);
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
        let end = mark.first + u64::from(tail.end.count);
        let len = end.max(start.first);
        if number < state.segment {
            let mut report = Report::default();
            report.add(self.missing(number + 1))?;
            recovery.problems.append(&mut report.problems);
            if len < state.len {
                return Err(self.missing(number + 1));
            }
        }
        self.fit_table(start.first..len)?;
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
        // The next record's number does not follow those of this segment.
        if end < len && writer.appender.is_some() {
            folder.begin_write()?;
            self.seal(writer)?;
        }
        if as_closed {
            return Ok(None);
        }
        if start.first > 0 {
            lanes.secure()?;
            self.positions.announce_trim(start.first, start.segment);
            self.remove_trimmed_segments()?;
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
