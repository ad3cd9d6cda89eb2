//! [`Log`]: records in order, read back by number.

#[cfg(feature = "s3")]
mod archive;
mod disk;
mod engine;
mod memory;
mod open;
mod positions;
mod read;
mod repair;
mod scanned;
mod start;
mod stored;
mod trim;

use std::ops::Range;
use std::time::{Duration, Instant};

use engine::Engine;

#[cfg(feature = "s3")]
pub(crate) use self::archive::restore;
use crate::durable::{Handle, common_methods, impl_store};
use crate::error::{Error, Result};
use crate::folder::Intent;
use crate::options::{Durability, Options};
use crate::segment::{Record, Value};
use crate::sys::Dir;

/// The size of a [`Log`].
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct LogStats {
    /// The number of the first record that has not been trimmed.
    pub first: u64,
    /// The number of the next record.
    pub len: u64,
    /// The number of segment files.
    pub segments: u64,
    /// The space that all its files take, or its records if it is in memory.
    pub bytes_on_disk: u64,
}

/// An append-only sequence of records, numbered 0, 1, 2, ...
///
/// By default a record is on disk when [`append`](Self::append) returns, and cannot be read before.
/// Threads that append at the same time share their syncs. Reads take no writer's lock and do not
/// copy. [`trim`](Self::trim) drops old records, and the others keep their numbers.
///
/// ```
/// use lanetrie::Log;
///
/// # let dir = tempfile::tempdir()?;
/// let log = Log::open(&dir)?;
/// assert_eq!(log.append(b"opened")?, 0);
/// assert_eq!(log.append_batch(&[b"debit 5", b"credit 5"])?, 1..3);
/// assert_eq!(log.get(1)?.unwrap(), b"debit 5");
/// for record in log.iter_from(1) {
///     let (seq, bytes) = record?;
///     println!("{seq}: {bytes:?}");
/// }
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// A plain `cp -r` of the folder, made while a writer appends, opens as a prefix of the log with
/// at least all that was appended before the copy began. Beside a trim, use
/// [`backup`](Self::backup).
pub struct Log {
    engine: Handle<Engine>,
}

impl Log {
    /// The most bytes in a record: 2 GiB.
    pub const MAX_RECORD: usize = 1 << 31;
    /// The most bytes in a batch, counting 16 more for each record: 32 GiB.
    const MAX_BATCH: u64 = 1 << 35;
    /// Leaves more numbers than can ever be used.
    const MAX_FIRST: u64 = 1 << 62;
    const DURABILITY: Durability = Durability::EveryWrite;
    const CREATES: bool = true;

    fn start(dir: Dir, intent: Intent, options: &Options) -> Result<Engine> {
        let every_write = options.durability_or(Self::DURABILITY) == Durability::EveryWrite;
        disk::Disk::open(dir, intent, options.segment_size, every_write, options.budget())
            .map(Engine::on_disk)
    }

    common_methods!();

    /// An empty log that lives in memory, and is gone when dropped.
    pub fn in_memory() -> Result<Self> {
        Ok(Self { engine: Handle::new(Engine::in_memory()?, Durability::OnFlush)? })
    }

    /// Appends a record and returns its number. It costs one write, and by default one sync.
    ///
    /// # Errors
    ///
    /// [`TooLarge`](Error::TooLarge) beyond [`MAX_RECORD`](Self::MAX_RECORD), and
    /// [`Io`](Error::Io) if the disk is full or fails. With the default [`Durability`], a failed
    /// append leaves nothing.
    pub fn append(&self, record: &[u8]) -> Result<u64> {
        Error::check_size("a record", record.len() as u64, Self::MAX_RECORD as u64)?;
        Ok(self.write(&[Record::new(record)])?.start)
    }

    /// Appends `records` with one sync, and returns their numbers. Readers, and the log after an
    /// error or a crash, have all of them or none.
    ///
    /// # Errors
    ///
    /// Those of [`append`](Self::append). A batch may have up to 32 GiB.
    pub fn append_batch(&self, records: &[&[u8]]) -> Result<Range<u64>> {
        let sizes = records.iter().map(|record| record.len() as u64);
        Error::check_size("a record", sizes.clone().max().unwrap_or(0), Self::MAX_RECORD as u64)?;
        Error::check_size("a batch", sizes.map(Record::frame_len_of).sum(), Self::MAX_BATCH)?;
        self.write(&records.iter().map(|record| Record::new(record)).collect::<Vec<_>>())
    }

    /// Uses up the numbers below `seq` without records, as [`repair`](Self::repair) does for those
    /// that are lost. This is for copying such a log with its numbers unchanged.
    ///
    /// Each number takes 24 bytes. If other threads append meanwhile, it may skip beyond `seq`.
    pub fn skip_to(&self, seq: u64) -> Result<()> {
        // The length leaves out records that wait for their sync, so go by the numbers given.
        let mut next = self.len();
        while next < seq {
            let lost: Vec<_> = (next..seq).take(4096).map(|_| Record::lost()).collect();
            next = self.write(&lost)?.end;
        }
        Ok(())
    }

    /// The number of the first record that has not been trimmed. It is [`len`](Self::len) if all
    /// have been.
    pub fn first(&self) -> u64 {
        self.engine.reading_or_last().first()
    }

    /// Drops the records with numbers below `before`, durably, and gives their space back. They then
    /// read as `None`. A number beyond the end drops all records that there are.
    ///
    /// Appends, reads and backups go on meanwhile, and the next backup drops the records too.
    ///
    /// Trimmed records may go on using up to one [segment](Options::segment_size) of disk space. In a log
    /// of at most four segments they use at most 1 MiB or as much as the remaining records, whichever is
    /// more. A [`Value`] that is still held keeps its whole segment, and so does a read-only handle until
    /// its next call.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// let log = lanetrie::Log::open(&dir)?;
    /// log.append_batch(&[b"old", b"new"])?;
    /// log.trim(1)?;
    /// assert_eq!((log.first(), log.len(), log.get(0)?), (1, 2, None));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// [`Io`](Error::Io) if the disk fails. The trim has then happened fully or not at all.
    /// Trimming works on a full disk, but there it may free only whole segments.
    pub fn trim(&self, before: u64) -> Result<()> {
        let engine = self.engine.writing()?;
        engine.trim(before.min(engine.len()))
    }

    /// As [`Self::trim`], but if `first` is beyond the end, the log goes on from there.
    pub(crate) fn start_at(&self, first: u64) -> Result<()> {
        Error::check_size("a log's first number", first, Self::MAX_FIRST)?;
        self.engine.writing()?.trim(first)
    }

    fn write(&self, records: &[Record]) -> Result<Range<u64>> {
        let engine = self.engine.writing()?;
        let numbers = engine.append(records)?;
        match self.engine.wrote(records.len() as u64) {
            // An earlier sync has covered the records, so they stand.
            Err(_) if engine.is_durable(numbers.end) => Ok(numbers),
            result => result.map(|()| numbers),
        }
    }

    /// The record with the number `seq`. There is none before the start or beyond the end, nor
    /// where [`repair`](Self::repair) or [`skip_to`](Self::skip_to) has left a gap. It costs about
    /// two cache misses and the checksum.
    ///
    /// # Errors
    ///
    /// [`Damaged`](Error::Damaged) if this record fails its checksum.
    #[inline]
    pub fn get(&self, seq: u64) -> Result<Option<Value>> {
        Ok(self.engine.reading()?.get(seq)?.and_then(|stored| stored.value))
    }

    /// The records from `seq` to what is now the end, in order, with their numbers. Trimmed ones
    /// are left out, and so are the gaps that [`repair`](Self::repair) or
    /// [`skip_to`](Self::skip_to) has left. If every record matters, check that the numbers follow
    /// each other. A damaged record comes as an error, and the iteration goes on past it.
    ///
    /// It also goes backwards: `log.iter_from(0).rev().take(10)` gives the last ten. To follow a
    /// growing log, use [`wait_for`](Self::wait_for).
    pub fn iter_from(
        &self,
        seq: u64,
    ) -> impl DoubleEndedIterator<Item = Result<(u64, Value)>> + '_ {
        let get = |seq| Ok(self.engine.reading()?.get_in_order(seq)?.and_then(|it| it.value));
        let numbered = move |seq| Some(get(seq).transpose()?.map(|bytes| (seq, bytes)));
        let (numbers, error) = match self.engine.reading() {
            Ok(engine) => (seq.max(engine.first())..engine.len(), None),
            Err(error) => (seq..seq, Some(Err(error))),
        };
        numbers.filter_map(numbered).chain(error)
    }

    /// Waits until the record `seq` has been appended, also by another process, and returns `true`.
    /// After `timeout` it returns `false`. On Linux it sleeps until the append wakes it. Elsewhere it
    /// looks every millisecond.
    ///
    /// ```
    /// # use std::time::Duration;
    /// let log = lanetrie::Log::in_memory()?;
    /// std::thread::scope(|scope| {
    ///     scope.spawn(|| log.append(b"news"));
    ///     assert!(log.wait_for(0, Duration::from_secs(60)).unwrap());
    /// });
    /// assert!(!log.wait_for(1, Duration::ZERO)?);
    /// # Ok::<(), lanetrie::Error>(())
    /// ```
    pub fn wait_for(&self, seq: u64, timeout: Duration) -> Result<bool> {
        // A writer that puts copies in the place of the files wakes nobody who has the originals.
        const LOOK_AGAIN: Duration = Duration::from_millis(250);
        let start = Instant::now();
        loop {
            let left = timeout.saturating_sub(start.elapsed());
            let is_there = self.engine.reading()?.has_or_wait(seq, left.min(LOOK_AGAIN))?;
            if is_there || left.is_zero() {
                return Ok(is_there);
            }
        }
    }

    /// Its size. This lists the folder.
    pub fn stats(&self) -> Result<LogStats> {
        self.engine.reading()?.stats()
    }
}

impl_store!(Log);
