//! [`WriteBatch`]: many writes that appear together.

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;

use super::changes::Changes;
use super::engine::Engine;
use super::head::BatchTurn;
use super::key::{Key, Space};
use super::record::Body;
use super::registry::UNNAMED;
use super::spill::Spill;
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
/// Any number of threads may fill it at once. Each has a buffer, which goes to disk before it holds
/// much more than 1 MiB, so a batch may be far larger than memory. Of one thread's writes to a key the last wins;
/// of different threads', any one. Dropping the batch discards it. It writes to the unnamed keyspace.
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
    /// That of the unnamed keyspace, which is not cleared while this is open.
    space: Space,
    buffers: [CachePadded<Mutex<Changes>>; STRIPES],
    spilled: Mutex<Spilled<'a>>,
    /// Last, so that the files are gone before another batch can begin.
    _turn: BatchTurn<'a>,
}

/// What is on disk already.
struct Spilled<'a> {
    spill: Spill<'a>,
    count: u64,
    put_bytes: u64,
}

impl<'a> WriteBatch<'a> {
    pub(super) fn new(handle: &'a Handle<Engine>) -> Result<Self> {
        let writer = handle.writer()?;
        writer.view.folder().check_writable()?;
        let turn = writer.head.begin_batch()?;
        let (space, spill) = (writer.view.space(UNNAMED)?, Spill::new(writer.files.drafts()));
        let spilled = Spilled { spill, count: 0, put_bytes: 0 }.into();
        Ok(Self { handle, writer, space, buffers: Default::default(), spilled, _turn: turn })
    }

    /// Adds a put. After an error this one is not in the batch, and all others still are.
    pub fn put(&self, key: &[u8], value: &[u8]) -> Result<()> {
        self.write(key, Some(value))
    }

    /// Adds a delete, whether the key is there or not.
    pub fn delete(&self, key: &[u8]) -> Result<()> {
        self.write(key, None)
    }

    fn write(&self, key: &[u8], value: Option<&[u8]>) -> Result<()> {
        check_sizes(key, value.unwrap_or_default())?;
        let Writer { files, encoder, view, .. } = self.handle.writer()?;
        if let Some(value) = value.filter(|_| view.folder().size_limit().is_some()) {
            encoder.check_fits(self.spilled.lock().spill.drafts.claimed() + value.len() as u64)?;
        }
        let mut drafts = files.drafts();
        self.add(key, &encoder.encode_change(key, value, &mut drafts)?)?;
        if !drafts.is_empty() {
            self.spilled.lock().spill.drafts.absorb(&mut drafts);
        }
        Ok(())
    }

    fn add(&self, key: &[u8], body: &Body) -> Result<()> {
        let buffer = &mut *self.buffers[stripe() % STRIPES].lock();
        if buffer.len() >= self.writer.encoder.blob_size() as u64 {
            self.writer.retrying(buffer.put_bytes() == 0, || self.spill(buffer))?;
        }
        buffer.push(self.writer.view.keys(), Key::new(self.space, key), body);
        Ok(())
    }

    fn spill(&self, buffer: &mut Changes) -> Result<()> {
        let Spilled { spill, count, put_bytes } = &mut *self.spilled.lock();
        if buffer.put_bytes() > 0 {
            self.writer.reserve.admit_to_batch(buffer.put_bytes(), *put_bytes, *count)?;
        }
        spill.append(
            &self.writer.catalog,
            buffer,
            self.writer.view.symbols(),
            self.writer.reserve.segment_size(),
        )?;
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
        if self.spilled.lock().spill.segments.is_empty() {
            let mut all = Changes::default();
            for buffer in buffers {
                all.absorb(&buffer);
            }
            let drafts = &mut self.spilled.lock().spill.drafts;
            self.writer
                .retrying(all.put_bytes() == 0, || writer.head.lock().commit(&all, drafts))?;
            return self.handle.after_writing(all.count());
        }

        for mut buffer in buffers {
            self.writer.retrying(buffer.put_bytes() == 0, || self.spill(&mut buffer))?;
        }
        let spilled = &mut *self.spilled.lock();
        self.writer.retrying(spilled.put_bytes == 0, || {
            let tables = spilled.spill.finish(writer.view.folder())?;
            writer.head.lock().commit_spill(&mut spilled.spill, &tables, None, &mut [])
        })?;
        self.handle.after_writing(spilled.count)
    }
}

impl std::fmt::Debug for WriteBatch<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("WriteBatch").finish_non_exhaustive()
    }
}
