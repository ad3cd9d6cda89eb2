//! dashmap, in memory, with a fast hasher and room for all keys from the start.

use std::path::Path;

use anyhow::Result;
use foldhash::fast::RandomState;

use super::Store;
use crate::harness::keys::{Key, Pair};
use crate::harness::race::Role;

pub struct DashMap(dashmap::DashMap<Key, u64, RandomState>);

impl Store for DashMap {
    const NAME: &str = "dashmap";
    const ROLE: Role = Role::Reference;

    fn open(_dir: &Path, keys: u64) -> Result<Self> {
        Ok(Self(dashmap::DashMap::with_capacity_and_hasher(keys as usize, RandomState::default())))
    }

    fn write(&self, pairs: impl Iterator<Item = Pair>) -> Result<()> {
        for (key, value) in pairs {
            self.0.insert(key, value);
        }
        Ok(())
    }

    fn reader(&self) -> Result<impl FnMut(&Key) -> Result<Option<u64>>> {
        Ok(|key: &Key| Ok(self.0.get(key).map(|found| *found)))
    }
}
