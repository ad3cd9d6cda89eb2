//! [`SlotStore`]: records of one size that change often.

#[cfg(feature = "s3")]
mod archive;
mod audit;
mod bitmap;
mod engine;
mod file;
mod held;
mod open;
mod shard;
mod upkeep;

use std::time::Duration;

use bytemuck::{Pod, bytes_of, pod_read_unaligned};

pub(crate) use engine::{Engine, Written};

use crate::durable::{Handle, common_methods, impl_store};
use crate::error::Result;
use crate::folder::Intent;
use crate::mapped::{Fixed, TrieStats};
use crate::options::{Durability, Options};
use crate::sys::Dir;

pub(crate) const DURABILITY: Durability =
    Durability::Periodic { writes: 10_000, interval: Duration::from_millis(100) };

/// The size of a [`SlotStore`].
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct SlotStats {
    /// The number of keys.
    pub len: u64,
    /// The space that all its files take.
    pub bytes_on_disk: u64,
    /// The number of shards.
    pub shards: u64,
    /// The slots in all shards, free ones included.
    pub slots: u64,
    /// The trie that finds the keys.
    pub trie: TrieStats,
}

/// A map of fixed-size records that are overwritten and deleted all the time, in files that do not
/// grow under such churn and need no compaction.
///
/// Reads take no lock, and writers to different shards run side by side. By default writes are
/// synced after 10,000 of them or 100 ms. A crash never costs the last value that was synced, and
/// never undoes a synced delete. Whatever the [`Durability`], a sync is also made when a sixteenth
/// of a shard waits for one to become free.
///
/// `K` and `V` may be any [`Pod`] types of up to 512 bytes together.
///
/// ```
/// use lanetrie::SlotStore;
///
/// # let dir = tempfile::tempdir()?;
/// let balances = SlotStore::<u64, i64>::open(&dir)?;
/// balances.put(7, 100)?;
/// balances.update(7, |balance| Some(balance.unwrap_or(0) - 30))?;
/// assert_eq!(balances.get(&7)?, Some(70));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct SlotStore<K: Pod, V: Pod> {
    engine: Handle<Engine<Fixed<K, V>>>,
}

impl<K: Pod, V: Pod> SlotStore<K, V> {
    const DURABILITY: Durability = DURABILITY;
    const CREATES: bool = true;

    fn start(dir: Dir, intent: Intent, options: &Options) -> Result<Engine<Fixed<K, V>>> {
        Engine::open(dir, Fixed::new(), intent, options)
    }

    common_methods!();

    /// Gives `key` the value `value`. It makes no system call, unless a sync or growth is due.
    ///
    /// # Errors
    ///
    /// [`Io`](crate::Error::Io) if the disk is full or fails. Then the key is as it was, unless
    /// what failed was a sync.
    pub fn put(&self, key: K, value: V) -> Result<()> {
        self.engine.writing()?.write(bytes_of(&key), Some(bytes_of(&value)), |_| true)?;
        self.engine.wrote(1)
    }

    /// Removes `key`, and says whether it was there. It costs and fails as [`put`](Self::put) does.
    pub fn delete(&self, key: &K) -> Result<bool> {
        let found =
            self.engine.writing()?.write(bytes_of(key), None, |_| true)? == Written::WasThere;
        self.engine.wrote(1).map(|()| found)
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
        key: K,
        mut change: impl FnMut(Option<V>) -> Option<V>,
    ) -> Result<Option<V>> {
        loop {
            let old = self.get(&key)?;
            let new = change(old);
            let unchanged = |now: Option<&[u8]>| now == old.as_ref().map(bytes_of);
            if self.engine.writing()?.write(
                bytes_of(&key),
                new.as_ref().map(bytes_of),
                unchanged,
            )? != Written::Refused
            {
                return self.engine.wrote(1).map(|()| new);
            }
        }
    }

    /// The value of `key`. It costs about one cache miss, or one disk read.
    ///
    /// # Errors
    ///
    /// [`Damaged`](crate::Error::Damaged) if the search meets damage.
    #[inline]
    pub fn get(&self, key: &K) -> Result<Option<V>> {
        self.engine.reading()?.get(bytes_of(key), pod_read_unaligned)
    }

    /// Whether `key` has a value.
    pub fn contains_key(&self, key: &K) -> Result<bool> {
        Ok(self.get(key)?.is_some())
    }

    /// All pairs, in no useful order.
    ///
    /// Each key that is there throughout comes exactly once, with the value that it has at that
    /// moment. No lock is held, so the loop may write. A damaged place comes as an error, and the
    /// iteration goes on past it.
    pub fn iter(&self) -> impl Iterator<Item = Result<(K, V)>> + '_ {
        let decode =
            |key: &[u8], value: &[u8]| (pod_read_unaligned(key), pod_read_unaligned(value));
        self.engine.iterate(move |engine| engine.iter(decode))
    }

    /// Size and shape. This opens each shard and walks the trie's branches.
    pub fn stats(&self) -> Result<SlotStats> {
        self.engine.reading()?.stats()
    }
}

impl_store!(SlotStore<K, V>);
