//! [`ObjectStore`]: objects by number.

use std::io::Read;
use std::ops::Range;

use super::changes::Changes;
use super::engine::{Engine, store_methods};
use super::files::Drafts;
use super::key::Key;
use super::reader::Reader;
use super::record::Body;
use super::registry::UNNAMED;
use crate::durable::{Handle, impl_store};
use crate::error::{Error, Result};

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
        let writer = self.engine.writer()?;
        let mut drafts = writer.files.drafts();
        let body = writer.encoder.encode_stream(data, &mut drafts, |_| ())?;
        Ok(self.add(None, &[body], &mut drafts)?.start)
    }

    /// Stores `objects` with one sync, all or none, and returns their ids.
    ///
    /// # Errors
    ///
    /// Those of [`put`](Self::put), and [`TooLarge`](Error::TooLarge) if the objects that get no
    /// file of their own have more than 1.5 GiB together.
    pub fn put_batch(&self, objects: &[impl AsRef<[u8]>]) -> Result<Range<u64>> {
        let writer = self.engine.writer()?;
        let mut drafts = writer.files.drafts();
        let bodies =
            objects.iter().map(|object| writer.encoder.encode(object.as_ref(), &mut drafts));
        self.add(None, &bodies.collect::<Result<Vec<_>>>()?, &mut drafts)
    }

    /// Stores an object under the id that it had in another store, in place of any that has this
    /// id. [`put`](Self::put) gives only higher ids from now on.
    pub fn put_at(&self, id: u64, data: impl Read) -> Result<()> {
        let writer = self.engine.writer()?;
        let mut drafts = writer.files.drafts();
        let body = writer.encoder.encode_stream(data, &mut drafts, |_| ())?;
        self.add(Some(id), &[body], &mut drafts).map(drop)
    }

    fn add(&self, first: Option<u64>, bodies: &[Body], drafts: &mut Drafts) -> Result<Range<u64>> {
        let writer = self.engine.writer()?;
        let ids = writer.retrying(false, || {
            let mut head = writer.head.lock();
            let first = first.unwrap_or_else(|| writer.catalog.next_id());
            Error::check_size("an id", first, u64::MAX - bodies.len() as u64)?;
            let (ids, mut changes) = (first..first + bodies.len() as u64, Changes::default());
            for (id, body) in ids.clone().zip(bodies) {
                changes.push(writer.view.keys(), Key::plain(&id.to_le_bytes()), body);
            }
            head.commit(&changes, drafts)?;
            writer.catalog.raise_next_id(ids.end);
            Ok(ids)
        })?;
        self.engine.after_writing(bodies.len() as u64).map(|()| ids)
    }

    /// The id that the next object will get. On a read-only handle beside a writer, this reads
    /// the newest segment.
    pub fn next_id(&self) -> Result<u64> {
        self.engine.reading()?.source().next_id()
    }

    /// Makes sure, durably, that [`put`](Self::put) gives no id below `next_id`. With
    /// [`put_at`](Self::put_at) this carries a store's ids over to another.
    pub fn skip_to(&self, next_id: u64) -> Result<()> {
        let writer = self.engine.writer()?;
        writer.view.folder().begin_change()?;
        let _no_put_meanwhile = writer.head.lock();
        writer.catalog.skip_ids(next_id)
    }

    /// The object with the id `id`.
    ///
    /// # Errors
    ///
    /// [`Damaged`](Error::Damaged) if it is. In a large object the [`Reader`] finds that out.
    pub fn get(&self, id: u64) -> Result<Option<Reader>> {
        let view = self.engine.view()?;
        view.find(Key::plain(&id.to_le_bytes()), |stored| view.reader(stored))
    }

    /// Whether there is an object with the id `id`.
    pub fn contains(&self, id: u64) -> Result<bool> {
        self.engine.view()?.contains(Key::plain(&id.to_le_bytes()))
    }

    /// Removes an object, and says whether it was there. Compaction frees its space.
    pub fn delete(&self, id: u64) -> Result<bool> {
        Ok(self.engine.delete(UNNAMED, &[&id.to_le_bytes()])? > 0)
    }

    /// Removes objects with one sync, all or none, and says how many were there.
    pub fn delete_batch(&self, ids: &[u64]) -> Result<u64> {
        self.engine.delete(UNNAMED, &ids.iter().map(bytemuck::bytes_of).collect::<Vec<_>>())
    }

    /// Removes the objects whose ids `keep` refuses, with one sync at the end, and says how many went.
    /// `keep` runs with no lock held. Objects that get new ids meanwhile are kept without asking.
    ///
    /// # Errors
    ///
    /// Those of [`list`](Self::list) and [`delete`](Self::delete). It is not atomic: after an error or a
    /// crash, some of the objects may be gone.
    pub fn retain(&self, mut keep: impl FnMut(&u64) -> bool) -> Result<u64> {
        let first_new = self.engine.writer()?.catalog.next_id();
        let ids =
            self.engine.each_to_delete(UNNAMED, |_, it| it.sized_key().map(u64::from_le_bytes));
        let unwanted = ids.filter_map(|id| match id {
            Ok(id) if id >= first_new || keep(&id) => None,
            id => Some(id.map(|id| (id.to_le_bytes(), ()))),
        });
        self.engine.delete_all(UNNAMED, unwanted, |_, ()| Ok(true))
    }

    /// Each id with the size of its object, in no useful order. Each object that is there
    /// throughout comes exactly once. No lock is held, so the loop may write.
    pub fn list(&self) -> impl Iterator<Item = Result<(u64, u64)>> + '_ {
        self.engine.each(UNNAMED, |_, stored| {
            Ok((u64::from_le_bytes(stored.sized_key()?), stored.value_len()?))
        })
    }
}

impl_store!(ObjectStore);
