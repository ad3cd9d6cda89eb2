//! fjall, written in batches and compacted before it is read.

use std::path::Path;

use anyhow::Result;
use bytemuck::bytes_of;
use fjall::{Database, Keyspace, OwnedWriteBatch, PersistMode};

use super::{Datum, Store, decode, in_batches};
use crate::harness::disk;
use crate::peers;

pub struct Fjall<const COMPRESS: bool = false> {
    keyspace: Keyspace,
    database: Database,
}

impl<K: Datum, V: Datum, const COMPRESS: bool> Store<K, V> for Fjall<COMPRESS> {
    const NAME: &str = "fjall";
    const WRITES_BATCHES: bool = true;

    fn open(dir: &Path, _keys: u64) -> Result<Self> {
        let (database, keyspace) = peers::fjall::open(dir, COMPRESS)?;
        Ok(Self { keyspace, database })
    }

    /// Its own cache would only hold what the system's does.
    #[cfg(target_os = "linux")]
    fn open_cold(dir: &Path, _keys: u64) -> Result<Self> {
        let (database, keyspace) = peers::fjall::open_with_cache(dir, COMPRESS, 16 << 20)?;
        Ok(Self { keyspace, database })
    }

    /// Without the journal, which `settle` has made needless. Opening removes the tables that the
    /// compaction has replaced.
    fn allocated_bytes(dir: &Path) -> Result<u64> {
        let (_database, keyspace) = peers::fjall::open(dir, COMPRESS)?;
        disk::allocated_bytes(keyspace.path())
    }

    fn write(&self, pairs: impl Iterator<Item = (K, V)>) -> Result<()> {
        in_batches(pairs, |pairs| {
            let mut batch = OwnedWriteBatch::with_capacity(self.database.clone(), pairs.len());
            for (key, value) in pairs {
                batch.insert(&self.keyspace, bytes_of(key), bytes_of(value));
            }
            Ok(batch.commit()?)
        })
    }

    fn put(&self, key: &K, value: &V) -> Result<()> {
        self.keyspace.insert(bytes_of(key), bytes_of(value))?;
        Ok(self.database.persist(PersistMode::Buffer)?)
    }

    fn delete(&self, key: &K) -> Result<()> {
        self.keyspace.remove(bytes_of(key))?;
        Ok(self.database.persist(PersistMode::Buffer)?)
    }

    fn scan(&self, mut visit: impl FnMut(&[u8], &[u8])) -> Result<()> {
        for guard in self.keyspace.iter() {
            let (key, value) = guard.into_inner()?;
            visit(&key, &value);
        }
        Ok(())
    }

    fn reader(&self) -> Result<impl FnMut(&K) -> Result<Option<V>>> {
        Ok(|key: &K| decode(self.keyspace.get(bytes_of(key))?))
    }

    fn sync(&mut self) -> Result<()> {
        Ok(self.database.persist(PersistMode::SyncData)?)
    }

    fn settle(&self) -> Result<()> {
        peers::fjall::compact(&self.keyspace)
    }
}
