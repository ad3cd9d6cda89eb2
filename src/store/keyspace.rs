//! [`Keyspace`]: a map of its own inside a `KvStore`.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, SystemTime};

use super::engine::Engine;
use super::expiry::Deadline;
use super::scope::{Pair, Scope};
use crate::durable::Handle;
use crate::error::{Error, Result};
use crate::segment::Value;

/// A named map inside a [`KvStore`](crate::KvStore), with keys of its own. One
/// [`Batch`](crate::Batch) can write to several keyspaces atomically.
///
/// ```
/// use lanetrie::{Batch, KvStore};
///
/// # let dir = tempfile::tempdir()?;
/// let store = KvStore::open(&dir)?;
/// let (due, paid) = (store.keyspace("due")?, store.keyspace("paid")?);
/// due.put(b"17", b"5.00")?;
///
/// let mut batch = Batch::new();
/// batch.delete_in(&due, b"17");
/// batch.put_in(&paid, b"17", b"5.00");
/// store.apply(&batch)?;
/// assert_eq!((due.len(), paid.len(), store.len()), (0, 1, 0));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// It borrows nothing, is cheap to clone, and keeps its store open until it is dropped. Only the
/// store's [`close`](crate::KvStore::close) ends that early, and then each call gives
/// [`Closed`](Error::Closed). It stands for a name, so while no keyspace has that name each call gives
/// [`NoKeyspace`](Error::NoKeyspace).
///
/// # What it costs
///
/// All keyspaces share the store's files, trie, syncs and options. A write that adds or removes keys also
/// appends the keyspace's new count, once for each call or batch. An iteration scans the whole trie,
/// but reads only the records of its keyspace.
#[derive(Clone)]
pub struct Keyspace {
    engine: Arc<Handle<Engine>>,
    name: Arc<str>,
    last_len: Arc<AtomicU64>,
}

impl Keyspace {
    pub(super) fn new(engine: &Arc<Handle<Engine>>, name: &str) -> Self {
        Self { engine: engine.share(), name: name.into(), last_len: Arc::default() }
    }

    fn scope(&self) -> Scope<'_> {
        Scope { engine: &self.engine, name: &self.name, may_close: true }
    }

    /// Once the store is closed, another writer may change what this handle has mapped.
    #[inline]
    fn read<T>(&self, read: impl FnOnce() -> Result<T>) -> Result<T> {
        self.engine.check_open()?;
        let result = read();
        self.engine.check_open().and(result)
    }

    fn read_each<T>(
        &self,
        mut items: impl Iterator<Item = Result<T>>,
    ) -> impl Iterator<Item = Result<T>> {
        let mut has_ended = false;
        std::iter::from_fn(move || {
            if has_ended {
                return None;
            }
            let item = self.read(|| items.next().transpose());
            has_ended = matches!(item, Err(Error::Closed { .. }));
            item.transpose()
        })
    }

    /// Its name, which is empty for the store's unnamed keyspace.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The number of its keys, which is zero while it is removed. Where a `get` would fail for another
    /// reason, this gives the last number that it could read.
    pub fn len(&self) -> u64 {
        let len = match self.read(|| self.engine.view()?.len_of(&self.name)) {
            Ok(len) => len,
            Err(Error::NoKeyspace { .. }) => 0,
            Err(_) => return self.last_len.load(Ordering::Relaxed),
        };
        self.last_len.store(len, Ordering::Relaxed);
        len
    }

    /// Whether [`len`](Self::len) is zero.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// As [`KvStore::get`](crate::KvStore::get).
    pub fn get(&self, key: &[u8]) -> Result<Option<Value>> {
        self.read(|| self.scope().get(key))
    }

    /// As [`KvStore::get_many`](crate::KvStore::get_many).
    pub fn get_many(&self, keys: &[impl AsRef<[u8]>]) -> Result<Vec<Option<Value>>> {
        self.read(|| self.scope().get_many(keys))
    }

    /// As [`KvStore::contains_key`](crate::KvStore::contains_key).
    pub fn contains_key(&self, key: &[u8]) -> Result<bool> {
        self.read(|| self.scope().contains_key(key))
    }

    /// As [`KvStore::iter`](crate::KvStore::iter).
    pub fn iter(&self) -> impl Iterator<Item = Result<(Value, Value)>> + '_ {
        self.read_each(self.scope().iter())
    }

    pub(crate) fn iter_with_deadlines(
        &self,
    ) -> impl Iterator<Item = Result<(Pair, Option<SystemTime>)>> + '_ {
        self.read_each(self.scope().iter_with_deadlines())
    }

    /// As [`KvStore::list`](crate::KvStore::list).
    pub fn list(&self) -> impl Iterator<Item = Result<(Value, u64)>> + '_ {
        self.read_each(self.scope().list())
    }

    /// As [`KvStore::put`](crate::KvStore::put).
    pub fn put(&self, key: &[u8], value: &[u8]) -> Result<()> {
        self.scope().put(key, value, None)
    }

    /// As [`KvStore::put_expiring`](crate::KvStore::put_expiring).
    pub fn put_expiring(&self, key: &[u8], value: &[u8], after: Duration) -> Result<()> {
        self.scope().put(key, value, Some(Deadline::after(after)))
    }

    pub(crate) fn put_until(&self, key: &[u8], value: &[u8], time: SystemTime) -> Result<()> {
        self.scope().put(key, value, Some(Deadline::at(time)))
    }

    /// As [`KvStore::delete`](crate::KvStore::delete).
    pub fn delete(&self, key: &[u8]) -> Result<bool> {
        self.scope().delete(key)
    }

    /// As [`KvStore::compare_and_swap`](crate::KvStore::compare_and_swap).
    pub fn compare_and_swap(
        &self,
        key: &[u8],
        expected: Option<&[u8]>,
        new: Option<&[u8]>,
    ) -> Result<bool> {
        self.scope().compare_and_swap(key, expected, new)
    }

    /// As [`KvStore::update`](crate::KvStore::update).
    pub fn update(
        &self,
        key: &[u8],
        change: impl FnMut(Option<&[u8]>) -> Option<Vec<u8>>,
    ) -> Result<Option<Vec<u8>>> {
        self.scope().update(key, change)
    }

    /// As [`KvStore::retain`](crate::KvStore::retain).
    pub fn retain(&self, keep: impl FnMut(&[u8], &[u8]) -> bool) -> Result<u64> {
        self.scope().retain(keep)
    }

    /// As [`KvStore::clear`](crate::KvStore::clear). A named keyspace can be cleared while a
    /// [`WriteBatch`](crate::WriteBatch) is open.
    pub fn clear(&self) -> Result<()> {
        self.scope().clear()
    }
}

impl std::fmt::Debug for Keyspace {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Keyspace").field("name", &self.name).field("len", &self.len()).finish()
    }
}
