//! LMDB, with one transaction for each `write` and each reader.

use std::path::Path;

use anyhow::Result;
use heed::{Env, EnvFlags};

use super::{Store, decode};
use crate::harness::keys::{Key, Pair};
use crate::peers;

/// Writing through the map suits large transactions. Small ones may do better without, so suite
/// `flush` shows both.
pub struct Lmdb<const WRITE_MAP: bool = true> {
    env: Env,
    database: peers::lmdb::Database,
}

impl<const WRITE_MAP: bool> Lmdb<WRITE_MAP> {
    fn with_flags(dir: &Path, mut flags: EnvFlags) -> Result<Self> {
        flags.set(EnvFlags::WRITE_MAP, WRITE_MAP);
        let (env, database) = peers::lmdb::open(dir, flags)?;
        Ok(Self { env, database })
    }
}

impl<const WRITE_MAP: bool> Store for Lmdb<WRITE_MAP> {
    const NAME: &str = if WRITE_MAP { "lmdb" } else { "lmdb-pwrite" };

    fn open(dir: &Path, _keys: u64) -> Result<Self> {
        Self::with_flags(dir, EnvFlags::empty())
    }

    #[cfg(target_os = "linux")]
    fn open_cold(dir: &Path, _keys: u64) -> Result<Self> {
        Self::with_flags(dir, EnvFlags::NO_READ_AHEAD)
    }

    fn write(&self, pairs: impl Iterator<Item = Pair>) -> Result<()> {
        let mut transaction = self.env.write_txn()?;
        for (key, value) in pairs {
            self.database.put(&mut transaction, &key, &value.to_le_bytes())?;
        }
        Ok(transaction.commit()?)
    }

    fn reader(&self) -> Result<impl FnMut(&Key) -> Result<Option<u64>>> {
        let transaction = self.env.read_txn()?;
        Ok(move |key: &Key| decode(self.database.get(&transaction, key)?))
    }
}
