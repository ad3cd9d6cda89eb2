//! A log on disk or in memory, and the backup of either.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use super::LogStats;
use super::disk::Disk;
use super::memory::Memory;
use super::stored::Stored;
use crate::durable::{Durable, back_up};
use crate::error::Result;
use crate::folder::{Folder, Intent, Origin, Progress, Role, diverged};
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
        let stored = self.get(seq)?;
        if let Some(Stored { value: Some(value), .. }) = &stored {
            value.read_on();
        }
        Ok(stored)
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
        self.disk().map_or(Ok(Report { checked: self.len(), ..Report::default() }), Disk::verify)
    }

    pub(super) fn stats(&self) -> Result<LogStats> {
        let (segments, bytes_on_disk) = match self {
            Self::Disk(disk) => {
                (disk.folder.numbers(Role::Segment)?.len(), disk.folder.allocated()?)
            }
            Self::Memory(memory) => (0, memory.bytes()),
        };
        Ok(LogStats { len: self.len(), segments: segments as u64, bytes_on_disk })
    }

    /// Appends what the log in `dest` lacks. So that one is a whole prefix at every moment.
    pub(super) fn backup(&self, dest: &Path) -> Result<Backup> {
        let (identity, size) = match self {
            Self::Disk(disk) => (*disk.folder.identity(), disk.segment_size),
            Self::Memory(memory) => (memory.identity, Options::new().segment_size),
        };
        let intent = Intent::Backup(identity.for_backup()?);
        let copy = Disk::open(intent.open_dir(dest)?, intent, size, false, self.budget())?;
        let origin = || match self {
            Self::Disk(disk) => disk.folder.origin(|| disk.synced_len().map(Progress)),
            Self::Memory(_) => Ok(Origin::default()),
        };
        // The history does not tell of an end that was cut off, nor of backups in format 1.
        let ends_alike = |_| {
            let value = |stored: Option<Stored>| stored.map(|stored| stored.value);
            for seq in (0..copy.len()).rev().take(16) {
                if value(copy.get(seq)?) != value(self.get(seq)?) {
                    return Err(diverged(dest));
                }
            }
            Ok(())
        };
        back_up(&copy, &copy.folder, origin, ends_alike, || {
            let len = self.disk().map_or(Ok(self.len()), Disk::synced_len)?;
            self.copy_to(&copy, copy.len()..len, (size / 4).min(1 << 20))
        })
    }

    /// Copies whole batches, joined into writes of about `step` bytes.
    fn copy_to(&self, copy: &Disk, numbers: Range<u64>, step: u64) -> Result<u64> {
        let (mut values, mut held, mut copied) = (Vec::new(), 0, 0);
        for seq in numbers.clone() {
            let Some(Stored { value, ends_batch }) = self.get_in_order(seq)? else { break };
            held += Record::frame_len_of(value.as_ref().map_or(0, |value| value.len() as u64));
            values.push(value);
            if ends_batch && held >= step || seq + 1 == numbers.end {
                let records = values.iter().map(|value| Record::or_lost(value.as_deref()));
                copy.append(&records.collect::<Vec<_>>())?;
                values.clear();
                copied += std::mem::take(&mut held);
            }
        }
        Ok(copied)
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
