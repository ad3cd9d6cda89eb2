//! candystore, which has no batches.

use std::path::Path;

use anyhow::Result;
use bytemuck::bytes_of;
use candystore::CandyStore;

use super::{Datum, Store, decode};
use crate::peers;

pub struct Candy(CandyStore);

impl<K: Datum, V: Datum> Store<K, V> for Candy {
    const NAME: &str = "candystore";

    fn open(dir: &Path, keys: u64) -> Result<Self> {
        peers::candystore::open(dir, keys).map(Self)
    }

    fn write(&self, mut pairs: impl Iterator<Item = (K, V)>) -> Result<()> {
        Ok(pairs
            .try_for_each(|(key, value)| self.0.set(bytes_of(&key), bytes_of(&value)).map(drop))?)
    }

    fn delete(&self, key: &K) -> Result<()> {
        Ok(self.0.remove(bytes_of(key)).map(drop)?)
    }

    fn reader(&self) -> Result<impl FnMut(&K) -> Result<Option<V>>> {
        Ok(|key: &K| decode(self.0.get(bytes_of(key))?))
    }

    fn scan(&self, mut visit: impl FnMut(&[u8], &[u8])) -> Result<()> {
        for pair in self.0.iter_items() {
            let (key, value) = pair?;
            visit(&key, &value);
        }
        Ok(())
    }

    fn sync(&mut self) -> Result<()> {
        Ok(self.0.flush()?)
    }
}
