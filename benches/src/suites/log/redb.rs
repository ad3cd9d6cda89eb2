//! redb, written through a cursor at the end of its table, which skips the search.

use std::ops::Bound;
use std::path::Path;

use anyhow::Result;
use redb::{Database, ReadableDatabase, ReadableTable, ReadableTableMetadata, TableDefinition};

use super::{SMALL, Sequence};
use crate::peers;

const TABLE: TableDefinition<u64, &[u8]> = TableDefinition::new("records");

pub struct Redb(Database);

impl Redb {
    /// Commits `records`, and returns the number of the first.
    fn extend<'a>(&self, records: impl Iterator<Item = &'a [u8]>) -> Result<u64> {
        let transaction = self.0.begin_write()?;
        let mut table = transaction.open_table(TABLE)?;
        let first = table.len()?;
        let mut end = table.upper_bound_mut(Bound::<u64>::Unbounded)?;
        for (number, record) in (first..).zip(records) {
            end.insert_before(number, record)?;
        }
        end.close()?;
        drop(table);
        transaction.commit()?;
        Ok(first)
    }
}

impl Sequence for Redb {
    const NAME: &str = "redb";

    fn open(dir: &Path, _record_len: usize) -> Result<Self> {
        peers::redb::open(dir).map(Self)
    }

    fn load<'a>(dir: &Path, records: impl Iterator<Item = &'a [u8]>) -> Result<Self> {
        let redb = Self::open(dir, SMALL)?;
        redb.extend(records).map(|_| redb)
    }

    fn append(&self, record: &[u8]) -> Result<u64> {
        self.extend([record].into_iter())
    }

    fn checker(&self) -> Result<impl FnMut(u64, &[u8]) -> Result<bool>> {
        let table = self.0.begin_read()?.open_table(TABLE)?;
        Ok(move |number: u64, expected: &[u8]| {
            Ok(table.get(number)?.is_some_and(|found| found.value() == expected))
        })
    }

    fn close(self) -> Result<()> {
        Ok(self.0.close()?)
    }
}
