//! LMDB, with integer keys and `APPEND`, which skips the search and fills each page.

use std::path::Path;

use anyhow::Result;
use heed::{Env, EnvFlags, PutFlags};

use super::{SMALL, Sequence};
use crate::peers;

pub struct Lmdb<const WRITE_MAP: bool> {
    env: Env,
    database: peers::lmdb::Database,
}

impl<const WRITE_MAP: bool> Lmdb<WRITE_MAP> {
    /// Commits `records`, and returns the number of the first.
    fn extend<'a>(&self, records: impl Iterator<Item = &'a [u8]>) -> Result<u64> {
        let mut transaction = self.env.write_txn()?;
        let first = self.database.len(&transaction)?;
        for (number, record) in (first..).zip(records) {
            let key = number.to_ne_bytes();
            self.database.put_with_flags(&mut transaction, PutFlags::APPEND, &key, record)?;
        }
        transaction.commit()?;
        Ok(first)
    }
}

impl<const WRITE_MAP: bool> Sequence for Lmdb<WRITE_MAP> {
    const NAME: &str = peers::lmdb::name(WRITE_MAP);

    fn open(dir: &Path, _record_len: usize) -> Result<Self> {
        let flags = if WRITE_MAP { EnvFlags::WRITE_MAP } else { EnvFlags::empty() };
        let (env, database) = peers::lmdb::open::<u64>(dir, flags)?;
        Ok(Self { env, database })
    }

    fn load<'a>(dir: &Path, records: impl Iterator<Item = &'a [u8]>) -> Result<Self> {
        let lmdb = Self::open(dir, SMALL)?;
        lmdb.extend(records).map(|_| lmdb)
    }

    fn append(&self, record: &[u8]) -> Result<u64> {
        self.extend([record].into_iter())
    }

    fn checker(&self) -> Result<impl FnMut(u64, &[u8]) -> Result<bool>> {
        let transaction = self.env.read_txn()?;
        Ok(move |number: u64, expected: &[u8]| {
            Ok(self.database.get(&transaction, &number.to_ne_bytes())? == Some(expected))
        })
    }
}
