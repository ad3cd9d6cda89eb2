//! RocksDB, written in batches and compacted before it is read.

use std::path::Path;

use anyhow::Result;
use rocksdb::{DB, ReadOptions, WriteBatch};

use super::{Store, decode, in_batches};
use crate::harness::keys::{Key, Pair};
use crate::peers;

pub struct RocksDb(DB);

impl Store for RocksDb {
    const NAME: &str = "rocksdb";
    const WRITES_BATCHES: bool = true;

    fn open(dir: &Path, _keys: u64) -> Result<Self> {
        peers::rocksdb::open(dir).map(Self)
    }

    fn write(&self, pairs: impl Iterator<Item = Pair>) -> Result<()> {
        in_batches(pairs, |pairs| {
            let mut batch = WriteBatch::default();
            for (key, value) in pairs {
                batch.put(key, value.to_le_bytes());
            }
            Ok(self.0.write(batch)?)
        })
    }

    fn reader(&self) -> Result<impl FnMut(&Key) -> Result<Option<u64>>> {
        let options = ReadOptions::default();
        Ok(move |key: &Key| decode(self.0.get_pinned_opt(key, &options)?))
    }

    fn sync(&mut self) -> Result<()> {
        Ok(self.0.flush_wal(true)?)
    }

    fn settle(&self) -> Result<()> {
        peers::rocksdb::compact(&self.0)
    }
}
