//! armdb's fixed-slot store, which syncs by its own count of writes.

use std::path::Path;

use anyhow::Result;
use armdb::FixedMap;

use super::{SYNC_EVERY, Store};
use crate::peers::armdb::open;

/// One shard needs the fewest syncs, and two let two threads write at once.
pub struct Armdb<const LEN: usize, const SHARDS: usize>(FixedMap<[u8; 8], LEN>);

impl<const LEN: usize, const SHARDS: usize> Store<u64, [u8; LEN]> for Armdb<LEN, SHARDS> {
    const NAME: &str = if SHARDS == 1 { "armdb" } else { "armdb-sharded" };

    fn open(dir: &Path, _keys: u64) -> Result<Self> {
        open(dir, SHARDS, SYNC_EVERY).map(Self)
    }

    fn open_synced(dir: &Path, _keys: u64) -> Result<Self> {
        open(dir, SHARDS, 1).map(Self)
    }

    fn write(&self, pairs: impl Iterator<Item = (u64, [u8; LEN])>) -> Result<()> {
        for (key, value) in pairs {
            self.0.put(&key.to_le_bytes(), &value)?;
        }
        Ok(())
    }

    fn reader(&self) -> Result<impl FnMut(&u64) -> Result<Option<[u8; LEN]>>> {
        Ok(|key: &u64| Ok(self.0.get(&key.to_le_bytes())))
    }

    fn sync(&mut self) -> Result<()> {
        Ok(self.0.flush()?)
    }

    fn close(self) -> Result<()> {
        Ok(self.0.close()?)
    }
}
