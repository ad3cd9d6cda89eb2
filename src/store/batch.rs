//! [`WriteBatch`]: many writes that appear together.

use std::sync::atomic::Ordering;

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;

use super::changes::{Changes, SegmentWriter};
use super::engine::Engine;
use super::files::Drafts;
use super::manifest::SegmentId;
use super::record::Body;
use super::table::{OnDamage, Row, Table};
use super::usage::Usage;
use super::writer::Writer;
use crate::durable::Handle;
use crate::error::{Error, Result};
use crate::platform::{STRIPES, stripe};

pub(super) const MAX_KEY: usize = 1 << 16;
pub(super) const MAX_VALUE: usize = 1 << 31;

pub(super) fn check_sizes(key: &[u8], value: &[u8]) -> Result<()> {
    Error::check_size("a key", key.len() as u64, MAX_KEY as u64)?;
    Error::check_size("a value", value.len() as u64, MAX_VALUE as u64)
}

/// Puts and deletes that become visible, and survive a crash, all together or not at all.
///
/// Any number of threads may fill it at once. Each has a buffer, which goes to disk when it holds
/// 1 MiB, so a batch may be far larger than memory. Of one thread's writes to a key the last wins;
/// of different threads', any one. Dropping the batch discards it.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// let store = lanetrie::KvStore::open(&dir)?;
/// let batch = store.write_batch()?;
/// std::thread::scope(|scope| {
///     let other = scope.spawn(|| batch.put(b"main.o", b"..."));
///     batch.put(b"util.o", b"...").and(other.join().unwrap())
/// })?;
/// assert_eq!(store.get(b"main.o")?, None);
/// batch.commit()?;
/// assert_eq!(store.len(), 2);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[must_use = "nothing is written unless the batch is committed"]
pub struct WriteBatch<'a> {
    handle: &'a Handle<Engine>,
    writer: &'a Writer,
    buffers: [CachePadded<Mutex<Changes>>; STRIPES],
    spilled: Mutex<Spilled<'a>>,
    /// Last, so that the files are gone before another batch can begin.
    _turn: Turn<'a>,
}

/// What is on disk already, in segments that `CURRENT` does not name.
struct Spilled<'a> {
    /// Writes the last of `segments`.
    last: Option<SegmentWriter>,
    segments: Vec<(SegmentId, Usage)>,
    count: u64,
    put_bytes: u64,
    drafts: Drafts<'a>,
}

struct Turn<'a>(&'a Writer);

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.0.batch_open.store(false, Ordering::Release);
    }
}

impl<'a> WriteBatch<'a> {
    pub(super) fn new(handle: &'a Handle<Engine>) -> Result<Self> {
        let writer = handle.writer()?;
        writer.view.folder().check_writable()?;
        if writer.batch_open.swap(true, Ordering::Acquire) {
            return Err(Error::BatchOpen);
        }
        let drafts = writer.files.drafts();
        let spilled =
            Spilled { last: None, segments: Vec::new(), count: 0, put_bytes: 0, drafts }.into();
        Ok(Self { handle, writer, buffers: Default::default(), spilled, _turn: Turn(writer) })
    }

    /// Adds a put. After an error this one is not in the batch, and all others still are.
    pub fn put(&self, key: &[u8], value: &[u8]) -> Result<()> {
        self.write(key, Some(value))
    }

    /// Adds a delete, whether the key is there or not.
    pub fn delete(&self, key: &[u8]) -> Result<()> {
        self.write(key, None)
    }

    pub(super) fn write(&self, key: &[u8], value: Option<&[u8]>) -> Result<()> {
        check_sizes(key, value.unwrap_or_default())?;
        let Writer { files, encoder, view, .. } = self.handle.writer()?;
        if let Some(value) = value.filter(|_| view.folder().size_limit().is_some()) {
            encoder.check_fits(self.spilled.lock().drafts.claimed() + value.len() as u64)?;
        }
        let mut drafts = files.drafts();
        self.add(key, &encoder.encode_change(key, value, &mut drafts)?)?;
        if !drafts.is_empty() {
            self.spilled.lock().drafts.absorb(&mut drafts);
        }
        Ok(())
    }

    fn add(&self, key: &[u8], body: &Body) -> Result<()> {
        let buffer = &mut *self.buffers[stripe() % STRIPES].lock();
        if buffer.len() >= self.writer.encoder.blob_size() as u64 {
            self.writer.retrying(buffer.put_bytes() == 0, || self.spill(buffer))?;
        }
        buffer.push(self.writer.view.keys(), key, body);
        Ok(())
    }

    fn spill(&self, buffer: &mut Changes) -> Result<()> {
        let Spilled { last, segments, count, put_bytes, drafts } = &mut *self.spilled.lock();
        if buffer.put_bytes() > 0 {
            self.writer.reserve.admit_to_batch(buffer.put_bytes(), *put_bytes, *count)?;
        }
        let size = self.writer.reserve.segment_size();
        if let Some(full) = last.as_mut().filter(|it| it.appender.is_full_for(buffer.len(), size)) {
            full.seal(0)?;
            *last = None;
        }
        let last = match last {
            Some(last) => last,
            none => {
                let id = self.writer.catalog.new_segment(true)?;
                let appender = drafts.create(id.name(), id.identity)?;
                segments.push((id, Usage::default()));
                none.insert(SegmentWriter::new(id.number, appender))
            }
        };
        last.append(buffer)?;
        if let Some((_, usage)) = segments.last_mut() {
            usage.add_written(Row::all(buffer.rows()));
        }
        (*count, *put_bytes) = (*count + buffer.count(), *put_bytes + buffer.put_bytes());
        buffer.clear();
        Ok(())
    }

    /// Shows all writes at once, after any that were made outside the batch meanwhile. Readers do
    /// not wait for it, but other writers do.
    ///
    /// A batch whose buffers never filled costs one append and one sync. A larger one is always
    /// synced, whatever the [`Durability`](crate::Durability).
    ///
    /// # Errors
    ///
    /// After an error none of the batch is there, unless what failed was a sync. Then all or none
    /// is there once the store is reopened.
    pub fn commit(self) -> Result<()> {
        let writer = self.handle.writer()?;
        let buffers = self.buffers.iter().map(|buffer| buffer.lock()).filter(|it| it.count() > 0);
        if self.spilled.lock().segments.is_empty() {
            let mut all = Changes::default();
            for buffer in buffers {
                all.absorb(&buffer);
            }
            let drafts = &mut self.spilled.lock().drafts;
            self.writer
                .retrying(all.put_bytes() == 0, || writer.head.lock().commit(&all, drafts))?;
            return self.handle.after_writing(all.count());
        }

        for mut buffer in buffers {
            self.writer.retrying(buffer.put_bytes() == 0, || self.spill(&mut buffer))?;
        }
        let spilled = &mut *self.spilled.lock();
        self.writer.retrying(spilled.put_bytes == 0, || self.commit_spilled(spilled))?;
        self.handle.after_writing(spilled.count)
    }

    fn commit_spilled(&self, Spilled { last, segments, drafts, .. }: &mut Spilled) -> Result<()> {
        if let Some(last) = last {
            last.seal(0)?;
        }
        *last = None;
        let folder = self.writer.view.folder();
        folder.dir().sync()?;
        let tables = segments.iter().map(|(id, _)| Table::open(folder, id.name(), OnDamage::Fail));
        let tables = tables.collect::<Result<Vec<_>>>()?;
        self.writer.head.lock().commit_segments(segments, &tables, drafts)
    }
}

impl std::fmt::Debug for WriteBatch<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("WriteBatch").finish_non_exhaustive()
    }
}
