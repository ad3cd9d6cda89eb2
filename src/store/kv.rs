//! [`KvStore`]: byte keys and values.

use std::sync::Arc;
use std::time::Duration;

use super::atomic::Batch;
use super::batch::{MAX_KEY, MAX_VALUE, WriteBatch, check_sizes};
use super::changes::Changes;
use super::engine::{Engine, store_methods};
use super::expiry::Deadline;
use super::key::{Key, Space};
use super::keyspace::Keyspace;
use super::registry::UNNAMED;
use super::scope::Scope;
use super::snapshot::Snapshot;
use crate::durable::{Handle, impl_store};
use crate::error::{Error, Result};
use crate::segment::Value;

/// A map from bytes to bytes, with atomic batches and updates from any number of threads.
///
/// By default a write is on disk when it returns. Reads take no lock. Values are compressed where
/// that pays, and large ones get files of their own: see
/// [`Options::segment_size`](crate::Options::segment_size).
///
/// A store can hold further maps, each a [`Keyspace`]. The methods here that deal in keys, `len` among
/// them, mean the *unnamed* keyspace.
///
/// ```
/// use lanetrie::KvStore;
///
/// # let dir = tempfile::tempdir()?;
/// let store = KvStore::open(&dir)?;
/// store.put(b"colour", b"red")?;
/// store.put(b"colour", b"green")?;
/// assert_eq!(store.get(b"colour")?.unwrap(), b"green");
/// assert!(store.delete(b"colour")?);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct KvStore {
    engine: Arc<Handle<Engine>>,
}

impl KvStore {
    /// The most bytes in a key: 64 KiB.
    pub const MAX_KEY: usize = MAX_KEY;
    /// The most bytes in a value: 2 GiB. An `ObjectStore` streams larger ones.
    pub const MAX_VALUE: usize = MAX_VALUE;

    store_methods!(KvStore);

    #[inline(always)]
    fn unnamed(&self) -> Scope<'_> {
        Scope { engine: &self.engine, name: UNNAMED, may_close: false }
    }

    /// The keyspace `name`, which is created if there is none. The empty name gives the unnamed one.
    ///
    /// # Errors
    ///
    /// Those of [`put`](Self::put) if it has to be created, and [`NoKeyspace`](Error::NoKeyspace) if a
    /// read-only handle would have to. [`TooLarge`](Error::TooLarge) for a name of more than 255 bytes, beyond
    /// 4,096 keyspaces, and in a cache if all names together take more than a 128th of it.
    pub fn keyspace(&self, name: &str) -> Result<Keyspace> {
        match self.engine.view()?.space(name) {
            Err(missing @ Error::NoKeyspace { .. }) => {
                let writer = match self.engine.writer() {
                    Err(Error::ReadOnly) => return Err(missing),
                    writer => writer?,
                };
                writer.change_registry(false, |head| head.create_keyspace(name))?;
                self.engine.after_writing(1)?;
            }
            found => _ = found?,
        }
        Ok(Keyspace::new(&self.engine, name))
    }

    /// The names of the keyspaces in sorted order, without that of the unnamed one.
    pub fn keyspaces(&self) -> Result<Vec<String>> {
        Ok(self.engine.view()?.registry()?.names().map(String::from).collect())
    }

    /// Removes a keyspace with all its keys, and says whether it was there. It costs what
    /// [`clear`](Self::clear) does, and fails as [`delete`](Self::delete) does. The unnamed keyspace cannot be removed, so the empty name gives `false`.
    pub fn remove_keyspace(&self, name: &str) -> Result<bool> {
        self.engine.drop_keys(|head| head.remove_keyspace(name))
    }

    /// Removes all keys at once. Other keyspaces keep theirs.
    ///
    /// It costs one small write, however many keys there are. Their records are then deleted and
    /// compacted in the background, unless [`garbage_share`](crate::Options::garbage_share) is 1. Later
    /// writes and the close do some of that if it falls behind them. [`compact`](Self::compact) does all
    /// of it, and so does a `clear` that finds 1,024 earlier ones still waiting.
    ///
    /// # Errors
    ///
    /// Those of [`delete`](Self::delete), and [`BatchOpen`](Error::BatchOpen) while a [`WriteBatch`] is open.
    pub fn clear(&self) -> Result<()> {
        self.unnamed().clear()
    }

    /// Gives `key` the value `value`. It costs one append, and by default one sync, which threads
    /// share. It does not wait for an open [`WriteBatch`], whose writes will come after it.
    /// When writes outrun the background compaction, it does some of that work.
    ///
    /// # Errors
    ///
    /// [`TooLarge`](Error::TooLarge) beyond the limits, and [`Io`](Error::Io) if the disk is full
    /// or fails. Then the key is as it was, unless what failed was the sync.
    pub fn put(&self, key: &[u8], value: &[u8]) -> Result<()> {
        self.unnamed().put(key, value, None)
    }

    /// As [`put`](Self::put), for a value that expires `after` so long. From then on the key is
    /// absent for every reader. Reading does not extend the deadline. A later `put`, `update`,
    /// `compare_and_swap` or batch that writes the key removes it, so that the key no longer
    /// expires.
    ///
    /// The deadline is a time on the system's clock, to the millisecond, and is stored with the
    /// value. So it passes while the store is closed, and holds in backups and dumps. A writer's
    /// handle soon drops an expired key in the background, unless
    /// [`garbage_share`](crate::Options::garbage_share) is 1, and so does
    /// [`compact`](Self::compact). Until then [`len`](Self::len) counts it. A backup drops nothing
    /// until something has been put or deleted in it.
    ///
    /// A clock that jumps ahead expires keys early, and those that are dropped stay so. One that jumps
    /// back shows expired keys again that have not been dropped yet.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # let dir = tempfile::tempdir()?;
    /// let store = lanetrie::KvStore::open(&dir)?;
    /// store.put_expiring(b"session", b"token", Duration::from_secs(3600))?;
    /// store.put_expiring(b"code", b"4711", Duration::ZERO)?;
    /// assert!(store.contains_key(b"session")? && !store.contains_key(b"code")?);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// Those of [`put`](Self::put).
    pub fn put_expiring(&self, key: &[u8], value: &[u8], after: Duration) -> Result<()> {
        self.unnamed().put(key, value, Some(Deadline::after(after)))
    }

    /// Gives `key` the value `new` if it has the value `expected`, in one step, and says whether it
    /// did. `None` stands for no value, so this can also insert a key that is absent, and delete.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// let store = lanetrie::KvStore::open(&dir)?;
    /// assert!(store.compare_and_swap(b"owner", None, Some(b"worker 1"))?);
    /// assert!(!store.compare_and_swap(b"owner", None, Some(b"worker 2"))?);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// Those of [`get`](Self::get) and [`put`](Self::put).
    pub fn compare_and_swap(
        &self,
        key: &[u8],
        expected: Option<&[u8]>,
        new: Option<&[u8]>,
    ) -> Result<bool> {
        self.unnamed().compare_and_swap(key, expected, new)
    }

    /// Replaces the value of `key` by what `change` makes of it, atomically, and returns that.
    /// `None` stands for no value, so this can also insert and delete.
    ///
    /// `change` runs with no lock held, and runs again if another thread wrote the key meanwhile.
    ///
    /// # Errors
    ///
    /// Those of [`get`](Self::get) and [`put`](Self::put).
    pub fn update(
        &self,
        key: &[u8],
        change: impl FnMut(Option<&[u8]>) -> Option<Vec<u8>>,
    ) -> Result<Option<Vec<u8>>> {
        self.unnamed().update(key, change)
    }

    /// Makes all writes of `batch` at once, with one append. Any number of threads may do so at the
    /// same time, and they share their syncs.
    ///
    /// # Errors
    ///
    /// Those of [`put`](Self::put), [`NoKeyspace`](Error::NoKeyspace) if the store lacks one of the
    /// batch's keyspaces, and [`TooLarge`](Error::TooLarge) if the values that get no
    /// file of their own have more than 1.5 GiB together. After an error none of the batch is there,
    /// unless what failed was the sync. Then all or none is there once the store is reopened.
    pub fn apply(&self, batch: &Batch) -> Result<()> {
        let writer = self.engine.writer()?;
        batch.writes().try_for_each(|it| check_sizes(it.key, it.value.unwrap_or_default()))?;
        let puts = batch.writes().filter_map(|it| Some(it.key.len() + it.value?.len()));
        writer.encoder.check_batch_fits(puts)?;
        let (view, mut drafts) = (&writer.view, writer.files.drafts());
        let find_spaces =
            || batch.keyspaces().iter().map(|name| view.space(name)).collect::<Result<Vec<_>>>();
        let mut spaces = find_spaces()?;
        let bodies =
            batch.writes().map(|it| writer.encoder.encode_change(it.key, it.value, &mut drafts));
        let bodies = bodies.collect::<Result<Vec<_>>>()?;
        let changes_in = |spaces: &[Space]| {
            let mut changes = Changes::default();
            for (write, body) in batch.writes().zip(&bodies) {
                changes.push(view.keys(), Key::new(spaces[write.keyspace], write.key), body);
            }
            changes
        };
        let mut changes = changes_in(&spaces);
        writer.retrying(changes.put_bytes() == 0, || {
            let mut head = writer.head.lock();
            if std::mem::replace(&mut spaces, find_spaces()?) != spaces {
                changes = changes_in(&spaces);
            }
            head.commit(&changes, &mut drafts)
        })?;
        self.engine.after_writing(changes.count())
    }

    /// Deletes the keys that `keep` refuses, with one sync at the end, and says how many went.
    ///
    /// `keep` is given each key and value as [`iter`](Self::iter) meets them, with no lock held. A key
    /// that gets another value meanwhile stays.
    ///
    /// # Errors
    ///
    /// Those of [`get`](Self::get) and [`delete`](Self::delete). It is not atomic: after an error or a
    /// crash, some of the keys may be gone.
    pub fn retain(&self, keep: impl FnMut(&[u8], &[u8]) -> bool) -> Result<u64> {
        self.unnamed().retain(keep)
    }

    /// Removes `key`, and says whether it was there. It costs what [`put`](Self::put) does.
    ///
    /// # Errors
    ///
    /// [`Io`](crate::Error::Io) if the disk fails. On a full disk it uses space that the store has held back.
    pub fn delete(&self, key: &[u8]) -> Result<bool> {
        self.unnamed().delete(key)
    }

    /// The value of `key`. It costs about two cache misses and the checksum. A value that is
    /// compressed, or has a file of its own, is copied.
    ///
    /// # Errors
    ///
    /// [`Damaged`](Error::Damaged) if the search or the value meets damage.
    pub fn get(&self, key: &[u8]) -> Result<Option<Value>> {
        self.unnamed().get(key)
    }

    /// The value of each of `keys`, in their order. From a few dozen keys on this is faster than a
    /// loop, as their cache misses and disk reads overlap. It is no snapshot.
    ///
    /// # Errors
    ///
    /// Those of [`get`](Self::get), for any of the keys.
    pub fn get_many(&self, keys: &[impl AsRef<[u8]>]) -> Result<Vec<Option<Value>>> {
        self.unnamed().get_many(keys)
    }

    /// Whether `key` has a value. Nothing is decompressed.
    pub fn contains_key(&self, key: &[u8]) -> Result<bool> {
        self.unnamed().contains_key(key)
    }

    /// Begins a batch of writes that appear all together, and that may be larger than memory. For
    /// small batches from several threads, use [`apply`](Self::apply).
    ///
    /// # Errors
    ///
    /// [`BatchOpen`](Error::BatchOpen), at once, while another batch is open.
    pub fn write_batch(&self) -> Result<WriteBatch<'_>> {
        WriteBatch::new(&self.engine)
    }

    /// All keys and values, in no useful order.
    ///
    /// Each key that is there throughout comes exactly once, with the value that it has at that
    /// moment: this is no [`snapshot`](Self::snapshot). No lock is held, so the loop may write. A damaged place comes
    /// as an error, and the iteration goes on past it.
    ///
    /// It reads the files from front to back. For that it sorts the keys' places in memory, 14 to 26 bytes each, and
    /// makes several passes if those would take a quarter of the memory, or 256 MiB where the store fits in it.
    pub fn iter(&self) -> impl Iterator<Item = Result<(Value, Value)>> + '_ {
        self.unnamed().iter()
    }

    /// The store as it is now, to read while writes go on. Its cost does not depend on the store's size,
    /// but it waits for a write that is being made.
    ///
    /// # Errors
    ///
    /// [`ReadOnly`](Error::ReadOnly) for a read-only handle: only the writer's can keep what a
    /// snapshot needs. A reader can make a [`backup`](Self::backup) instead.
    pub fn snapshot(&self) -> Result<Snapshot<'_>> {
        Snapshot::take(&self.engine)
    }

    /// Each key with the size of its value, as [`iter`](Self::iter) would meet them.
    pub fn list(&self) -> impl Iterator<Item = Result<(Value, u64)>> + '_ {
        self.unnamed().list()
    }
}

impl_store!(KvStore);
