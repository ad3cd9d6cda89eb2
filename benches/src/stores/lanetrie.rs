//! lanetrie's `Index`, with its default options.

use std::path::Path;

use anyhow::{Result, ensure};
use lanetrie::{Index, Inserted};

use super::Store;
use crate::harness::keys::{Key, Pair};
use crate::harness::race::{Role, SUBJECT};

pub type Lanetrie = Index<Key, u64>;

impl Store for Lanetrie {
    const NAME: &str = SUBJECT;
    const ROLE: Role = Role::Subject;
    const HAS_MANY: bool = true;

    fn open(dir: &Path, _keys: u64) -> Result<Self> {
        Ok(Index::open(dir)?)
    }

    fn write(&self, pairs: impl Iterator<Item = Pair>) -> Result<()> {
        for (key, value) in pairs {
            ensure!(self.insert(key, value)? == Inserted::New, "a new key was found to exist");
        }
        Ok(())
    }

    fn reader(&self) -> Result<impl FnMut(&Key) -> Result<Option<u64>>> {
        Ok(|key: &Key| Ok(self.get(key)?))
    }

    fn sync(&mut self) -> Result<()> {
        Ok(self.flush()?)
    }

    fn close(self) -> Result<()> {
        Ok(Index::close(self)?)
    }

    fn insert_many(&self, pairs: &[Pair]) -> Result<()> {
        let new = Index::insert_many(self, pairs)?;
        ensure!(new == pairs.len() as u64, "only {new} of {} new keys went in", pairs.len());
        Ok(())
    }

    fn get_many(&self, keys: &[Key]) -> Result<Vec<Option<u64>>> {
        Ok(Index::get_many(self, keys)?)
    }
}
