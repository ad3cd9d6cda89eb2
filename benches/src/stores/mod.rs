//! One face on all maps with keys and values of fixed sizes: by default, 32 bytes and a number.
//!
//! Workloads are generic over [`Store`], so no timed loop has a dynamic call in it.

#[cfg(feature = "appendix")]
mod appendix;
#[cfg(feature = "armdb")]
pub mod armdb;
#[cfg(feature = "candystore")]
pub mod candystore;
#[cfg(feature = "dashmap")]
mod dashmap;
pub mod drive;
#[cfg(feature = "fjall")]
pub mod fjall;
pub mod lanetrie;
pub mod lanetrie_kv;
pub mod lanetrie_slots;
#[cfg(feature = "lmdb")]
pub mod lmdb;
#[cfg(feature = "papaya")]
mod papaya;
#[cfg(feature = "parity-db")]
pub mod parity_db;
#[cfg(feature = "redb")]
pub mod redb;
#[cfg(feature = "rocksdb")]
mod rocksdb;

use std::fmt::Debug;
use std::path::Path;

use anyhow::{Result, bail};
use bytemuck::Pod;

use crate::harness::disk;
use crate::harness::keys::Key;
use crate::harness::race::{Entrant, Figures, Role};

/// The writes between two syncs, in the stores that count them.
pub const SYNC_EVERY: u64 = 10_000;

/// A key or a value.
pub trait Datum: Pod + PartialEq + Debug + Send + Sync {}

impl<T: Pod + PartialEq + Debug + Send + Sync> Datum for T {}

pub trait Store<K: Datum = Key, V: Datum = u64>: Sized + Sync {
    const NAME: &str;
    const ROLE: Role = Role::Peer;
    /// A load takes so long that it is not repeated.
    const SLOW: bool = false;
    /// It has calls of its own for [`Self::insert_many`] and [`Self::get_many`].
    const HAS_MANY: bool = false;
    /// [`Self::write`] collects pairs before the store sees them.
    const WRITES_BATCHES: bool = false;

    /// Opens or creates the store in `dir`, which will hold about `keys` keys.
    fn open(dir: &Path, keys: u64) -> Result<Self>;

    /// Opens a store that is to be read from disk more than from memory.
    #[cfg(target_os = "linux")]
    fn open_cold(dir: &Path, keys: u64) -> Result<Self> {
        Self::open(dir, keys)
    }

    /// Opens a store so that each `write` is durable. The default suits one where it always is.
    fn open_synced(dir: &Path, keys: u64) -> Result<Self> {
        Self::open(dir, keys)
    }

    /// Opens a store so that [`Self::put`] and [`Self::delete`] do not sync.
    fn open_unsynced(dir: &Path, keys: u64) -> Result<Self> {
        Self::open(dir, keys)
    }

    /// The space that the data of the closed store in `dir` takes.
    fn allocated_bytes(dir: &Path) -> Result<u64> {
        disk::allocated_bytes(dir)
    }

    /// Writes pairs in the store's fastest way short of sorting them, such as one transaction.
    fn write(&self, pairs: impl Iterator<Item = (K, V)>) -> Result<()>;

    /// One write that survives the death of the process.
    fn put(&self, key: &K, value: &V) -> Result<()> {
        self.write(std::iter::once((*key, *value)))
    }

    fn delete(&self, _key: &K) -> Result<()> {
        bail!("no suite deletes from {}", Self::NAME)
    }

    /// Shows `visit` each key and value.
    fn scan(&self, _visit: impl FnMut(&[u8], &[u8])) -> Result<()> {
        bail!("no suite scans {}", Self::NAME)
    }

    /// A function that looks keys up. It keeps what can be shared, such as a transaction.
    fn reader(&self) -> Result<impl FnMut(&K) -> Result<Option<V>>>;

    /// Returns once all writes are durable. The default suits a store whose `write` syncs.
    fn sync(&mut self) -> Result<()> {
        Ok(())
    }

    /// Untimed upkeep after a load, so that reads find the store at its best.
    fn settle(&self) -> Result<()> {
        Ok(())
    }

    fn close(self) -> Result<()> {
        Ok(())
    }

    fn insert_many(&self, pairs: &[(K, V)]) -> Result<()> {
        self.write(pairs.iter().copied())
    }

    fn get_many(&self, keys: &[K]) -> Result<Vec<Option<V>>> {
        keys.iter().map(self.reader()?).collect()
    }
}

/// A workload that can run on any store.
pub trait Workload<K: Datum = Key, V: Datum = u64> {
    fn run<S: Store<K, V>>(&self) -> Result<Figures>;

    fn on<S: Store<K, V>>(&self) -> Entrant<'_> {
        let mut entrant = Entrant::new(S::NAME, S::ROLE, || self.run::<S>());
        entrant.once = S::SLOW;
        entrant
    }
}

impl<W: Workload> IndexLineup for W {}

/// The stores that `Index` is compared with.
pub trait IndexLineup: Workload {
    /// The stores that can make a few writes durable and go on.
    fn on_those_that_flush(&self) -> Vec<Entrant<'_>> {
        vec![
            self.on::<lanetrie::Lanetrie>(),
            #[cfg(feature = "lmdb")]
            self.on::<lmdb::Lmdb>(),
            #[cfg(feature = "redb")]
            self.on::<redb::Redb>(),
            #[cfg(feature = "fjall")]
            self.on::<fjall::Fjall>(),
            #[cfg(feature = "rocksdb")]
            self.on::<rocksdb::RocksDb>(),
        ]
    }

    fn on_all(&self) -> Vec<Entrant<'_>> {
        let others = [
            #[cfg(feature = "candystore")]
            self.on::<candystore::Candy>(),
            #[cfg(feature = "parity-db")]
            self.on::<parity_db::ParityDb>(),
            #[cfg(feature = "appendix")]
            self.on::<appendix::Appendix>(),
            #[cfg(feature = "dashmap")]
            self.on::<dashmap::DashMap>(),
            #[cfg(feature = "papaya")]
            self.on::<papaya::Papaya>(),
        ];
        self.on_those_that_flush().into_iter().chain(others).collect()
    }
}

/// The value that a store has kept as bytes.
#[inline]
fn decode<V: Datum>(value: Option<impl AsRef<[u8]>>) -> Result<Option<V>> {
    let read = value.map(|bytes| bytemuck::try_pod_read_unaligned(bytes.as_ref()));
    read.transpose().map_err(|_| anyhow::anyhow!("a value has the wrong length"))
}

/// Hands `pairs` to `commit` in batches that are large enough to hide the cost of a commit.
#[cfg(any(feature = "fjall", feature = "parity-db", feature = "rocksdb"))]
fn in_batches<K, V>(
    mut pairs: impl Iterator<Item = (K, V)>,
    mut commit: impl FnMut(&[(K, V)]) -> Result<()>,
) -> Result<()> {
    const BATCH: usize = 10_000;
    loop {
        let batch: Vec<_> = pairs.by_ref().take(BATCH).collect();
        if batch.is_empty() {
            return Ok(());
        }
        commit(&batch)?;
    }
}
