//! [`Snapshot`]: a `KvStore` as it was at one moment.

use std::sync::Arc;

use super::engine::Engine;
use super::expiry::Deadline;
use super::files::Pin;
use super::key::{Key, Space};
use super::keyspace::Keyspace;
use super::location::Fingerprint;
use super::notes::Notes;
use super::registry::{Registry, UNNAMED, count_key};
use super::scan::Order;
use super::stored::Stored;
use super::view::View;
use crate::durable::{Handle, or_error};
use crate::error::Result;
use crate::mapped::Few;
use crate::segment::Value;

/// A [`KvStore`](crate::KvStore) as it was at one moment. No later write, `clear`, compaction,
/// eviction or expiry changes what it shows, and it holds no writer back. The methods that end in `_in` read a
/// [`Keyspace`], and one that did not exist at that moment is empty.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// let store = lanetrie::KvStore::open(&dir)?;
/// store.put(b"balance", b"10")?;
/// let snapshot = store.snapshot()?;
/// store.put(b"balance", b"7")?;
/// assert_eq!(snapshot.get(b"balance")?.unwrap(), b"10");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// # What a long one costs
///
/// It takes about 100 bytes of memory for each of its keys that is overwritten, deleted, cleared or moved by a
/// compaction, and the first such change of a key is slower for each open snapshot. Its segment
/// files stay on disk until it is dropped, and so does every file of a large value that is replaced
/// meanwhile. That space is on top of [`max_bytes`](crate::Options::max_bytes).
pub struct Snapshot<'a> {
    handle: &'a Handle<Engine>,
    notes: Arc<Notes>,
    registry: Arc<Registry>,
    len: u64,
    taken: Deadline,
    pin: Option<Pin<'a>>,
}

impl<'a> Snapshot<'a> {
    pub(super) fn take(handle: &'a Handle<Engine>) -> Result<Self> {
        let writer = handle.writer()?;
        let (head, keys) = (writer.head.lock(), writer.view.keys());
        if !keys.is_at_rest() {
            // A batch could be neither finished nor undone.
            writer.view.folder().check_writable()?;
        }
        let registry = writer.view.registry()?;
        let pin = writer.files.pin(|| writer.catalog.highest_number());
        let notes = Arc::new(Notes::new(pin.last_segment(), head.tail()));
        keys.snapshots().add(&notes);
        Ok(Self {
            handle,
            notes,
            registry,
            len: keys.len(),
            taken: Deadline::now(),
            pin: Some(pin),
        })
    }

    /// In a forked child nobody takes notes.
    fn view(&self) -> Result<&'a View> {
        Ok(&self.handle.writer()?.view)
    }

    fn find<T>(&self, key: Key, open: impl Fn(&View, &Stored) -> Result<T>) -> Result<Option<T>> {
        let view = self.view()?;
        let locations = self.notes.locations(view.keys(), view.keys().fingerprint(key))?;
        let open = |stored: &Stored| stored.unless_expired(|| self.taken, || open(view, stored));
        Ok(view.find_among(&locations, key, open)?.flatten())
    }

    fn find_in<T>(
        &self,
        keyspace: &str,
        key: &[u8],
        open: impl Fn(&View, &Stored) -> Result<T>,
    ) -> Result<Option<T>> {
        self.registry.space(keyspace).map_or(Ok(None), |it| self.find(Key::new(it, key), open))
    }

    fn pairs_in(&self, space: Space) -> impl Iterator<Item = Result<(Value, Value)>> + '_ {
        or_error(self.view().map(move |view| {
            let locations = move |fingerprint| self.notes.locations(view.keys(), fingerprint);
            let sight = move |found: Result<Fingerprint>| {
                let (fingerprint, all) = found.and_then(|it| Ok((it, locations(it)?)))?;
                Ok(Few::from_elem(
                    (fingerprint, all.first().copied().filter(|_| all.len() == 1)),
                    1,
                ))
            };
            let sightings = self.notes.fingerprints(view.keys()).map(sight);
            view.scan(Some(space), Order::Files, sightings).flat_map(move |sighting| {
                let open = |it: &Stored| it.unless_expired(|| self.taken, || view.pair(it));
                let found = sighting.and_then(|sighting| match sighting {
                    (_, Some(location)) => view.each_among(&[location], space, open),
                    (fingerprint, None) => view.each_among(&locations(fingerprint)?, space, open),
                });
                found.unwrap_or_else(|error| vec![Err(error)])
            })
        }))
    }

    /// The value that `key` had.
    ///
    /// # Errors
    ///
    /// Those of [`KvStore::get`](crate::KvStore::get).
    pub fn get(&self, key: &[u8]) -> Result<Option<Value>> {
        self.find_in(UNNAMED, key, View::value)
    }

    /// Whether `key` had a value.
    pub fn contains_key(&self, key: &[u8]) -> Result<bool> {
        Ok(self.find_in(UNNAMED, key, |_, _| Ok(()))?.is_some())
    }

    /// What the store's `len` was.
    pub fn len(&self) -> u64 {
        self.len
    }

    /// Whether [`len`](Self::len) is zero.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// All keys and values, each once, in no useful order. A damaged place comes as an error, and the
    /// iteration goes on past it.
    pub fn iter(&self) -> impl Iterator<Item = Result<(Value, Value)>> + '_ {
        self.pairs_in(self.registry.unnamed())
    }

    /// As [`get`](Self::get), in a keyspace.
    pub fn get_in(&self, space: &Keyspace, key: &[u8]) -> Result<Option<Value>> {
        self.find_in(space.name(), key, View::value)
    }

    /// As [`contains_key`](Self::contains_key), in a keyspace.
    pub fn contains_key_in(&self, space: &Keyspace, key: &[u8]) -> Result<bool> {
        Ok(self.find_in(space.name(), key, |_, _| Ok(()))?.is_some())
    }

    /// What the keyspace's `len` was.
    pub fn len_in(&self, space: &Keyspace) -> Result<u64> {
        match self.registry.space(space.name()) {
            Some(space) if space == self.registry.unnamed() => Ok(self.len),
            Some(space) => {
                Ok(self.find(count_key(&space), |_, it| Stored::count(it))?.unwrap_or(0))
            }
            None => Ok(0),
        }
    }

    /// As [`iter`](Self::iter), in a keyspace.
    pub fn iter_in(
        &self,
        space: &Keyspace,
    ) -> impl Iterator<Item = Result<(Value, Value)>> + use<'_, 'a> {
        self.registry.space(space.name()).into_iter().flat_map(|space| self.pairs_in(space))
    }
}

impl Drop for Snapshot<'_> {
    fn drop(&mut self) {
        match self.view() {
            Ok(view) => view.keys().snapshots().remove(&self.notes),
            // The files and the locks are the parent's.
            Err(_) => std::mem::forget(self.pin.take()),
        }
    }
}

impl std::fmt::Debug for Snapshot<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Snapshot").field("len", &self.len).finish_non_exhaustive()
    }
}
