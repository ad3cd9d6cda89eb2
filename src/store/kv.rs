//! [`KvStore`]: byte keys and values.

use super::batch::{MAX_KEY, MAX_VALUE, WriteBatch, check_sizes};
use super::changes::Changes;
use super::engine::{Engine, store_methods};
use crate::durable::{Handle, impl_store};
use crate::error::Result;
use crate::segment::Value;

/// A map from bytes to bytes, with atomic batches that many threads can fill.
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
        check_sizes(key, value)?;
        let writer = self.engine.writer()?;
        let mut drafts = writer.files.drafts();
        let changes =
            Changes::one(writer.view.keys(), key, &writer.encoder.encode(value, &mut drafts)?);
        writer.head_for_put().commit(&changes, &mut drafts)?;
        self.engine.after_writing(1)
    }

    /// Removes `key`, and says whether it was there. It costs and fails as [`put`](Self::put) does.
    pub fn delete(&self, key: &[u8]) -> Result<bool> {
        let found = self.engine.writer()?.delete(key)?;
        self.engine.after_writing(1).map(|()| found)
    }

    /// The value of `key`. It costs about two cache misses and the checksum. A value that is
    /// compressed, or has a file of its own, is copied.
    ///
    /// # Errors
    ///
    /// [`Damaged`](crate::Error::Damaged) if the search or the value meets damage.
    pub fn get(&self, key: &[u8]) -> Result<Option<Value>> {
        let view = self.engine.view()?;
        view.find(key, |stored| view.reader(stored)?.into_value())
    }

    /// Whether `key` has a value. Nothing is decompressed.
    pub fn contains_key(&self, key: &[u8]) -> Result<bool> {
        self.engine.view()?.contains(key)
    }

    /// Begins a batch of writes that appear all together.
    ///
    /// # Errors
    ///
    /// [`BatchOpen`](crate::Error::BatchOpen), at once, while another batch is open.
    pub fn write_batch(&self) -> Result<WriteBatch<'_>> {
        WriteBatch::new(&self.engine)
    }

    /// All keys and values, in no useful order.
    ///
    /// Each key that is there throughout comes exactly once, with the value that it has at that
    /// moment: this is no snapshot. No lock is held, so the loop may write. A damaged place comes
    /// as an error, and the iteration goes on past it.
    pub fn iter(&self) -> impl Iterator<Item = Result<(Value, Value)>> + '_ {
        self.engine.each(|view, stored| {
            Ok((Value::mapped(stored.segment, stored.key), view.reader(stored)?.into_value()?))
        })
    }

    /// Each key with the size of its value, as [`iter`](Self::iter) would meet them.
    pub fn list(&self) -> impl Iterator<Item = Result<(Value, u64)>> + '_ {
        self.engine
            .each(|_, stored| Ok((Value::mapped(stored.segment, stored.key), stored.value_len()?)))
    }
}

impl_store!(KvStore);
