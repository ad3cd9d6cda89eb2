//! redb, with one transaction for each `write` and each reader.

use std::path::Path;

use anyhow::Result;
use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition};

use super::Store;
use crate::harness::keys::{Key, Pair};
use crate::peers;

/// Types of fixed width, so that its pages need not hold lengths.
const TABLE: TableDefinition<&Key, u64> = TableDefinition::new("data");

pub struct Redb(Database);

impl Store for Redb {
    const NAME: &str = "redb";

    fn open(dir: &Path, _keys: u64) -> Result<Self> {
        peers::redb::open(dir).map(Self)
    }

    fn write(&self, pairs: impl Iterator<Item = Pair>) -> Result<()> {
        let transaction = self.0.begin_write()?;
        let mut table = transaction.open_table(TABLE)?;
        for (key, value) in pairs {
            table.insert(&key, value)?;
        }
        drop(table);
        Ok(transaction.commit()?)
    }

    fn reader(&self) -> Result<impl FnMut(&Key) -> Result<Option<u64>>> {
        let table = self.0.begin_read()?.open_table(TABLE)?;
        Ok(move |key: &Key| Ok(table.get(key)?.map(|found| found.value())))
    }

    fn close(self) -> Result<()> {
        Ok(self.0.close()?)
    }
}
