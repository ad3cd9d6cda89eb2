//! papaya, in memory, with a fast hasher and room for all keys from the start.

use std::path::Path;

use anyhow::Result;
use foldhash::fast::RandomState;
use papaya::HashMap;

use super::Store;
use crate::harness::keys::{Key, Pair};
use crate::harness::race::Role;

pub struct Papaya(HashMap<Key, u64, RandomState>);

impl Store for Papaya {
    const NAME: &str = "papaya";
    const ROLE: Role = Role::Reference;

    fn open(_dir: &Path, keys: u64) -> Result<Self> {
        Ok(Self(HashMap::with_capacity_and_hasher(keys as usize, RandomState::default())))
    }

    fn write(&self, pairs: impl Iterator<Item = Pair>) -> Result<()> {
        let map = self.0.pin();
        for (key, value) in pairs {
            map.insert(key, value);
        }
        Ok(())
    }

    fn reader(&self) -> Result<impl FnMut(&Key) -> Result<Option<u64>>> {
        let map = self.0.pin();
        Ok(move |key: &Key| Ok(map.get(key).copied()))
    }
}
