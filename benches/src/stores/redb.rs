//! redb, with one transaction for each `write` and each reader.

use std::path::Path;

use anyhow::Result;
use bytemuck::bytes_of;
use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition};

use super::{Datum, Store};
use crate::peers;

/// Has a counterpart of fixed width in redb, so that its pages need not hold lengths.
pub trait Column: Datum {
    type Stored: redb::Key + 'static;

    fn lend(&self) -> Lent<'_, Self>;
    fn own(lent: Lent<'_, Self>) -> Self;
}

type Lent<'a, T> = <<T as Column>::Stored as redb::Value>::SelfType<'a>;

impl Column for u64 {
    type Stored = u64;

    fn lend(&self) -> u64 {
        *self
    }

    fn own(lent: u64) -> Self {
        lent
    }
}

impl<const LEN: usize> Column for [u8; LEN] {
    type Stored = &'static Self;

    fn lend(&self) -> &Self {
        self
    }

    fn own(lent: &Self) -> Self {
        *lent
    }
}

const fn definition<K: Column, V: Column>() -> TableDefinition<'static, K::Stored, V::Stored> {
    TableDefinition::new("data")
}

pub struct Redb(Database);

impl<K: Column, V: Column> Store<K, V> for Redb {
    const NAME: &str = "redb";

    fn open(dir: &Path, _keys: u64) -> Result<Self> {
        peers::redb::open(dir).map(Self)
    }

    fn write(&self, pairs: impl Iterator<Item = (K, V)>) -> Result<()> {
        let transaction = self.0.begin_write()?;
        let mut table = transaction.open_table(definition::<K, V>())?;
        for (key, value) in pairs {
            table.insert(key.lend(), value.lend())?;
        }
        drop(table);
        Ok(transaction.commit()?)
    }

    fn reader(&self) -> Result<impl FnMut(&K) -> Result<Option<V>>> {
        let table = self.0.begin_read()?.open_table(definition::<K, V>())?;
        Ok(move |key: &K| Ok(table.get(key.lend())?.map(|found| V::own(found.value()))))
    }

    fn scan(&self, mut visit: impl FnMut(&[u8], &[u8])) -> Result<()> {
        for pair in self.0.begin_read()?.open_table(definition::<K, V>())?.iter()? {
            let (key, value) = pair?;
            visit(bytes_of(&K::own(key.value())), bytes_of(&V::own(value.value())));
        }
        Ok(())
    }

    fn close(self) -> Result<()> {
        Ok(self.0.close()?)
    }
}
