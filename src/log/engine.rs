//! A log on disk or in memory, and the backup of either.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use super::LogStats;
use super::disk::Disk;
use super::memory::Memory;
use super::stored::{Stored, copy_batches};
use crate::durable::{Durable, back_up};
use crate::error::Result;
use crate::folder::{Folder, Identity, Intent, Origin, Progress, Role, diverged};
use crate::lanes::acquire;
use crate::memory::Budget;
use crate::options::Options;
use crate::report::{Backup, Recovery, Report};
use crate::segment::Record;
use crate::sys::{self, Dir};

#[derive(Debug)]
pub(super) enum Engine {
    Disk(Box<Disk>),
    Memory(Box<Memory>),
}

/// The records that a backup is to have.
pub(super) struct ToCopy<'a> {
    log: &'a Engine,
    pub(super) numbers: Range<u64>,
    /// All of them, or none.
    held: Vec<Stored>,
}

impl ToCopy<'_> {
    pub(super) fn get(&self, seq: u64) -> Result<Option<Stored>> {
        match self.held.get(seq.wrapping_sub(self.numbers.start) as usize) {
            Some(stored) => Ok(Some(stored.clone())),
            None => self.log.get(seq),
        }
    }
}

impl Engine {
    pub(super) fn on_disk(disk: Disk) -> Self {
        Self::Disk(Box::new(disk))
    }

    pub(super) fn in_memory() -> Result<Self> {
        Ok(Self::Memory(Box::new(Memory::new()?)))
    }

    fn disk(&self) -> Option<&Disk> {
        if let Self::Disk(disk) = self { Some(disk) } else { None }
    }

    /// The memory for another handle of this log, or for its backup.
    fn budget(&self) -> Arc<Budget> {
        self.disk().map_or_else(|| Budget::new(None), |disk| disk.folder.budget().another())
    }

    /// As [`Self::get`], for a caller who goes on to the next records.
    #[inline]
    pub(super) fn get_in_order(&self, seq: u64) -> Result<Option<Stored>> {
        Ok(self.get(seq)?.inspect(Stored::read_on))
    }

    pub(super) fn append(&self, records: &[Record]) -> Result<Range<u64>> {
        match self {
            Self::Disk(disk) => disk.append(records),
            Self::Memory(memory) => Ok(memory.append(records)),
        }
    }

    #[inline]
    pub(super) fn get(&self, seq: u64) -> Result<Option<Stored>> {
        match self {
            Self::Disk(disk) => disk.get(seq),
            Self::Memory(memory) => Ok(memory.get(seq)),
        }
    }

    pub(super) fn len(&self) -> u64 {
        match self {
            Self::Disk(disk) => disk.len(),
            Self::Memory(memory) => memory.len(),
        }
    }

    pub(super) fn first(&self) -> u64 {
        match self {
            Self::Disk(disk) => disk.first(),
            Self::Memory(memory) => memory.first(),
        }
    }

    /// Drops the records below `first`. If that is beyond the end, the log goes on from there.
    pub(super) fn trim(&self, first: u64) -> Result<()> {
        match self {
            Self::Disk(disk) => return disk.trim(first),
            Self::Memory(memory) => memory.trim(first),
        }
        Ok(())
    }

    /// Says whether there is a record `seq`. If not, it first waits up to `longest` for an append.
    pub(super) fn has_or_wait(&self, seq: u64, longest: Duration) -> Result<bool> {
        let word = match self {
            Self::Disk(disk) => disk.positions.count_word(),
            Self::Memory(memory) => Some(&memory.len),
        };
        // Before the length, so that an append between the two ends the wait at once.
        let seen = word.map(acquire);
        if self.disk().map_or_else(|| Ok(self.len()), Disk::catch_up)? > seq {
            return Ok(true);
        }
        match word.zip(seen) {
            Some((word, seen)) => sys::wait_for_change(word, seen, longest),
            // The table is lost, until a writer makes another.
            None => std::thread::sleep(longest.min(Duration::from_millis(10))),
        }
        Ok(false)
    }

    /// Whether the records below `end` are known to be synced.
    pub(super) fn is_durable(&self, end: u64) -> bool {
        self.disk().is_some_and(|disk| disk.every_write && disk.len() >= end)
    }

    pub(super) fn recovery(&self) -> Option<&Recovery> {
        self.disk()?.recovery.as_ref()
    }

    pub(super) fn verify(&self) -> Result<Report> {
        match self {
            Self::Disk(disk) => disk.verify(),
            Self::Memory(memory) => {
                let first = memory.first();
                Ok(Report { checked: memory.len() - first, ..Report::default() })
            }
        }
    }

    pub(super) fn stats(&self) -> Result<LogStats> {
        let (segments, bytes_on_disk) = match self {
            Self::Disk(disk) => {
                (disk.folder.numbers(Role::Segment)?.len(), disk.folder.allocated()?)
            }
            Self::Memory(memory) => (0, memory.bytes()),
        };
        Ok(LogStats {
            first: self.first(),
            len: self.len(),
            segments: segments as u64,
            bytes_on_disk,
        })
    }

    pub(super) fn identity(&self) -> Identity {
        match self {
            Self::Disk(disk) => *disk.folder.identity(),
            Self::Memory(memory) => memory.identity,
        }
    }

    pub(super) fn origin(&self) -> Result<Origin> {
        match self {
            Self::Disk(disk) => disk.folder.origin(|| disk.synced_len().map(Progress)),
            Self::Memory(_) => Ok(Origin::default()),
        }
    }

    pub(super) fn synced_len(&self) -> Result<u64> {
        self.disk().map_or(Ok(self.len()), Disk::synced_len)
    }

    /// Trims the log in `dest` as this one is, and appends what it lacks. So it is whole at every moment.
    pub(super) fn backup(&self, dest: &Path) -> Result<Backup> {
        let size = self.disk().map_or(Options::new().segment_size, |disk| disk.segment_size);
        let intent = Intent::Backup(self.identity().for_backup()?);
        let copy = Disk::open(intent.open_dir(dest)?, intent, size, false, self.budget())?;
        // The history does not tell of an end that was cut off, nor of backups in format 1.
        let ends_alike = |_| {
            let value = |stored: Option<Stored>| stored.map(|stored| stored.value);
            if copy.first() > self.first() {
                return Err(copy.folder.ahead_of_source());
            }
            for seq in (0..copy.len()).rev().take(16) {
                if value(copy.get(seq)?) != value(self.get(seq)?) && seq >= self.first() {
                    return Err(diverged(dest));
                }
            }
            Ok(())
        };
        back_up(
            &copy,
            &copy.folder,
            || self.origin(),
            ends_alike,
            || self.copy_to(&copy, self.synced_len()?, (size / 4).min(1 << 20)),
        )
    }

    /// Gives `copy` the records below `end`, in writes of about `step` bytes. If a trim overtakes it,
    /// it follows.
    fn copy_to(&self, copy: &Disk, end: u64, step: u64) -> Result<u64> {
        let mut copied = 0;
        loop {
            let left = self.records_to_copy(end)?;
            copy.trim(left.numbers.start)?;
            let write = |records: &[Record]| copy.append(records).map(drop);
            copied += copy_batches(copy.len()..left.numbers.end, step, |seq| left.get(seq), write)?;
            if copy.len() >= left.numbers.end || self.first() <= copy.first() {
                return Ok(copied);
            }
        }
    }

    /// The records that are left below `end`. A trim that has passed `end` may
    /// have cut a batch, within which no copy must end. Then they are the rest of that batch, which
    /// is held so that no further trim can take it.
    pub(super) fn records_to_copy(&self, end: u64) -> Result<ToCopy<'_>> {
        let first = self.first();
        if first <= end {
            return Ok(ToCopy { log: self, numbers: first..end, held: Vec::new() });
        }
        let (first, held) = self.first_batch()?;
        self.synced_len()?;
        Ok(ToCopy { log: self, numbers: first..first + held.len() as u64, held })
    }

    /// The log's start, and the records from there to the end of their batch.
    fn first_batch(&self) -> Result<(u64, Vec<Stored>)> {
        loop {
            let (first, mut batch) = (self.first(), Vec::new());
            while let Some(stored) = self.get(first + batch.len() as u64)? {
                let is_last = stored.ends_batch;
                batch.push(stored);
                if is_last {
                    return Ok((first, batch));
                }
            }
            if self.first() == first {
                return Ok((first, batch));
            }
        }
    }
}

impl Durable for Engine {
    fn folder(&self) -> Option<&Folder> {
        self.disk()?.folder()
    }

    fn open_read_only(&self, dir: Dir) -> Result<Self> {
        let size = self.disk().map_or(Options::new().segment_size, |disk| disk.segment_size);
        Disk::open(dir, Intent::Read, size, false, self.budget()).map(Self::on_disk)
    }

    fn flush(&self) -> Result<()> {
        self.disk().map_or(Ok(()), Disk::flush)
    }

    fn close(&self) -> Result<()> {
        self.disk().map_or(Ok(()), Disk::close)
    }
}
