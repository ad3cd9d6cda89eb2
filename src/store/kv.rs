//! [`KvStore`]: byte keys and values.

use std::time::{Duration, SystemTime};

use super::atomic::Batch;
use super::batch::{MAX_KEY, MAX_VALUE, WriteBatch, check_sizes};
use super::changes::Changes;
use super::engine::{Engine, store_methods};
use super::expiry::Deadline;
use super::location::Location;
use super::snapshot::Snapshot;
use super::view::View;
use crate::durable::{Handle, impl_store};
use crate::error::Result;
use crate::mapped::FLIGHT;
use crate::segment::Value;

/// A map from bytes to bytes, with atomic batches and updates from any number of threads.
///
/// By default a write is on disk when it returns. Reads take no lock. Values are compressed where
/// that pays, and large ones get files of their own: see
/// [`Options::segment_size`](crate::Options::segment_size).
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
    engine: Handle<Engine>,
}

impl KvStore {
    /// The most bytes in a key: 64 KiB.
    pub const MAX_KEY: usize = MAX_KEY;
    /// The most bytes in a value: 2 GiB. An `ObjectStore` streams larger ones.
    pub const MAX_VALUE: usize = MAX_VALUE;

    store_methods!(KvStore);

    /// Gives `key` the value `value`. It costs one append, and by default one sync, which threads
    /// share. It does not wait for an open [`WriteBatch`], whose writes will come after it.
    /// When writes outrun the background compaction, it does some of that work.
    ///
    /// # Errors
    ///
    /// [`TooLarge`](crate::Error::TooLarge) beyond the limits, and [`Io`](crate::Error::Io) if the disk is full
    /// or fails. Then the key is as it was, unless what failed was the sync.
    pub fn put(&self, key: &[u8], value: &[u8]) -> Result<()> {
        self.write_if(key, Some(value), None, || Ok(true)).map(drop)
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
        self.write_if(key, Some(value), Some(Deadline::after(after)), || Ok(true)).map(drop)
    }

    pub(crate) fn put_until(&self, key: &[u8], value: &[u8], time: SystemTime) -> Result<()> {
        self.write_if(key, Some(value), Some(Deadline::at(time)), || Ok(true)).map(drop)
    }

    /// Puts or deletes if `may_write`, which runs under the head's lock, says so.
    #[inline]
    fn write_if(
        &self,
        key: &[u8],
        value: Option<&[u8]>,
        expires: Option<Deadline>,
        may_write: impl Fn() -> Result<bool>,
    ) -> Result<bool> {
        check_sizes(key, value.unwrap_or_default())?;
        let writer = self.engine.writer()?;
        let mut drafts = writer.files.drafts();
        let mut body = writer.encoder.encode_change(key, value, &mut drafts)?;
        body.expires = expires;
        let changes = Changes::one(writer.view.keys(), key, &body);
        let written = writer.retrying(value.is_none(), || {
            let mut head = writer.head.lock();
            if may_write()? { head.commit(&changes, &mut drafts).map(|()| true) } else { Ok(false) }
        })?;
        if let Some(deadline) = expires {
            writer.compactor.expect_expiry(deadline);
        }
        if written { self.engine.after_writing(1).map(|()| true) } else { Ok(false) }
    }

    /// The value of `key`, and where its record lies.
    fn get_located(&self, key: &[u8]) -> Result<Option<(Value, Location)>> {
        let view = self.engine.view()?;
        view.find(key, |stored| Ok((view.value(stored)?, stored.location())))
    }

    /// Whether `key` has the value that was `seen`. Only one that has moved is read again.
    fn still_has(&self, key: &[u8], seen: Option<&(Value, Location)>) -> Result<bool> {
        match (self.engine.view()?.find(key, |stored| Ok(stored.location()))?, seen) {
            (Some(now), Some((value, then))) => {
                Ok(now == *then || self.get(key)?.as_ref() == Some(value))
            }
            (now, seen) => Ok(now.is_none() && seen.is_none()),
        }
    }

    /// Gives `key` the value `new`, or none, if it still has the one that was `seen`.
    fn swap(
        &self,
        key: &[u8],
        seen: Option<&(Value, Location)>,
        new: Option<&[u8]>,
    ) -> Result<bool> {
        if seen.is_none() && new.is_none() {
            // The thread that deleted it may not have synced that yet.
            return self.engine.after_writing(1).map(|()| true);
        }
        self.write_if(key, new, None, || self.still_has(key, seen))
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
        self.engine.writer()?;
        let seen = self.get_located(key)?;
        Ok(seen.as_ref().map(|(value, _)| &value[..]) == expected
            && self.swap(key, seen.as_ref(), new)?)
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
        mut change: impl FnMut(Option<&[u8]>) -> Option<Vec<u8>>,
    ) -> Result<Option<Vec<u8>>> {
        self.engine.writer()?;
        loop {
            let seen = self.get_located(key)?;
            let new = change(seen.as_ref().map(|(value, _)| &value[..]));
            if self.swap(key, seen.as_ref(), new.as_deref())? {
                return Ok(new);
            }
        }
    }

    /// Makes all writes of `batch` at once, with one append. Any number of threads may do so at the
    /// same time, and they share their syncs.
    ///
    /// # Errors
    ///
    /// Those of [`put`](Self::put), and [`TooLarge`](crate::Error::TooLarge) if the values that get no
    /// file of their own have more than 1.5 GiB together. After an error none of the batch is there,
    /// unless what failed was the sync. Then all or none is there once the store is reopened.
    pub fn apply(&self, batch: &Batch) -> Result<()> {
        let writer = self.engine.writer()?;
        batch.writes().try_for_each(|(key, value)| check_sizes(key, value.unwrap_or_default()))?;
        let puts = batch.writes().filter_map(|(key, value)| Some(key.len() + value?.len()));
        // A cache copies what stays of a segment, and has room for that only if the segment is small.
        if writer.encoder.check_batch_fits(puts)? > writer.reserve.segment_size()
            && let Ok(large) = self.write_batch()
        {
            batch.writes().try_for_each(|(key, value)| large.write(key, value))?;
            return large.commit();
        }
        let (mut changes, mut drafts) = (Changes::default(), writer.files.drafts());
        for (key, value) in batch.writes() {
            let body = writer.encoder.encode_change(key, value, &mut drafts)?;
            changes.push(writer.view.keys(), key, &body);
        }
        writer.retrying(changes.put_bytes() == 0, || {
            writer.head.lock().commit(&changes, &mut drafts)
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
    pub fn retain(&self, mut keep: impl FnMut(&[u8], &[u8]) -> bool) -> Result<u64> {
        let all = self
            .engine
            .each(|view, stored| Ok((stored.key.to_vec(), view.value(stored)?, stored.location())));
        // A value may be large, so its hash stands in for it until it is deleted.
        let unwanted = all.filter_map(|found| match found {
            Ok((key, value, _)) if keep(&key, &value) => None,
            found => Some(found.map(|(key, value, at)| (key, (blake3::hash(&value), at)))),
        });
        self.engine.delete_all(unwanted, |key, (hash, then)| {
            let now = self.engine.view()?.find(key, |stored| Ok(stored.location()))?;
            Ok(now == Some(*then)
                || self.get(key)?.is_some_and(|value| blake3::hash(&value) == *hash))
        })
    }

    /// Removes `key`, and says whether it was there. It costs and fails as [`put`](Self::put) does.
    pub fn delete(&self, key: &[u8]) -> Result<bool> {
        Ok(self.engine.delete(&[key])? > 0)
    }

    /// The value of `key`. It costs about two cache misses and the checksum. A value that is
    /// compressed, or has a file of its own, is copied.
    ///
    /// # Errors
    ///
    /// [`Damaged`](crate::Error::Damaged) if the search or the value meets damage.
    pub fn get(&self, key: &[u8]) -> Result<Option<Value>> {
        let view = self.engine.view()?;
        view.find(key, |stored| view.value(stored))
    }

    /// The value of each of `keys`, in their order. From a few dozen keys on this is faster than a
    /// loop, as their cache misses and disk reads overlap. It is no snapshot.
    ///
    /// # Errors
    ///
    /// Those of [`get`](Self::get), for any of the keys.
    pub fn get_many(&self, keys: &[impl AsRef<[u8]>]) -> Result<Vec<Option<Value>>> {
        let (view, mut values) = (self.engine.view()?, Vec::with_capacity(keys.len()));
        for flight in keys.chunks(FLIGHT) {
            view.prefetch(flight);
            for key in flight {
                values.push(view.find(key.as_ref(), |stored| view.value(stored))?);
            }
        }
        Ok(values)
    }

    /// Whether `key` has a value. Nothing is decompressed.
    pub fn contains_key(&self, key: &[u8]) -> Result<bool> {
        self.engine.view()?.contains(key)
    }

    /// Begins a batch of writes that appear all together, and that may be larger than memory. For
    /// small batches from several threads, use [`apply`](Self::apply).
    ///
    /// # Errors
    ///
    /// [`BatchOpen`](crate::Error::BatchOpen), at once, while another batch is open. In a cache, so
    /// is a [`Batch`] that is larger than a segment while it is applied.
    pub fn write_batch(&self) -> Result<WriteBatch<'_>> {
        WriteBatch::new(&self.engine)
    }

    /// All keys and values, in no useful order.
    ///
    /// Each key that is there throughout comes exactly once, with the value that it has at that
    /// moment: this is no [`snapshot`](Self::snapshot). No lock is held, so the loop may write. A damaged place comes
    /// as an error, and the iteration goes on past it.
    pub fn iter(&self) -> impl Iterator<Item = Result<(Value, Value)>> + '_ {
        self.engine.each(View::pair)
    }

    pub(crate) fn iter_with_deadlines(
        &self,
    ) -> impl Iterator<Item = Result<((Value, Value), Option<SystemTime>)>> + '_ {
        self.engine
            .each(|view, stored| Ok((view.pair(stored)?, stored.body.expires.map(Deadline::time))))
    }

    /// The store as it is now, to read while writes go on. Its cost does not depend on the store's size,
    /// but it waits for a write that is being made.
    ///
    /// # Errors
    ///
    /// [`ReadOnly`](crate::Error::ReadOnly) for a read-only handle: only the writer's can keep what a
    /// snapshot needs. A reader can make a [`backup`](Self::backup) instead.
    pub fn snapshot(&self) -> Result<Snapshot<'_>> {
        Snapshot::take(&self.engine)
    }

    /// Each key with the size of its value, as [`iter`](Self::iter) would meet them.
    pub fn list(&self) -> impl Iterator<Item = Result<(Value, u64)>> + '_ {
        self.engine
            .each(|_, stored| Ok((Value::mapped(stored.segment, stored.key), stored.value_len()?)))
    }
}

impl_store!(KvStore);
