//! appendix, which has no settings.

use std::path::Path;

use anyhow::Result;

use super::Store;
use crate::harness::keys::{Key, Pair};

pub struct Appendix(appendix::Index<Key, u64>);

impl Store for Appendix {
    const NAME: &str = "appendix";
    const SLOW: bool = true;

    fn open(dir: &Path, _keys: u64) -> Result<Self> {
        Ok(Self(appendix::Index::new(&dir)?))
    }

    fn write(&self, pairs: impl Iterator<Item = Pair>) -> Result<()> {
        for (key, value) in pairs {
            self.0.insert(key, value)?;
        }
        Ok(())
    }

    fn reader(&self) -> Result<impl FnMut(&Key) -> Result<Option<u64>>> {
        Ok(|key: &Key| Ok(self.0.get(key)?.copied()))
    }

    fn sync(&mut self) -> Result<()> {
        Ok(self.0.flush()?)
    }
}
