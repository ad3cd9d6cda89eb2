//! lanetrie's `SlotStore`, which syncs by its own count of writes.

use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use lanetrie::{Durability, Options, SlotStore};

use super::{Datum, SYNC_EVERY, Store};
use crate::harness::race::{Role, SUBJECT};

impl<K: Datum, V: Datum> Store<K, V> for SlotStore<K, V> {
    const NAME: &str = SUBJECT;
    const ROLE: Role = Role::Subject;

    fn open(dir: &Path, _keys: u64) -> Result<Self> {
        // So long that only the count brings a sync, as with the peers.
        let interval = Duration::from_secs(3600);
        let durability = Durability::Periodic { writes: SYNC_EVERY, interval };
        Ok(Self::open_with(dir, Options::new().durability(durability))?)
    }

    fn open_synced(dir: &Path, _keys: u64) -> Result<Self> {
        Ok(Self::open_with(dir, Options::new().durability(Durability::EveryWrite))?)
    }

    fn write(&self, mut pairs: impl Iterator<Item = (K, V)>) -> Result<()> {
        Ok(pairs.try_for_each(|(key, value)| self.put(key, value))?)
    }

    fn reader(&self) -> Result<impl FnMut(&K) -> Result<Option<V>>> {
        Ok(|key: &K| Ok(self.get(key)?))
    }

    fn sync(&mut self) -> Result<()> {
        Ok(self.flush()?)
    }

    fn close(self) -> Result<()> {
        Ok(SlotStore::close(self)?)
    }
}
