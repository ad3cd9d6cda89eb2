//! parity-db, written in batches.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use parity_db::Db;

use super::{Store, decode, in_batches};
use crate::harness::keys::{Key, Pair};
use crate::peers::parity_db::{COLUMN, open};

const UNIFORM_KEYS: bool = true;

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

impl Store for ParityDb {
    const NAME: &str = "parity-db";
    const WRITES_BATCHES: bool = true;

    fn open(dir: &Path, _keys: u64) -> Result<Self> {
        Ok(Self { database: Some(open(dir, UNIFORM_KEYS)?), dir: dir.into() })
    }

    fn write(&self, pairs: impl Iterator<Item = Pair>) -> Result<()> {
        let database = self.database()?;
        in_batches(pairs, |pairs| {
            let changes =
                pairs.iter().map(|(key, value)| (COLUMN, key, Some(value.to_le_bytes().into())));
            Ok(database.commit(changes)?)
        })
    }

    fn reader(&self) -> Result<impl FnMut(&Key) -> Result<Option<u64>>> {
        let database = self.database()?;
        Ok(|key: &Key| decode(database.get(COLUMN, key)?))
    }

    fn sync(&mut self) -> Result<()> {
        self.database = None;
        self.database = Some(open(&self.dir, UNIFORM_KEYS)?);
        Ok(())
    }
}
