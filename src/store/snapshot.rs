//! [`Snapshot`]: a `KvStore` as it was at one moment.

use std::sync::Arc;

use super::engine::Engine;
use super::expiry::Deadline;
use super::files::Pin;
use super::notes::Notes;
use super::stored::Stored;
use super::view::View;
use crate::durable::Handle;
use crate::error::Result;
use crate::segment::Value;

/// A [`KvStore`](crate::KvStore) as it was at one moment. No later write, compaction, eviction or
/// expiry changes what it shows, and it holds no writer back.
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
/// It takes about 100 bytes of memory for each of its keys that is overwritten, deleted or moved by a
/// compaction, and the first such change of a key is slower for each open snapshot. Its segment
/// files stay on disk until it is dropped, and so does every file of a large value that is replaced
/// meanwhile. That space is on top of [`max_bytes`](crate::Options::max_bytes).
pub struct Snapshot<'a> {
    handle: &'a Handle<Engine>,
    notes: Arc<Notes>,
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
        let pin = writer.files.pin(|| writer.catalog.highest_number());
        let notes = Arc::new(Notes::new(pin.last_segment(), head.tail()));
        keys.snapshots().add(&notes);
        Ok(Self { handle, notes, len: keys.len(), taken: Deadline::now(), pin: Some(pin) })
    }

    /// In a forked child nobody takes notes.
    fn view(&self) -> Result<&'a View> {
        Ok(&self.handle.writer()?.view)
    }

    fn find<T>(&self, key: &[u8], open: impl Fn(&View, &Stored) -> Result<T>) -> Result<Option<T>> {
        let view = self.view()?;
        let locations = self.notes.locations(view.keys(), view.keys().fingerprint(key))?;
        let open = |stored: &Stored| stored.unless_expired(|| self.taken, || open(view, stored));
        Ok(view.find_among(&locations, key, open)?.flatten())
    }

    /// The value that `key` had.
    ///
    /// # Errors
    ///
    /// Those of [`KvStore::get`](crate::KvStore::get).
    pub fn get(&self, key: &[u8]) -> Result<Option<Value>> {
        self.find(key, View::value)
    }

    /// Whether `key` had a value.
    pub fn contains_key(&self, key: &[u8]) -> Result<bool> {
        Ok(self.find(key, |_, _| Ok(()))?.is_some())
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
        let (view, error) =
            self.view().map_or_else(|it| (None, Some(Err(it))), |it| (Some(it), None));
        let pairs = view.into_iter().flat_map(move |view| {
            self.notes.fingerprints(view.keys()).flat_map(move |fingerprint| {
                let open = |it: &Stored| it.unless_expired(|| self.taken, || view.pair(it));
                let found = fingerprint
                    .and_then(|fingerprint| self.notes.locations(view.keys(), fingerprint))
                    .and_then(|locations| view.each_among(&locations, open));
                found.unwrap_or_else(|error| vec![Err(error)])
            })
        });
        pairs.chain(error)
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
