//! [`Index`]: the typed face of the trie.

mod engine;
mod journal;
mod mapped;
mod open;
mod pending;

use std::fmt;
use std::path::Path;

use bytemuck::{Pod, bytes_of, bytes_of_mut, pod_read_unaligned};

use engine::Engine;
pub use engine::IndexStats;
pub use mapped::TrieStats;

use crate::durable::{Durable, Handle};
use crate::error::Result;
use crate::folder::Intent;
use crate::options::{Durability, Options};
use crate::report::{Backup, Recovery, Report};
use crate::trie::Fixed;

/// What [`Index::insert`] did.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Inserted<V> {
    /// The key was not there, and now has the given value.
    New,
    /// The key already had this value, and keeps it.
    Existing(V),
}

/// A persistent map in which a key's first value is its value for good.
///
/// Any number of threads may read and insert through one handle. Reads take no lock. Keys compare
/// and hash as bytes. Inserts are synced on [`flush`](Self::flush) and [`close`](Self::close),
/// unless another [`Durability`] is chosen.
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
/// `K` and `V` may be any [`Pod`] types of up to 512 bytes together; with `()` as the value the
/// index is a set. Larger ones do not compile:
///
/// ```compile_fail,E0080
/// let index = lanetrie::Index::<[u8; 512], u8>::in_memory();
/// ```
pub struct Index<K: Pod, V: Pod> {
    engine: Handle<Engine<Fixed<K, V>>>,
}

impl<K: Pod, V: Pod> Index<K, V> {
    /// Opens the index in the folder `dir` for writing. It is created if there is none, and
    /// recovered if its last writer did not close it. Otherwise the cost does not depend on its size.
    ///
    /// # Errors
    ///
    /// [`Locked`](crate::Error::Locked) if it has a writer, [`Mismatch`](crate::Error::Mismatch)
    /// if it is of another type or has other key or value sizes, and
    /// [`Damaged`](crate::Error::Damaged) if files or synced entries are missing.
    pub fn open(dir: impl AsRef<Path>) -> Result<Self> {
        Self::open_with(dir, Options::new())
    }

    /// Opens an index for reading, and creates and changes nothing. The handle sees what a writer
    /// in another process inserts, takes no lock, and never holds that writer back.
    ///
    /// # Errors
    ///
    /// [`NoStore`](crate::Error::NoStore) if there is none, and
    /// [`NeedsRecovery`](crate::Error::NeedsRecovery) if it was not closed and has no writer.
    /// Reads give that error too while a new writer recovers it.
    pub fn open_read_only(dir: impl AsRef<Path>) -> Result<Self> {
        Self::open_with(dir, Options::new().read_only(true))
    }

    /// Opens an index with other than the default [`Options`].
    pub fn open_with(dir: impl AsRef<Path>, options: Options) -> Result<Self> {
        let engine = Engine::open(dir.as_ref(), Fixed::new(), options.intent(), &options)?;
        Ok(Self { engine: Handle::new(engine, options.durability.unwrap_or(Durability::OnFlush))? })
    }

    /// An empty index that lives in memory, and is gone when dropped.
    pub fn in_memory() -> Result<Self> {
        Ok(Self { engine: Handle::new(Engine::in_memory(Fixed::new())?, Durability::OnFlush)? })
    }

    /// Rebuilds a damaged index in place from every entry that is intact, and says what was lost.
    /// It reads all pages, and is safe to interrupt. The index must have no writer.
    pub fn repair(dir: impl AsRef<Path>) -> Result<Recovery> {
        let engine =
            Engine::open(dir.as_ref(), Fixed::<K, V>::new(), Intent::Repair, &Options::new())?;
        engine.close()?;
        Ok(engine.recovery.unwrap_or_default())
    }

    /// What recovery did, if this handle's open had to recover the index.
    pub fn recovery(&self) -> Option<&Recovery> {
        self.engine.recovery.as_ref()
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
        let new =
            self.engine.insert(bytes_of(&key), bytes_of(&value), bytes_of_mut(&mut existing))?;
        // Also for an existing key: the thread that inserted it may not have synced it yet.
        self.engine.wrote(1)?;
        Ok(if new { Inserted::New } else { Inserted::Existing(existing) })
    }

    /// Inserts all `pairs`, and returns how many were new. Of equal keys the first wins.
    ///
    /// This is faster than a loop, the more so the larger the batch, as the pairs are grouped by
    /// hash. It is not atomic: after an error or a crash any of them may be there.
    pub fn insert_many(&self, pairs: &[(K, V)]) -> Result<u64> {
        let pair = |index: usize| (bytes_of(&pairs[index].0), bytes_of(&pairs[index].1));
        let new = self.engine.insert_many(pairs.len(), pair)?;
        self.engine.wrote(pairs.len() as u64)?;
        Ok(new)
    }

    /// The value of `key`. It costs about one cache miss, or one disk read.
    ///
    /// # Errors
    ///
    /// [`Damaged`](crate::Error::Damaged) if the search meets damage. It never answers wrongly.
    #[inline]
    pub fn get(&self, key: &K) -> Result<Option<V>> {
        let mut value = V::zeroed();
        if let Some(found) = self.engine.mapped.glance(bytes_of(key), bytes_of_mut(&mut value)) {
            return Ok(found.then_some(value));
        }
        let mut value = V::zeroed();
        Ok(self.engine.mapped.get(bytes_of(key), bytes_of_mut(&mut value))?.then_some(value))
    }

    /// Whether `key` has a value.
    #[inline]
    pub fn contains_key(&self, key: &K) -> Result<bool> {
        Ok(self.get(key)?.is_some())
    }

    /// The value of each of `keys`, in their order. From a few dozen keys on this is several times
    /// faster than a loop, as their cache misses overlap.
    pub fn get_many(&self, keys: &[K]) -> Result<Vec<Option<V>>> {
        self.engine.mapped.get_many(keys.len(), |index| bytes_of(&keys[index]), pod_read_unaligned)
    }

    /// All pairs, in no useful order.
    ///
    /// Each key that was there at the start comes exactly once, and each that is inserted
    /// meanwhile at most once. No lock is held, so the loop may insert. A damaged place comes as
    /// an error, and the iteration goes on past it.
    pub fn iter(&self) -> impl Iterator<Item = Result<(K, V)>> + '_ {
        self.engine.mapped.iter(|key, value| (pod_read_unaligned(key), pod_read_unaligned(value)))
    }

    /// The number of keys. Inserts that are under way may already be counted.
    pub fn len(&self) -> u64 {
        self.engine.mapped.len()
    }

    /// Whether there are no keys.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Size and shape. This walks the branches, but reads no entries.
    pub fn stats(&self) -> Result<IndexStats> {
        self.engine.stats()
    }

    /// Makes every insert that has returned durable, while reads and inserts go on.
    ///
    /// Usually it appends the new pairs to a journal and syncs that, and threads that flush at
    /// the same time share the sync. Each time the index has grown by about a sixth, or after more
    /// inserts than [`Options::pending_limit`] holds, it syncs the whole index.
    pub fn flush(&self) -> Result<()> {
        self.engine.flush()
    }

    /// Reads and checks every entry, pointer and file header, while reads and inserts go on.
    /// Damage is listed in the report; an error means that the check itself could not be made.
    pub fn verify(&self) -> Result<Report> {
        self.engine.verify()
    }

    /// Makes the folder `dest` a durable, closed index that holds at least all that was inserted
    /// before this call, while reads and inserts go on.
    ///
    /// An earlier backup of this index in `dest` gets what it lacks, and stays usable if this one
    /// is interrupted. Any other store there is refused.
    pub fn backup(&self, dest: impl AsRef<Path>) -> Result<Backup> {
        self.engine.backup(dest.as_ref())
    }

    /// Syncs everything and marks the index clean, so that the next open has nothing to recover.
    /// Dropping the handle does the same, but cannot report an error.
    pub fn close(mut self) -> Result<()> {
        self.engine.shut()
    }
}

impl<K: Pod, V: Pod> fmt::Debug for Index<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let path = self.engine.folder.as_ref().map(|folder| folder.path());
        f.debug_struct("Index").field("path", &path).field("len", &self.len()).finish()
    }
}
