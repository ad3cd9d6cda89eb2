//! Opening a log: as it was closed, after a crash, or as a copy that raced its writer.

use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;

use super::disk::{Disk, Writer};
use super::positions::Positions;
use super::read::Scanned;
use super::repair::mend_segments;
use crate::durable::SyncGate;
use crate::error::{Error, Result};
use crate::folder::{Folder, Intent, Kind, Role, Schema};
use crate::lanes::{Lanes, PageNo};
use crate::report::{Recovery, Report};
use crate::segment::{Appender, Position, Segment, Segments};
use crate::sys::Access;

impl Disk {
    pub(super) fn open(dir: &Path, intent: Intent, size: u64, every_write: bool) -> Result<Self> {
        let folder = Arc::new(Folder::open(dir, Schema::sized(Kind::Log, 0, 0), intent)?);
        let writer = Writer { number: 0, appender: None, next: 0, shown: Position::START };
        let mut disk = Self {
            segments: Segments::new(&folder, size),
            positions: Positions(Lanes::new(Some(folder.clone()), false)),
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

    /// The number of the last segment, which must be `at_least`, with none missing before it.
    fn last_segment(&self, at_least: u64) -> Result<u64> {
        let numbers = self.folder.numbers(Role::Segment)?;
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
            self.positions.reserve(0)?;
            self.positions.publish(0);
            folder.begin_write()?;
            (writer.number, writer.appender) = (1, Some(self.create_segment(1, 0)?));
            return Ok(mended);
        }

        let name = Role::Segment.file(number);
        let file = folder.open_file(name, Access::Write)?;
        let segment = Segment::of(&file, folder, name, 0)?;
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
        self.positions.publish(len);
        if !as_closed {
            folder.begin_write()?;
        }
        writer.appender = match (intact, mark.sealed) {
            (true, true) => file.sync().map(|()| None)?,
            _ if as_closed => Some(Appender::resume(file, segment.salt, mark)),
            _ => Some(Appender::recover(file, segment.salt, mark, tail)?),
        };
        if as_closed {
            return Ok(None);
        }
        folder.save(|state| (state.segment, state.len) = (number, len))?;
        recovery.lost += tail.lost.max(state.len.saturating_sub(len));
        Ok(Some(Recovery { kept: len, ..recovery }))
    }
}
