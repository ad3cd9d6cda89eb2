//! A log on disk: appending and syncing.
//!
//! Segments are numbered from 1, and each names its first record. A batch never spans two. A
//! segment is sealed before the next is made, so only the last can have a torn end.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use parking_lot::Mutex;

use super::positions::{Place, Positions};
use super::scanned::Scanned;
use super::start::KnownStart;
use crate::durable::{Durable, SyncGate};
use crate::error::{Error, Result};
use crate::folder::{Folder, Intent, Role};
use crate::lanes::Lanes;
use crate::report::Recovery;
use crate::segment::{Appender, Position, Record, Segments};
use crate::sys::{self, Dir};

#[derive(Debug)]
pub(super) struct Disk {
    pub(super) folder: Arc<Folder>,
    pub(super) segments: Segments,
    pub(super) positions: Positions<Lanes>,
    /// For a read-only handle: the records that it knows of.
    pub(super) known: Option<AtomicU64>,
    pub(super) start: KnownStart,
    /// Held throughout a trim. It is taken before `writer`, and that before `scanned`.
    pub(super) trimming: Mutex<()>,
    /// The segment that was last searched because the table failed. The table's entries do not move
    /// while this is held.
    pub(super) scanned: Mutex<Scanned>,
    pub(super) writer: Mutex<Writer>,
    pub(super) gate: SyncGate,
    pub(super) segment_size: u64,
    /// Records are shown only once they are synced, so that a failed append can be taken back.
    pub(super) every_write: bool,
    pub(super) recovery: Option<Recovery>,
}

#[derive(Debug)]
pub(super) struct Writer {
    /// The last segment, and unless that is sealed, its appender.
    pub(super) number: u64,
    pub(super) appender: Option<Appender>,
    /// The number of the next record.
    pub(super) next: u64,
    /// How much of the last segment readers may see.
    pub(super) shown: Position,
    /// The size at which the last segment is full.
    pub(super) full_at: u64,
}

/// The size for a new segment. Near the end of a disk it is small, as a trim on a full one can free
/// only whole segments.
pub(super) fn full_at(folder: &Folder, segment_size: u64) -> u64 {
    let room = folder.dir().free_space().map_or(u64::MAX, |free| (free / 4).max(1 << 20));
    segment_size.min(room)
}

impl Disk {
    pub(super) fn append(&self, records: &[Record]) -> Result<Range<u64>> {
        let writer = &mut *self.writer.lock();
        // Under the lock, so that nothing is added after a failed sync has cleaned up.
        self.folder.check_writable()?;
        let numbers = writer.next..writer.next + records.len() as u64;
        if records.is_empty() {
            return Ok(numbers);
        }
        self.positions.0.secure()?;
        self.folder.begin_change()?;
        let len = records.iter().map(Record::frame_len).sum();
        if writer.appender.as_ref().is_some_and(|last| last.is_full_for(len, writer.full_at)) {
            self.seal(writer)?;
        }
        let appender = match &mut writer.appender {
            Some(appender) => appender,
            none => {
                let appender = self.create_segment(writer.number + 1, writer.next)?;
                (writer.number, writer.shown) = (writer.number + 1, appender.end());
                writer.full_at = full_at(&self.folder, self.segment_size);
                none.insert(appender)
            }
        };
        self.positions.reserve(numbers.end)?;
        let mut offset = appender.end().offset;
        appender.append(records)?;
        for (seq, record) in numbers.clone().zip(records) {
            self.positions.set(seq, Place { segment: writer.number, offset });
            offset += record.frame_len();
        }
        writer.next = numbers.end;
        if !self.every_write {
            let end = appender.end();
            self.show(writer, numbers.end, end);
        }
        Ok(numbers)
    }

    fn show(&self, writer: &mut Writer, count: u64, end: Position) {
        if count > self.positions.count() {
            writer.shown = end;
            self.positions.publish(count);
            if let Some(word) = self.positions.count_word() {
                sys::wake_waiters(word);
            }
        }
    }

    pub(super) fn seal(&self, writer: &mut Writer) -> Result<()> {
        let Some(appender) = &mut writer.appender else { return Ok(()) };
        appender.sync()?;
        let end = appender.end();
        self.show(writer, writer.next, end);
        writer.appender.as_mut().map_or(Ok(()), |appender| appender.seal(false))?;
        writer.appender = None;
        Ok(())
    }

    /// The table is synced here, so that a recovery need fill in only the last segment's part.
    pub(super) fn create_segment(&self, number: u64, first: u64) -> Result<Appender> {
        let [size, most] = [number + 1 - self.start.segment(), Place::SEGMENTS]
            .map(|segments| segments.saturating_mul(self.segment_size));
        Error::check_size("a log", size, most)?;
        let lanes = &self.positions.0;
        lanes.sync()?;
        let appender = Appender::create(&self.folder, Role::Segment.file(number), first)?;
        let pages = lanes.reserved_end().0.into();
        self.folder.save(|state| (state.segment, state.pages) = (number, pages))?;
        Ok(appender)
    }

    /// The number of records, which are made durable first: a backup must hold nothing that a
    /// power loss could take from its source.
    pub(super) fn synced_len(&self) -> Result<u64> {
        let (len, state) = (self.catch_up()?, self.folder.current_state()?);
        if self.known.is_none() {
            self.flush()?;
        } else if !state.clean {
            let synced = self.folder.sync_for_backup(Role::Segment.file(state.segment));
            if synced.is_ok() || !self.is_trimmed_segment(state.segment)? {
                synced?;
            }
        }
        Ok(len)
    }

    fn sync(&self) -> Result<()> {
        self.folder.dir().check_healthy()?;
        let (sync, count) = {
            let writer = &mut *self.writer.lock();
            (writer.appender.as_mut().and_then(Appender::begin_sync), writer.next)
        };
        let Some(sync) = sync else { return Ok(()) };
        sync.run()?;
        let writer = &mut *self.writer.lock();
        if writer.appender.as_mut().is_some_and(|appender| appender.finish_sync(&sync)) {
            self.show(writer, count, sync.end);
        }
        Ok(())
    }
}

impl Durable for Disk {
    fn folder(&self) -> Option<&Folder> {
        Some(&self.folder)
    }

    fn open_read_only(&self, dir: Dir) -> Result<Self> {
        Self::open(dir, Intent::Read, self.segment_size, false, self.folder.budget().another())
    }

    fn flush(&self) -> Result<()> {
        self.gate.pass(|| {
            let synced = self.sync();
            if synced.is_err()
                && let Writer { appender: Some(appender), shown, .. } = &mut *self.writer.lock()
            {
                appender.roll_back(*shown);
            }
            synced
        })
    }

    fn close(&self) -> Result<()> {
        let Some(folder) = self.written_folder()? else { return Ok(()) };
        let (writer, lanes) = (&mut *self.writer.lock(), &self.positions.0);
        writer.appender.as_mut().map_or(Ok(()), Appender::settle)?;
        lanes.sync()?;
        lanes.mark_changed();
        folder.close(|state| {
            state.len = writer.next;
            (state.segment, state.pages) = (writer.number, lanes.reserved_end().0.into());
        })
    }
}
