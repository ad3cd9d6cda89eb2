//! lanetrie's `KvStore`, with one durable batch for each `write`.

use std::path::Path;

use anyhow::Result;
use bytemuck::bytes_of;
use lanetrie::{Compression, KvStore, Options, WriteBatch};

use super::{Datum, Store, decode};
use crate::harness::race::{Role, SUBJECT};

pub struct Kv<const ZSTD: bool = false>(pub KvStore);

impl<K: Datum, V: Datum, const ZSTD: bool> Store<K, V> for Kv<ZSTD> {
    const NAME: &str = if ZSTD { "lanetrie-zstd" } else { SUBJECT };
    const ROLE: Role = Role::Subject;

    fn open(dir: &Path, _keys: u64) -> Result<Self> {
        let mut options = Options::new();
        if ZSTD {
            options = options.compression(Compression::Zstd { level: 1 });
        }
        Ok(Self(KvStore::open_with(dir, options)?))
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
