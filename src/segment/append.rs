//! Writing frames at the end of a segment.

use super::frame::{Head, Record, Salt};
use super::mark::{Mark, Position};
use crate::error::Result;
use crate::folder::{FileName, Folder, STAMP_LEN};
use crate::sys::File;

/// Frames are gathered into writes of up to this size. A larger payload is not copied.
const BUFFER: usize = 1 << 18;
/// Space is reserved ahead by the file's length, within these bounds.
const RESERVE: (u64, u64) = (1 << 16, 4 << 20);
/// The mark is moved when it has fallen this far behind.
const MARK_LAG: u64 = 1 << 16;

#[derive(Debug)]
pub(crate) struct Appender {
    file: File,
    salt: Salt,
    mark: Mark,
    synced: Position,
    end: Position,
    /// The file has disk space up to here.
    reserved: u64,
    buffer: Vec<u8>,
}

impl Appender {
    /// Creates an empty segment, durably.
    pub(crate) fn create(folder: &Folder, name: FileName, first: u64) -> Result<Self> {
        let (salt, mark) = (Salt::new(folder.identity(), name), Mark::empty(first));
        let file = folder.publish(name, &mark.encode(salt))?;
        let (end, buffer) = (mark.synced, Vec::new());
        Ok(Self { file, salt, mark, synced: end, end, reserved: end.offset, buffer })
    }

    pub(crate) fn end(&self) -> Position {
        self.end
    }

    /// Writes `records` as one batch. After an error the segment must not be appended to again.
    pub(crate) fn append(&mut self, records: &[Record]) -> Result<()> {
        self.reserve(records.iter().map(Record::frame_len).sum())?;
        let (mut next, mut written) = (self.end, self.end.offset);
        let mut write = |bytes: &[u8]| {
            written += bytes.len() as u64;
            self.file.write_at(bytes, written - bytes.len() as u64)
        };
        self.buffer.clear();
        for (index, record) in records.iter().enumerate() {
            let commit = index + 1 == records.len();
            let head = Head::new(self.salt, next.offset, next.count, record, commit);
            self.buffer.extend_from_slice(&head.encode());
            if self.buffer.len() + record.payload.len() > BUFFER {
                write(&self.buffer)?;
                self.buffer.clear();
            }
            if record.payload.len() > BUFFER {
                write(record.payload)?;
            } else {
                self.buffer.extend_from_slice(record.payload);
            }
            self.buffer.extend_from_slice(&head.checksum(record));
            next = Position { offset: head.end(), count: next.count + 1 };
        }
        write(&self.buffer)?;
        self.end = next;
        Ok(())
    }

    /// A sync is quicker where it does not also have to grow the file.
    fn reserve(&mut self, len: u64) -> Result<()> {
        let needed = self.end.offset + len;
        if needed > self.reserved {
            let ahead = needed + self.reserved.clamp(RESERVE.0, RESERVE.1);
            let reserve = |to| self.file.reserve(self.reserved..to).map(|()| to);
            self.reserved = match reserve(ahead) {
                Err(error) if error.is_disk_full() => reserve(needed)?,
                result => result?,
            };
        }
        Ok(())
    }

    /// Makes all frames durable.
    pub(crate) fn sync(&mut self) -> Result<()> {
        if self.synced.offset - self.mark.synced.offset >= MARK_LAG {
            let mark = Mark { synced: self.synced, ..self.mark };
            self.file.write_at(&mark.encode(self.salt), STAMP_LEN as u64)?;
            self.mark = mark;
        }
        self.file.sync()?;
        self.synced = self.end;
        Ok(())
    }
}
