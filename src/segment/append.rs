//! Writing frames at the end of a segment.

use std::sync::Arc;

use super::frame::{Head, Position, Record, Salt};
use super::mark::Mark;
use super::scan::Tail;
use super::window::{self, Window};
use crate::error::Result;
use crate::folder::{FileName, Folder, STAMP_LEN};
use crate::sys::File;

/// Frames are gathered into writes of up to this size. A larger payload is not copied.
const BUFFER: usize = 1 << 18;
/// Space is reserved ahead by a quarter of the file's length, within these bounds.
const RESERVE: (u64, u64) = (1 << 14, 4 << 20);
/// The mark is moved when it has fallen this far behind.
const MARK_LAG: u64 = 1 << 16;
/// The disk is set to work after this many bytes, so that a sync finds little left to do.
const WRITE_BEHIND: u64 = 4 << 20;

#[derive(Debug)]
pub(crate) struct Appender {
    file: Arc<File>,
    salt: Salt,
    mark: Mark,
    synced: Position,
    end: Position,
    /// The offset of the last frame that was appended.
    last: u64,
    /// The file has disk space up to here. A draft reserves none.
    reserved: Option<u64>,
    /// The remains of a failed write may reach up to here, and must go before anything follows.
    remains: Option<u64>,
    buffer: Vec<u8>,
    window: Window,
}

/// A sync that can run while others append.
#[derive(Debug)]
pub(crate) struct Syncing {
    file: Arc<File>,
    pub(crate) end: Position,
}

impl Syncing {
    pub(crate) fn run(&self) -> Result<()> {
        self.file.sync()
    }
}

impl Appender {
    fn new(file: File, salt: Salt, mark: Mark, reserved: Option<u64>) -> Self {
        let (file, end, buffer) = (Arc::new(file), mark.synced, Vec::new());
        Self {
            file,
            salt,
            mark,
            synced: end,
            end,
            last: 0,
            reserved,
            remains: None,
            buffer,
            window: Window::default(),
        }
    }

    /// Creates an empty segment, durably.
    pub(crate) fn create(folder: &Folder, name: FileName, first: u64) -> Result<Self> {
        let (salt, mark) = (Salt::new(folder.identity(), name), Mark::empty(first));
        Ok(Self::resume(folder.publish(name, &mark.encode(salt))?, salt, mark))
    }

    /// Makes the empty `file` a segment that nothing reads or relies on before it is sealed.
    pub(crate) fn draft(file: File, folder: &Folder, name: FileName, first: u64) -> Result<Self> {
        file.write_at(&folder.identity().stamp(name), 0)?;
        Ok(Self::new(file, Salt::new(folder.identity(), name), Mark::empty(first), None))
    }

    /// Goes on with a segment that ends at its mark.
    pub(crate) fn resume(file: File, salt: Salt, mark: Mark) -> Self {
        Self::new(file, salt, mark, Some(mark.synced.offset))
    }

    /// Goes on with a segment after a crash or a cut: makes it end, durably, where `tail` says.
    ///
    /// If there is or was anything beyond that, a reader may hold it, and so it is never written
    /// over. The segment is sealed instead, and there is no appender.
    pub(crate) fn recover(file: File, salt: Salt, mark: Mark, tail: Tail) -> Result<Option<Self>> {
        // A sync may have failed, and left these pages marked as written.
        file.write_again(mark.synced.offset.min(tail.end.offset)..tail.end.offset)?;
        file.sync()?;
        let sealed = mark.sealed || tail.lost > 0 || tail.written > tail.end.offset;
        let mut appender =
            Self::resume(file, salt, Mark { synced: tail.end, sealed, ..Mark::empty(mark.first) });
        appender.write_mark(appender.mark)?;
        appender.file.sync()?;
        appender.file.mark_changed();
        Ok((!sealed).then_some(appender))
    }

    /// How far the frames are known to be durable.
    pub(crate) fn synced(&self) -> Position {
        self.synced
    }

    pub(crate) fn end(&self) -> Position {
        self.end
    }

    /// Whether `len` more bytes belong in a new segment, if segments are to have `size`.
    pub(crate) fn is_full_for(&self, len: u64, size: u64) -> bool {
        self.end.count > 0 && self.end.offset + len > size
    }

    /// Writes `records` as one batch. After an error none of it is there.
    pub(crate) fn append(&mut self, records: &[Record]) -> Result<()> {
        let (start, len) = (self.end, records.iter().map(Record::frame_len).sum());
        self.erase_remains()?;
        self.reserve(len)?;
        if let Err(error) = self.write(records) {
            // What was written lacks the end of its batch, so it can wait if this fails too.
            self.remains = Some(start.offset + len);
            let _ = self.erase_remains();
            return Err(error);
        }
        let [from, to] = [start, self.end].map(|at| at.offset / WRITE_BEHIND * WRITE_BEHIND);
        if from < to {
            self.file.start_writing(from..to);
        }
        Ok(())
    }

    fn write(&mut self, records: &[Record]) -> Result<()> {
        let (mut next, mut written, mut last) = (self.end, self.end.offset, self.last);
        let mut write = |bytes: &[u8]| {
            written += bytes.len() as u64;
            self.file.write_at(bytes, written - bytes.len() as u64)
        };
        self.buffer.clear();
        for (index, record) in records.iter().enumerate() {
            let commit = index + 1 == records.len();
            let head = Head::new(self.salt, next.offset, next.count, record, commit);
            self.buffer.extend_from_slice(&head.encode());
            self.buffer.extend_from_slice(record.prefix);
            if self.buffer.len() + record.payload.len() > BUFFER {
                write(&self.buffer)?;
                self.buffer.clear();
            }
            if record.payload.len() >= BUFFER {
                write(record.payload)?;
            } else {
                self.buffer.extend_from_slice(record.payload);
            }
            self.buffer.extend_from_slice(&head.checksum(record));
            (last, next) = (head.offset, head.after());
        }
        match self.reserved.filter(|_| next.offset - self.end.offset <= window::LONGEST_APPEND) {
            Some(reserved) => {
                self.window.write(&self.file, &self.buffer, self.end.offset, reserved)?
            }
            None => write(&self.buffer)?,
        }
        (self.last, self.end) = (last, next);
        Ok(())
    }

    /// A sync is quicker where it does not also have to grow the file.
    fn reserve(&mut self, len: u64) -> Result<()> {
        let needed = self.end.offset + len;
        if let Some(reserved) = self.reserved.filter(|reserved| needed > *reserved) {
            let ahead = needed + (reserved / 4).clamp(RESERVE.0, RESERVE.1);
            self.reserved = Some(self.file.reserve_ahead(reserved, needed, ahead, 4096)?);
        }
        Ok(())
    }

    /// Takes back the frames from `start` on, which nobody has read and no sync has claimed. They
    /// are whole, so if they cannot be erased, nothing may follow.
    pub(crate) fn roll_back(&mut self, start: Position) {
        if start.offset < self.end.offset {
            (self.remains, self.end) = (self.remains.max(Some(self.end.offset)), start);
            if let Err(error) = self.erase_remains() {
                self.file.poison(&error);
            }
        }
    }

    /// The zeros are synced, or a power loss could mix the old frames with those that follow. A
    /// draft is simply cut when it is sealed.
    fn erase_remains(&mut self) -> Result<()> {
        if let (Some(end), Some(_)) = (self.remains, self.reserved) {
            self.file.write_zeros(self.end.offset..end)?;
            self.file.sync()?;
        }
        self.remains = None;
        Ok(())
    }

    fn write_mark(&mut self, mark: Mark) -> Result<()> {
        self.file.write_at(&mark.encode(self.salt), STAMP_LEN as u64)?;
        self.mark = mark;
        Ok(())
    }

    /// The sync for all frames so far, unless they are durable. [`Self::finish_sync`] follows it.
    pub(crate) fn begin_sync(&mut self) -> Option<Syncing> {
        self.window = Window::default();
        if self.synced.offset - self.mark.synced.offset >= MARK_LAG {
            // A mark that stays behind costs only time at the next recovery.
            let _ = self.write_mark(Mark { synced: self.synced, ..self.mark });
        }
        (self.synced != self.end).then(|| Syncing { file: self.file.clone(), end: self.end })
    }

    /// Says whether the sync was this segment's, and the latest.
    pub(crate) fn finish_sync(&mut self, sync: &Syncing) -> bool {
        let news = Arc::ptr_eq(&self.file, &sync.file) && sync.end.offset > self.synced.offset;
        self.synced = if news { sync.end } else { self.synced };
        news
    }

    /// Makes all frames durable.
    pub(crate) fn sync(&mut self) -> Result<()> {
        let Some(sync) = self.begin_sync() else { return Ok(()) };
        sync.run()?;
        self.finish_sync(&sync);
        Ok(())
    }

    /// Syncs, and moves the mark to the end, for a close.
    pub(crate) fn settle(&mut self) -> Result<()> {
        self.erase_remains()?;
        self.sync()?;
        if self.mark.synced != self.end {
            self.write_mark(Mark { synced: self.end, ..self.mark })?;
            self.file.sync()?;
        }
        self.file.mark_changed();
        Ok(())
    }

    /// Ends the segment for good, durably. The name of a draft still needs its folder synced.
    /// If its last frame is a table, the mark says where that is.
    pub(crate) fn seal(&mut self, ends_in_table: bool) -> Result<()> {
        let last = if ends_in_table { self.last } else { 0 };
        match self.reserved {
            None => self.file.set_len(self.end.offset)?,
            // Not cut, since readers have mapped its length.
            Some(reserved) => {
                self.sync()?;
                self.file.release(self.end.offset..reserved);
            }
        }
        self.reserved = self.reserved.map(|_| self.end.offset);
        self.write_mark(Mark { synced: self.end, sealed: true, last, ..self.mark })?;
        self.file.sync()?;
        if self.reserved.is_some() {
            self.file.mark_changed();
        }
        Ok(())
    }
}
