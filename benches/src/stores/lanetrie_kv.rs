//! lanetrie's `KvStore`, with one durable batch for each `write`.

use std::path::Path;

use anyhow::Result;
use bytemuck::bytes_of;
use lanetrie::{Compression, Durability, KvStore, Options, WriteBatch};

use super::{Datum, Store, decode};
use crate::harness::race::{Role, SUBJECT};

pub struct Kv<const ZSTD: bool = false>(pub KvStore);

impl<const ZSTD: bool> Kv<ZSTD> {
    fn options() -> Options {
        if ZSTD {
            Options::new().compression(Compression::Zstd { level: 1 })
        } else {
            Options::new()
        }
    }
}

impl<K: Datum, V: Datum, const ZSTD: bool> Store<K, V> for Kv<ZSTD> {
    const NAME: &str = if ZSTD { "lanetrie-zstd" } else { SUBJECT };
    const ROLE: Role = Role::Subject;
    const HAS_MANY: bool = true;

    fn open(dir: &Path, _keys: u64) -> Result<Self> {
        Ok(Self(KvStore::open_with(dir, Self::options())?))
    }

    fn open_unsynced(dir: &Path, _keys: u64) -> Result<Self> {
        Ok(Self(KvStore::open_with(dir, Self::options().durability(Durability::OnFlush))?))
    }

    fn put(&self, key: &K, value: &V) -> Result<()> {
        Ok(self.0.put(bytes_of(key), bytes_of(value))?)
    }

    fn delete(&self, key: &K) -> Result<()> {
        Ok(self.0.delete(bytes_of(key)).map(drop)?)
    }

    fn get_many(&self, keys: &[K]) -> Result<Vec<Option<V>>> {
        let keys: Vec<_> = keys.iter().map(bytes_of).collect();
        self.0.get_many(&keys)?.into_iter().map(decode).collect()
    }

    fn scan(&self, mut visit: impl FnMut(&[u8], &[u8])) -> Result<()> {
        for pair in self.0.iter() {
            let (key, value) = pair?;
            visit(&key, &value);
        }
        Ok(())
    }

    fn write(&self, pairs: impl Iterator<Item = (K, V)>) -> Result<()> {
        let batch = self.0.write_batch()?;
        fill(&batch, pairs)?;
        Ok(batch.commit()?)
    }

    fn reader(&self) -> Result<impl FnMut(&K) -> Result<Option<V>>> {
        Ok(|key: &K| decode(self.0.get(bytes_of(key))?))
    }

    fn close(self) -> Result<()> {
        Ok(self.0.close()?)
    }
}

pub fn fill<K: Datum, V: Datum>(
    batch: &WriteBatch,
    mut pairs: impl Iterator<Item = (K, V)>,
) -> Result<()> {
    Ok(pairs.try_for_each(|(key, value)| batch.put(bytes_of(&key), bytes_of(&value)))?)
}
