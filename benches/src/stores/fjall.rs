//! fjall, written in batches and compacted before it is read.

use std::path::Path;

use anyhow::Result;
use fjall::{Database, Keyspace, OwnedWriteBatch, PersistMode};

use super::{Store, decode, in_batches};
use crate::harness::keys::{Key, Pair};
use crate::peers;

pub struct Fjall {
    keyspace: Keyspace,
    database: Database,
}

impl Store for Fjall {
    const NAME: &str = "fjall";
    const WRITES_BATCHES: bool = true;

    fn open(dir: &Path, _keys: u64) -> Result<Self> {
        let (database, keyspace) = peers::fjall::open(dir)?;
        Ok(Self { keyspace, database })
    }

    fn write(&self, pairs: impl Iterator<Item = Pair>) -> Result<()> {
        in_batches(pairs, |pairs| {
            let mut batch = OwnedWriteBatch::with_capacity(self.database.clone(), pairs.len());
            for (key, value) in pairs {
                batch.insert(&self.keyspace, key, value.to_le_bytes());
            }
            Ok(batch.commit()?)
        })
    }

    fn reader(&self) -> Result<impl FnMut(&Key) -> Result<Option<u64>>> {
        Ok(|key: &Key| decode(self.keyspace.get(key)?))
    }

    fn sync(&mut self) -> Result<()> {
        Ok(self.database.persist(PersistMode::SyncData)?)
    }

    fn settle(&self) -> Result<()> {
        peers::fjall::compact(&self.keyspace)
    }
}
