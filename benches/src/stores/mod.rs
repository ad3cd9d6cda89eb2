//! One face on all maps from 32-byte keys to numbers.
//!
//! Workloads are generic over [`Store`], so no timed loop has a dynamic call in it.

#[cfg(feature = "appendix")]
mod appendix;
#[cfg(feature = "dashmap")]
mod dashmap;
pub mod drive;
#[cfg(feature = "fjall")]
mod fjall;
pub mod lanetrie;
#[cfg(feature = "lmdb")]
pub mod lmdb;
#[cfg(feature = "papaya")]
mod papaya;
#[cfg(feature = "parity-db")]
mod parity_db;
#[cfg(feature = "redb")]
mod redb;
#[cfg(feature = "rocksdb")]
mod rocksdb;

use std::path::Path;

use anyhow::Result;

use crate::harness::keys::{Key, Pair};
use crate::harness::race::{Entrant, Figures, Role};

pub trait Store: Sized + Sync {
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

    /// Inserts new keys in the store's fastest way short of sorting them, such as one transaction.
    fn write(&self, pairs: impl Iterator<Item = Pair>) -> Result<()>;

    /// A function that looks keys up. It keeps what can be shared, such as a transaction.
    fn reader(&self) -> Result<impl FnMut(&Key) -> Result<Option<u64>>>;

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

    fn insert_many(&self, pairs: &[Pair]) -> Result<()> {
        self.write(pairs.iter().copied())
    }

    fn get_many(&self, keys: &[Key]) -> Result<Vec<Option<u64>>> {
        keys.iter().map(self.reader()?).collect()
    }
}

/// A workload that can run on any store.
pub trait Workload {
    fn run<S: Store>(&self) -> Result<Figures>;

    fn on<S: Store>(&self) -> Entrant<'_> {
        let mut entrant = Entrant::new(S::NAME, S::ROLE, || self.run::<S>());
        entrant.once = S::SLOW;
        entrant
    }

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

/// The number in a value of a store that keeps bytes.
#[cfg(any(feature = "fjall", feature = "lmdb", feature = "parity-db", feature = "rocksdb"))]
#[inline]
fn decode(value: Option<impl AsRef<[u8]>>) -> Result<Option<u64>> {
    value.map(|bytes| Ok(u64::from_le_bytes(bytes.as_ref().try_into()?))).transpose()
}

/// Hands `pairs` to `commit` in batches that are large enough to hide the cost of a commit.
#[cfg(any(feature = "fjall", feature = "parity-db", feature = "rocksdb"))]
fn in_batches(
    mut pairs: impl Iterator<Item = Pair>,
    mut commit: impl FnMut(&[Pair]) -> Result<()>,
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
