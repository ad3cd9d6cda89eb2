//! [`ObjectStore`]: objects by number.

use std::io::Read;
use std::ops::Range;

use super::engine::{Engine, store_methods};
use super::litter::Drafts;
use super::reader::Reader;
use super::record::Body;
use super::write::Changes;
use crate::durable::{Handle, impl_store};
use crate::error::{Error, Result};
use crate::sys::Access;

/// Objects of any size, numbered 0, 1, 2, ... No number is given twice.
///
/// Objects stream in and out in bounded memory. By default one is on disk when
/// [`put`](Self::put) returns.
///
/// ```
/// use lanetrie::ObjectStore;
///
/// # let dir = tempfile::tempdir()?;
/// let store = ObjectStore::open(&dir)?;
/// let id = store.put(&b"a file, a socket, any Read"[..])?;
/// let text = std::io::read_to_string(store.get(id)?.unwrap())?;
/// assert_eq!((id, text.len()), (0, 26));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct ObjectStore {
    engine: Handle<Engine>,
}

impl ObjectStore {
    store_methods!(ObjectStore);

    /// Stores all that `data` gives, and returns its id. No lock is held while it is read, so a
    /// slow source holds nobody up.
    ///
    /// # Errors
    ///
    /// [`Source`](Error::Source) if `data` fails, and [`Io`](Error::Io) if the disk does. Then
    /// nothing is left and no id is used, unless what failed was the last sync.
    pub fn put(&self, data: impl Read) -> Result<u64> {
        let engine = self.engine.writing()?;
        let mut drafts = engine.litter.drafts();
        let body = engine.encode_stream(data, &mut drafts, |_| ())?;
        Ok(self.add(None, &[body], &mut drafts)?.start)
    }

    /// Stores `objects` with one sync, all or none, and returns their ids.
    ///
    /// # Errors
    ///
    /// Those of [`put`](Self::put), and [`TooLarge`](Error::TooLarge) if the objects that get no
    /// file of their own have more than 1.5 GiB together.
    pub fn put_batch(&self, objects: &[impl AsRef<[u8]>]) -> Result<Range<u64>> {
        let engine = self.engine.writing()?;
        let mut drafts = engine.litter.drafts();
        let bodies = objects.iter().map(|object| engine.encode(object.as_ref(), &mut drafts));
        self.add(None, &bodies.collect::<Result<Vec<_>>>()?, &mut drafts)
    }

    /// Stores an object under the id that it had in another store, in place of any that has this
    /// id. [`put`](Self::put) gives only higher ids from now on.
    pub fn put_at(&self, id: u64, data: impl Read) -> Result<()> {
        let engine = self.engine.writing()?;
        let mut drafts = engine.litter.drafts();
        let body = engine.encode_stream(data, &mut drafts, |_| ())?;
        self.add(Some(id), &[body], &mut drafts).map(drop)
    }

    fn add(&self, first: Option<u64>, bodies: &[Body], drafts: &mut Drafts) -> Result<Range<u64>> {
        let engine = self.engine.writing()?;
        let mut state = engine.state.lock();
        let first = first.unwrap_or(state.manifest.next_id);
        Error::check_size("an id", first, u64::MAX - bodies.len() as u64)?;
        let (ids, mut changes) = (first..first + bodies.len() as u64, Changes::default());
        ids.clone()
            .zip(bodies)
            .for_each(|(id, body)| changes.push(engine, &id.to_le_bytes(), body));
        engine.commit(&mut state, &changes, drafts)?;
        state.manifest.next_id = state.manifest.next_id.max(ids.end);
        drop(state);
        self.engine.after_writing(bodies.len() as u64).map(|()| ids)
    }

    /// The id that the next object will get. On a read-only handle beside a writer, this reads
    /// the newest segment.
    pub fn next_id(&self) -> Result<u64> {
        let engine = self.engine.reading()?;
        match engine.folder.access() {
            Access::Write => Ok(engine.state.lock().manifest.next_id),
            Access::Read => engine.followed_next_id(),
        }
    }

    /// Makes sure, durably, that [`put`](Self::put) gives no id below `next_id`. With
    /// [`put_at`](Self::put_at) this carries a store's ids over to another.
    pub fn skip_to(&self, next_id: u64) -> Result<()> {
        let engine = self.engine.writing()?;
        engine.folder.begin_change()?;
        let state = &mut *engine.state.lock();
        engine.save(state, |manifest| manifest.next_id = manifest.next_id.max(next_id)).map(drop)
    }

    /// The object with the id `id`.
    ///
    /// # Errors
    ///
    /// [`Damaged`](Error::Damaged) if it is. In a large object the [`Reader`] finds that out.
    pub fn get(&self, id: u64) -> Result<Option<Reader>> {
        let engine = self.engine.reading()?;
        engine.find(&id.to_le_bytes(), |stored| engine.reader(stored))
    }

    /// Whether there is an object with the id `id`.
    pub fn contains(&self, id: u64) -> Result<bool> {
        self.engine.reading()?.contains(&id.to_le_bytes())
    }

    /// Removes an object, and says whether it was there. Compaction frees its space.
    pub fn delete(&self, id: u64) -> Result<bool> {
        let found = self.engine.writing()?.delete(&id.to_le_bytes())?;
        self.engine.after_writing(1).map(|()| found)
    }

    /// Each id with the size of its object, in no useful order. Each object that is there
    /// throughout comes exactly once. No lock is held, so the loop may write.
    pub fn list(&self) -> impl Iterator<Item = Result<(u64, u64)>> + '_ {
        self.engine.iterate(|engine| {
            engine.each(|stored| Ok((u64::from_le_bytes(stored.sized_key()?), stored.value_len()?)))
        })
    }
}

impl_store!(ObjectStore);
