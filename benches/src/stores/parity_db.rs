//! parity-db, written in batches.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use bytemuck::bytes_of;
use parity_db::Db;

use super::{Datum, Store, decode, in_batches};
use crate::peers::parity_db::{COLUMN, open};

/// All keys here are random, but it takes that promise only for those of 32 bytes.
const fn is_uniform<K>() -> bool {
    size_of::<K>() == 32
}

pub struct ParityDb {
    /// `None` only within `sync`, which has to close it.
    database: Option<Db>,
    dir: PathBuf,
}

impl ParityDb {
    fn database(&self) -> Result<&Db> {
        self.database.as_ref().context("it could not be reopened")
    }
}

impl<K: Datum, V: Datum> Store<K, V> for ParityDb {
    const NAME: &str = "parity-db";
    const WRITES_BATCHES: bool = true;

    fn open(dir: &Path, _keys: u64) -> Result<Self> {
        Ok(Self { database: Some(open(dir, is_uniform::<K>())?), dir: dir.into() })
    }

    fn write(&self, pairs: impl Iterator<Item = (K, V)>) -> Result<()> {
        let database = self.database()?;
        in_batches(pairs, |pairs| {
            let changes = pairs
                .iter()
                .map(|(key, value)| (COLUMN, bytes_of(key), Some(bytes_of(value).into())));
            Ok(database.commit(changes)?)
        })
    }

    fn reader(&self) -> Result<impl FnMut(&K) -> Result<Option<V>>> {
        let database = self.database()?;
        Ok(|key: &K| decode(database.get(COLUMN, bytes_of(key))?))
    }

    fn sync(&mut self) -> Result<()> {
        self.database = None;
        self.database = Some(open(&self.dir, is_uniform::<K>())?);
        Ok(())
    }
}
