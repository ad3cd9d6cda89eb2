//! LMDB, with one transaction for each `write` and each reader.

use std::path::Path;

use anyhow::Result;
use bytemuck::bytes_of;
use heed::{Env, EnvFlags};

use super::{Datum, Store, decode};
use crate::peers;

/// Writing through the map suits large transactions. Small ones may do better without, so the
/// suites try both.
pub struct Lmdb<const WRITE_MAP: bool = true> {
    env: Env,
    database: peers::lmdb::Database,
}

impl<const WRITE_MAP: bool> Lmdb<WRITE_MAP> {
    fn with_flags<K>(dir: &Path, mut flags: EnvFlags) -> Result<Self> {
        flags.set(EnvFlags::WRITE_MAP, WRITE_MAP);
        let (env, database) = peers::lmdb::open::<K>(dir, flags)?;
        Ok(Self { env, database })
    }
}

impl<K: Datum, V: Datum, const WRITE_MAP: bool> Store<K, V> for Lmdb<WRITE_MAP> {
    const NAME: &str = peers::lmdb::name(WRITE_MAP);

    fn open(dir: &Path, _keys: u64) -> Result<Self> {
        Self::with_flags::<K>(dir, EnvFlags::empty())
    }

    #[cfg(target_os = "linux")]
    fn open_cold(dir: &Path, _keys: u64) -> Result<Self> {
        Self::with_flags::<K>(dir, EnvFlags::NO_READ_AHEAD)
    }

    fn write(&self, pairs: impl Iterator<Item = (K, V)>) -> Result<()> {
        let mut transaction = self.env.write_txn()?;
        for (key, value) in pairs {
            self.database.put(&mut transaction, bytes_of(&key), bytes_of(&value))?;
        }
        Ok(transaction.commit()?)
    }

    fn open_unsynced(dir: &Path, _keys: u64) -> Result<Self> {
        Self::with_flags::<K>(dir, EnvFlags::NO_SYNC)
    }

    fn delete(&self, key: &K) -> Result<()> {
        let mut transaction = self.env.write_txn()?;
        self.database.delete(&mut transaction, bytes_of(key))?;
        Ok(transaction.commit()?)
    }

    fn scan(&self, mut visit: impl FnMut(&[u8], &[u8])) -> Result<()> {
        let transaction = self.env.read_txn()?;
        for pair in self.database.iter(&transaction)? {
            let (key, value) = pair?;
            visit(key, value);
        }
        Ok(())
    }

    fn reader(&self) -> Result<impl FnMut(&K) -> Result<Option<V>>> {
        let transaction = self.env.read_txn()?;
        Ok(move |key: &K| decode(self.database.get(&transaction, bytes_of(key))?))
    }
}
