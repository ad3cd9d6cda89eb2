//! [`Index`]: the typed face of the trie.

#[cfg(feature = "s3")]
mod archive;
mod engine;
mod journal;
mod open;
mod pending;

use bytemuck::{Pod, bytes_of, bytes_of_mut, pod_read_unaligned};

pub(crate) use engine::Engine;
pub use engine::IndexStats;

use crate::durable::{Handle, common_methods, impl_store};
use crate::error::Result;
use crate::folder::Intent;
use crate::mapped::Fixed;
use crate::options::{Durability, Options};
use crate::sys::Dir;

/// What [`Index::insert`] did.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Inserted<V> {
    /// The key was not there, and now has the given value.
    New,
    /// The key already had this value, and keeps it.
    Existing(V),
}

/// A persistent map in which a key's first value is its value for good. There is no delete.
///
/// Any number of threads may read and insert through one handle. Reads take no lock. Keys compare
/// and hash as bytes. Inserts are synced on [`flush`](Self::flush) and [`close`](Self::close),
/// unless another [`Durability`] is chosen. A flush usually appends the new pairs to a journal and
/// syncs that. After more inserts than [`Options::pending_limit`] holds, it syncs all pages that
/// they have changed.
///
/// ```
/// use lanetrie::{Index, Inserted};
///
/// # let dir = tempfile::tempdir()?;
/// let index = Index::<[u8; 20], u64>::open(&dir)?;
/// assert_eq!(index.insert([7; 20], 1)?, Inserted::New);
/// assert_eq!(index.insert([7; 20], 2)?, Inserted::Existing(1));
/// assert_eq!(index.get(&[7; 20])?, Some(1));
/// index.close()?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// `K` and `V` may be any [`Pod`] types. With `()` as the value the index is a set. A struct without
/// padding can derive that, with the default feature `derive`:
///
/// ```
/// #[derive(Clone, Copy, lanetrie::Pod, lanetrie::Zeroable)]
/// #[bytemuck(crate = "lanetrie::bytemuck")]
/// #[repr(C)]
/// struct Place { pack: u32, len: u32, offset: u64 }
///
/// let index = lanetrie::Index::<[u8; 32], Place>::in_memory()?;
/// index.insert([7; 32], Place { pack: 1, len: 4096, offset: 0 })?;
/// # Ok::<(), lanetrie::Error>(())
/// ```
///
/// They may have up to 512 bytes together. Larger ones do not compile:
///
/// ```compile_fail,E0080
/// let index = lanetrie::Index::<[u8; 512], u8>::in_memory();
/// ```
pub struct Index<K: Pod, V: Pod> {
    engine: Handle<Engine<Fixed<K, V>>>,
}

impl<K: Pod, V: Pod> Index<K, V> {
    const DURABILITY: Durability = Durability::OnFlush;
    const CREATES: bool = true;

    fn start(dir: Dir, intent: Intent, options: &Options) -> Result<Engine<Fixed<K, V>>> {
        Engine::open(dir, Fixed::new(), intent, options)
    }

    common_methods!();

    /// An empty index that lives in memory, and is gone when dropped.
    pub fn in_memory() -> Result<Self> {
        Ok(Self { engine: Handle::new(Engine::in_memory(Fixed::new())?, Durability::OnFlush)? })
    }

    /// Gives `key` the value `value`, unless it has one.
    ///
    /// Of threads that race to insert one key, exactly one gets [`Inserted::New`], and the others
    /// get its value. Once this has returned, every `get` finds the key.
    ///
    /// # Errors
    ///
    /// [`Io`](crate::Error::Io) if the disk is full, and [`Poisoned`](crate::Error::Poisoned)
    /// once a sync has failed. After an error the key is not inserted, unless what failed was the
    /// sync that the chosen [`Durability`] asks for.
    #[inline]
    pub fn insert(&self, key: K, value: V) -> Result<Inserted<V>> {
        let mut existing = V::zeroed();
        let new = self.engine.writing()?.insert(
            bytes_of(&key),
            bytes_of(&value),
            bytes_of_mut(&mut existing),
        )?;
        // Also for an existing key: the thread that inserted it may not have synced it yet.
        self.engine.wrote(1)?;
        Ok(if new { Inserted::New } else { Inserted::Existing(existing) })
    }

    /// Inserts all `pairs`, and returns how many were new. Of equal keys the first wins.
    ///
    /// This is faster than a loop, the more so the larger the batch, as the pairs are grouped by
    /// hash. It is not atomic: after an error or a crash any of them may be there.
    ///
    /// ```
    /// let index = lanetrie::Index::<u64, u64>::in_memory()?;
    /// assert_eq!(index.insert_many(&[(1, 10), (2, 20), (1, 11)])?, 2);
    /// assert_eq!(index.get_many(&[2, 3, 1])?, [Some(20), None, Some(10)]);
    /// # Ok::<(), lanetrie::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// Those of [`insert`](Self::insert).
    pub fn insert_many(&self, pairs: &[(K, V)]) -> Result<u64> {
        let pair = |index: usize| (bytes_of(&pairs[index].0), bytes_of(&pairs[index].1));
        let new = self.engine.writing()?.insert_many(pairs.len(), pair)?;
        self.engine.wrote(pairs.len() as u64)?;
        Ok(new)
    }

    /// The value of `key`. It costs about one cache miss, or one disk read.
    ///
    /// # Errors
    ///
    /// [`Damaged`](crate::Error::Damaged) if the search meets damage. It never answers wrongly.
    #[inline(always)]
    pub fn get(&self, key: &K) -> Result<Option<V>> {
        let (engine, mut value) = (self.engine.reading()?, V::zeroed());
        if let Some(found) = engine.mapped.try_get_final(bytes_of(key), bytes_of_mut(&mut value)) {
            return Ok(found.then_some(value));
        }
        let mut value = V::zeroed();
        Ok(engine.mapped.get(bytes_of(key), bytes_of_mut(&mut value))?.then_some(value))
    }

    /// Whether `key` has a value.
    #[inline]
    pub fn contains_key(&self, key: &K) -> Result<bool> {
        Ok(self.get(key)?.is_some())
    }

    /// The value of each of `keys`, in their order. From a few dozen keys on this is several times
    /// faster than a loop, as their cache misses overlap.
    ///
    /// # Errors
    ///
    /// [`Damaged`](crate::Error::Damaged) if any of the searches meets damage.
    pub fn get_many(&self, keys: &[K]) -> Result<Vec<Option<V>>> {
        self.engine.reading()?.mapped.get_many(
            keys.len(),
            |index| bytes_of(&keys[index]),
            pod_read_unaligned,
        )
    }

    /// All pairs, in no useful order.
    ///
    /// Each key that was there at the start comes exactly once, and each that is inserted
    /// meanwhile at most once. No lock is held, so the loop may insert. A damaged place comes as
    /// an error, and the iteration goes on past it.
    pub fn iter(&self) -> impl Iterator<Item = Result<(K, V)>> + '_ {
        let decode =
            |key: &[u8], value: &[u8]| (pod_read_unaligned(key), pod_read_unaligned(value));
        self.engine.iterate(move |engine| engine.mapped.iter(decode))
    }

    /// Size and shape. This walks the branches, and looks at a sample of the leaves.
    pub fn stats(&self) -> Result<IndexStats> {
        self.engine.reading()?.stats()
    }
}

impl_store!(Index<K, V>);
