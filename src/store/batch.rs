//! [`WriteBatch`]: many writes that appear together.

use std::sync::atomic::Ordering;

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;

use super::engine::Engine;
use super::keys::Location;
use super::kv::check_sizes;
use super::litter::Drafts;
use super::manifest::Part;
use super::record::Body;
use super::reserve::Load;
use super::table::{Row, SegmentWriter};
use super::write::Changes;
use crate::durable::Handle;
use crate::error::{Error, Result};
use crate::platform::{STRIPES, stripe};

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
    engine: &'a Engine,
    buffers: [CachePadded<Mutex<Changes>>; STRIPES],
    spilled: Mutex<Spilled<'a>>,
    /// Last, so that the files are gone before another batch can begin.
    _turn: Turn<'a>,
}

/// What is on disk already, in segments that `CURRENT` does not name.
struct Spilled<'a> {
    /// Writes the last of `parts`.
    writer: Option<SegmentWriter>,
    parts: Vec<Part>,
    count: u64,
    put_bytes: u64,
    drafts: Drafts<'a>,
}

struct Turn<'a>(&'a Engine);

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.0.batch_open.store(false, Ordering::Release);
    }
}

impl<'a> WriteBatch<'a> {
    pub(super) fn new(handle: &'a Handle<Engine>) -> Result<Self> {
        let engine = handle.writing()?;
        engine.folder.check_writable()?;
        if engine.batch_open.swap(true, Ordering::Acquire) {
            return Err(Error::BatchOpen);
        }
        let drafts = engine.litter.drafts();
        let spilled =
            Spilled { writer: None, parts: Vec::new(), count: 0, put_bytes: 0, drafts }.into();
        Ok(Self { handle, engine, buffers: Default::default(), spilled, _turn: Turn(engine) })
    }

    /// Adds a put. After an error this one is not in the batch, and all others still are.
    pub fn put(&self, key: &[u8], value: &[u8]) -> Result<()> {
        check_sizes(key, value)?;
        let mut blobs = self.handle.writing()?.litter.drafts();
        let body = self.engine.encode(value, &mut blobs)?;
        self.add(key, &body)?;
        if body.blob().is_some() {
            self.spilled.lock().drafts.absorb(&mut blobs);
        }
        Ok(())
    }

    /// Adds a delete, whether the key is there or not.
    pub fn delete(&self, key: &[u8]) -> Result<()> {
        check_sizes(key, &[])?;
        self.handle.writing()?;
        self.add(key, &Body::TOMBSTONE)
    }

    fn add(&self, key: &[u8], body: &Body) -> Result<()> {
        let buffer = &mut *self.buffers[stripe() % STRIPES].lock();
        if buffer.len() >= self.engine.blob_size() as u64 {
            self.retrying(buffer.put_bytes == 0, || self.spill(buffer))?;
        }
        buffer.push(self.engine, key, body);
        Ok(())
    }

    /// Deletes may spend the reserve of disk space.
    fn retrying(&self, only_deletes: bool, mut step: impl FnMut() -> Result<()>) -> Result<()> {
        if only_deletes { self.engine.making_room(step) } else { step() }
    }

    fn spill(&self, buffer: &mut Changes) -> Result<()> {
        let (engine, records) = (self.engine, buffer.records());
        let Spilled { writer, parts, count, put_bytes, drafts } = &mut *self.spilled.lock();
        if buffer.put_bytes > 0 {
            engine.reserve.admit(buffer.put_bytes, || {
                let load = engine.load(&engine.state.lock());
                Load {
                    live_bytes: load.live_bytes + *put_bytes,
                    records: load.records + *count,
                    ..load
                }
            })?;
        }
        let size = engine.reserve.segment_size();
        if let Some(full) = writer.as_mut().filter(|it| it.appender.is_full_for(buffer.len(), size))
        {
            full.seal(0)?;
            *writer = None;
        }
        let writer = match writer {
            Some(writer) => writer,
            none => {
                let part = engine.new_part(&mut engine.state.lock(), true)?;
                let appender = drafts.create(part.name(), part.identity)?;
                parts.push(part);
                none.insert(SegmentWriter::new(part.number, appender))
            }
        };
        writer.append(&records, &buffer.rows)?;
        parts.last_mut().into_iter().for_each(|part| part.count(Row::all(&buffer.rows)));
        *count += buffer.count;
        *put_bytes += buffer.put_bytes;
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
        let engine = self.handle.writing()?;
        let buffers = self.buffers.iter().map(|buffer| buffer.lock()).filter(|it| it.count > 0);
        if self.spilled.lock().parts.is_empty() {
            let mut all = Changes::default();
            buffers.for_each(|buffer| all.absorb(&buffer));
            let drafts = &mut self.spilled.lock().drafts;
            self.retrying(all.put_bytes == 0, || {
                engine.commit(&mut engine.state.lock(), &all, drafts)
            })?;
            return self.handle.after_writing(all.count);
        }

        for mut buffer in buffers {
            self.retrying(buffer.put_bytes == 0, || self.spill(&mut buffer))?;
        }
        let spilled = &mut *self.spilled.lock();
        self.retrying(spilled.put_bytes == 0, || self.commit_spilled(spilled))?;
        self.handle.after_writing(spilled.count)
    }

    fn commit_spilled(&self, Spilled { writer, parts, drafts, .. }: &mut Spilled) -> Result<()> {
        let engine = self.engine;
        writer.as_mut().map_or(Ok(()), |writer| writer.seal(0))?;
        *writer = None;
        engine.begin_change()?;
        engine.folder.dir().sync()?;
        let tables = parts.iter().map(|part| engine.table(part)).collect::<Result<Vec<_>>>()?;
        let mut state = engine.state.lock();
        engine.seal_active(&mut state)?;
        engine.enter_batch(
            &mut state,
            Location::new(parts[0].number.into(), 0),
            &tables,
            |state| {
                engine.save(state, |manifest| {
                    manifest.extend(parts);
                    manifest.base = None;
                })?;
                drafts.keep();
                Ok(())
            },
        )?;
        engine.judge(&mut state);
        Ok(())
    }
}

impl std::fmt::Debug for WriteBatch<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("WriteBatch").finish_non_exhaustive()
    }
}
